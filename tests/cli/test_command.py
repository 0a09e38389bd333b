"""The command's configs, flags, help and error messages."""

import codecs
import re
import sys
from pathlib import Path

import pytest
import yaml
from PIL import Image
from support.commands import CONFIGS, finish, launch, results, start, tiny

from bilevel_lightning.runs.config_files import read_file
from bilevel_lightning.runs.loggers.csv_logger import HistoryLogger, read_history

CLEAN = "base: toy\n# μ\nmodel:\n  init_args:\n    solver:\n      init_args:\n        upper_lr: 0.001\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("0.001", "1e-3").encode(),
        CLEAN.replace("0.001", "1E-03  ").rstrip("\n").encode(),
    ],
    ids=["bom", "utf-16", "utf-16-be", "crlf", "1e-3", "1E-03"],
)
def test_a_config_as_editors_save_it(content, cli):
    Path("my run.yaml").write_bytes(content)
    config = yaml.safe_load(cli("fit", "--config", "my run.yaml", "--print_config").output)
    assert config["model"]["init_args"]["solver"]["init_args"]["upper_lr"] == 0.001


def test_times_and_leading_zeros_keep_their_meaning():
    Path("a.yaml").write_text("time: 1:00:30:00\nsteps: 010\nfolder: 2026-01-02\n")
    assert read_file(Path("a.yaml")) == {"time": "1:00:30:00", "steps": 10, "folder": "2026-01-02"}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# é".encode("cp1252"), "Line 1 of bad.yaml is not UTF-8"),
        (b"trainer:\n\tmax_steps: 1", "Line 2 of bad.yaml is not valid YAML"),
        (b"trainer: {}\ntrainer: {}", "`trainer` is set twice"),
        (b"", "holds no settings"),
        (b"base: bad.yaml", "leads back to it"),
        (b"#" * 2**21, "larger than"),
        (
            b"base: toy\ntrainer: {max_step: 3}",
            "`trainer` (Trainer) has no key `max_step`, which bad.yaml sets. Did you mean `max_steps`?",
        ),
        (b"base: toy\nmodle: {x: 1}", "Did you mean `model`?"),
        (CLEAN.replace("upper_lr", "rank").encode(), "Did you mean `model.solver.projection.rank`?"),
        (b"base: images\ndata: {init_args: {image: {sise: 3}}}", "`data.image` (ImageFormat) has no key `sise`"),
        (b"base: images\ndata:\n  init_args:\n    root:\n", "`data.root` has no value in bad.yaml"),
        (CLEAN.replace("0.001", "").encode(), "`model.solver.upper_lr` has no value"),
        (b"base: toy\ntrainer:\n  max_steps:\n", "`trainer.max_steps` has no value"),
        (b"model: " + b"[" * 5000, "more than 40 levels"),
        (
            b"a0: &a0 [x]\n" + b"".join(b"a%d: &a%d [*a%d]\n" % (n + 1, n + 1, n) for n in range(50)),
            "more than 40 levels",
        ),
        (b"model: &m {init_args: *m}", "alias *m inside"),
        (
            b"a0: &a0 x\n" + b"".join(b"a%d: &a%d [%s]\n" % (n + 1, n + 1, b"*a%d," % n * 9) for n in range(9)),
            "50,000 values",
        ),
        (CLEAN.replace("0.001", "0,001").encode(), "0,001"),
    ],
    ids=range(18),
)
def test_a_bad_config_is_explained(content, words, refused):
    Path("bad.yaml").write_bytes(content)
    assert words in refused("fit", "--config", "bad.yaml")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train"], "no command 'train'"),
        (["fit"], "needs `--config`"),
        (["fit", "--config", "omniglott"], "or one of: adapag"),
        (
            ["fit", "--config", "toy", "--model.solver.uper_lr", "1"],
            "which the command line sets. Did you mean `upper_lr`?",
        ),
        (["fit", "--config", "toy", "--model.x", "[" * 99], "more than 40 levels"),
        (["fit", "--config", "maml", "--config", "cleaning"], "combines only with a few-shot task"),
        (["fit", "--config", "toy", "--model.solver.projection.mu", "9"], "`mu` (9.0) is above `lipschitz` (4.5)"),
        (["fit", "--config", "toy", "--trainer.accelerator", "abacus"], "Trainer's settings cannot be used"),
        (["fit", "--config", "toy", "--run.monitor", "val/nothing"], "Choose from"),
        (["fit", "--config", "toy", "--run.monitor", "test/upper_loss"], "is a test metric"),
        (["fit", "--config", "toy", "--model.solver.groups", '[{"names": "bias"}]'], "'bias' names no parameter"),
        (["fit", "--config", "glyphs", "--data.ways", "5000"], "`ways` is 5000, but the val part has"),
        (["fit", "--config", "glyphs", "--data.shots", "20"], "classes have fewer images"),
        (["fit", "--config", "glyphs", "--data.image.channels", "3"], "Match the backbone's `channels`"),
        (["fit", "--config", "toy", "--trainer.strategy", "ddp_spawn"], "Use the `ddp` strategy"),
        (["test", "--config", "toy"], "There is no checkpoint"),
        pytest.param(["report", "nowhere"], "has no metrics.csv", marks=pytest.mark.draws),
    ],
)
@pytest.mark.slow
def test_bad_arguments_are_explained(arguments, words, refused):
    assert words in refused(*arguments)


@pytest.mark.slow
def test_an_error_exits_with_a_status_and_no_traceback_before_workers_start():
    result = finish(start(["fit", "--config=omniglot", "--data.download=false", "--trainer.devices=2"]))
    assert result.status == 1
    assert "Omniglot's images_background is missing" in result.output
    assert "Traceback" not in result.output
    assert "distributed" not in result.output


@pytest.mark.slow
def test_configs_combine_in_any_order_and_undo_no_flag(cli):
    def printed(*arguments):
        return yaml.safe_load(cli("fit", *arguments, "--print_config").output)

    names = ["--config=cifar-fs", "--config=protonet", "--config=sharded", "--config=wandb"]
    wanted = printed(*names, "--model.solver.upper_lr=0.5")
    model = wanted["model"]["init_args"]
    assert [own["class_path"].split(".")[-1] for own in (wanted["data"], model["backbone"], model["method"])] == [
        "CifarFS",
        "ResNet12",
        "ProtoNet",
    ]
    assert model["solver"]["init_args"]["upper_lr"] == 0.5
    for order in (names[::-1], [*names[1:], names[0]]):
        assert printed("--model.solver.upper_lr=0.5", *order) == wanted
    with pytest.warns(UserWarning, match="`maml` and `protonet` conflict"):
        printed("--config=maml", "--config=glyphs", "--config=protonet")
    solver = printed("--config=bome", "--config=toy")["model"]["init_args"]["solver"]
    assert (solver["class_path"], solver["init_args"]["regularizer"]["init_args"]) == (
        "bilevel_lightning.BOME",
        {"low": 0, "high": 1},
    )


@pytest.mark.parametrize(
    ("names", "steps"),
    [
        (["omniglot"], 600),
        (["imaml"], 1500),
        (["maml", "omniglot"], 1500),
        (["maml", "omniglot-long"], 10_000),
        (["mine.yaml", "imaml"], 7),
        (["cifar-fs-conv4", "imaml"], 9000),
    ],
)
def test_a_methods_defaults_for_a_task_yield_to_what_builds_on_that_task(names, steps, cli):
    Path("mine.yaml").write_text("base: omniglot\nkind: task\ntrainer: {max_steps: 7}")
    printed = cli("fit", *(f"--config={name}" for name in names), "--print_config").output
    assert yaml.safe_load(printed)["trainer"]["max_steps"] == steps


def test_empty_sections_and_harmless_aliases(cli):
    Path("a.yaml").write_text(
        "base: toy\ndata:\nmodel:\n  init_args:\ntrainer: {max_steps: &n 7, log_every_n_steps: *n}"
    )
    assert "log_every_n_steps: 7" in cli("fit", "--config=a.yaml", "--print_config").output


def test_help_and_the_version_import_no_torch():
    for arguments, words in (
        (["--version"], "bilevel-lightning 0."),
        (["--help"], "class-weights"),
        (["fit", "--help"], "--data.root"),
    ):
        output = launch(arguments, PYTHONPROFILEIMPORTTIME="1", PYTHONPATH="").output
        assert words in output
        assert not re.search(r"\| +torch$", output, re.M)


def test_help_with_a_config_starts_with_its_settings(cli):
    output = cli("fit", "--config=omniglot", "--help").output
    places = [output.index(words) for words in ("--data.root data/omniglot", "--data.ways 5", "--trainer.devices")]
    assert places == sorted(places)
    assert "classes in a validation or test episode" in output
    assert "--trainer.barebones" in cli("fit", "--help-all").output


@pytest.mark.slow
def test_a_progress_bar_and_a_csv_need_no_account(cli, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    output = cli("fit", "--config", "toy").output
    assert "300/300" in output
    assert results("runs/toy")["toy/x"] == pytest.approx(3**-0.5, abs=1e-6)
    assert len(read_history(Path("runs/toy/metrics.csv"))["solver/gradient_mapping"]) == 61


def test_a_trial_leaves_no_run_behind(cli):
    assert "val/upper_loss" in cli("fit", "--config", "toy", "--trainer.fast_dev_run", "true").output
    assert not Path("runs").exists()


@pytest.mark.parametrize("words", [["--model.solver.projection.rank=null"], ["--model.solver.projection.rank", "null"]])
def test_null_reaches_a_nested_setting(words, cli):
    config = yaml.safe_load(cli("fit", "--config", "glyphs", *words, "--print_config").output)
    projection = config["model"]["init_args"]["solver"]["init_args"]["projection"]
    assert (projection["rank"], projection["probes"]) == (None, 0)


@pytest.mark.draws
@pytest.mark.slow
def test_report_compares_runs(cli):
    cli(*tiny("episodic", "runs/_a $\\x$"))
    cli("fit", "--config", CONFIGS / "shared.yaml")
    output = cli("report", "runs/_a $\\x$", "runs/shared", "--output", "new/both.png").output
    assert f"test/upper_loss: {results('runs/shared')['test/upper_loss']:.4g}" in output
    colours = {colour for _, colour in Image.open("new/both.png").convert("RGB").getcolors(2**24)}
    assert {(0x00, 0x72, 0xB2), (0xD5, 0x5E, 0x00)} <= colours


@pytest.mark.draws
@pytest.mark.slow
def test_the_report_names_episodes_its_band_the_test_score_and_a_tasks_own_metrics(cli):
    cli(*tiny("episodic", "few"))
    cli("fit", "--config=toy", "--trainer.max_steps=20")
    for folder in ("few", "runs/toy"):
        cli("report", folder, f"--output={folder}.svg")
    score = f"test accuracy {results('few')['test/accuracy']:.2%}"
    assert all(words in Path("few.svg").read_text() for words in ("episodes drawn", "A band is the 95%", score))
    assert all(words in Path("runs/toy.svg").read_text() for words in ("samples drawn", "toy/residual"))


def test_the_history_keeps_its_rows_through_a_torn_line_and_a_step_back():
    path = Path("metrics.csv")
    logger = HistoryLogger(path)
    for step in (1, 2, 3):
        logger.log_metrics({"a": step / 2}, step)
    path.write_text(path.read_text() + "4,1.")
    HistoryLogger(path).log_metrics({"a": 9.5, "=b": 7}, 3)
    assert path.read_text().split() == ["step,a,'=b", "1,0.5,", "2,1.0,", "3,1.5,", "3,9.5,7"]
    assert [row["a"] for row in read_history(path)["a"]] == [0.5, 1.0, 9.5]
