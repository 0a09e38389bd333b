"""No command changes a user's file, whatever its name, nor an input, whatever leads to it."""

import os
import random
import re
import shutil
from pathlib import Path

import lightning
import pytest
import torch
from support.commands import CONFIGS, results, tiny
from support.files import write_classes, write_texts
from support.pretrained import topic_texts, write_model, write_table
from support.problems import mishap

import bilevel_lightning as bl
from bilevel_lightning.cli.commands import all_commands
from bilevel_lightning.storage.ownership import RECORD
from bilevel_tasks import NoData, Toy

USUAL_NAMES = (
    *("config.yaml", "last.ckpt", "previous.ckpt", "best.ckpt", "metrics.csv", "metrics.json", "report.png", ".owner"),
    ".options.json",
    *("highlights.json", "wandb-id.txt", "states/identity.pt", "states/end.pt", "states/ohio.csv", "model/config.json"),
    *("model/notes.txt", "mixture.csv", "scores.csv", "selected.csv", "episode.png", "finished-2/metrics.csv"),
    *("labels.csv", "comparison.csv", "comparison.png", "runs/compare-shared/comparison.png", "tuned/labeller.json"),
    *("tuned/head.safetensors", "earlier/last-merged.ckpt", "cache/index.json"),
)
CONTENTS = (
    b"my only copy",
    b"step,loss\n1,0.5\n",
    b'{"accuracy": 0.9}',
    b"# mine\ntrainer: {max_steps: 3}\n",
    b"\xff\0",
)
HERE = "--trainer.default_root_dir=.", "--trainer.accelerator=cpu"
SHARED = f"--config={CONFIGS / 'shared.yaml'}"
IMAGES = (
    *("--config=images", "--data.root=photos", "--data.ways=2", "--data.train_ways=2", "--data.queries=1"),
    *("--data.train_queries=1", "--data.image.size=20", "--data.val_episodes=2", "--data.test_episodes=2"),
    *("--data.cache_dir=cache", *HERE),
)
MIXTURE = (
    *("fit", "--config=mixture-pretrained", "--config=lora", "--data.root=text", "--data.target=catalan"),
    *("--data.context=16", "--model.solver.lower_steps=1", "--model.solver.large_batch=2", *HERE),
)
SCORES = (
    *("fit", "--config=scores", "--data.train=examples.csv", "--data.target=examples.csv", *HERE),
    *("--model.pretrained=encoder", "--model.solver.batch=3", "--model.solver.lower_steps=2"),
)
PREDICT = "predict", "--support=examples.csv", "--query=queries", "--backbone=encoder"
COMMANDS = {
    "fit": ("fit", SHARED, *HERE, "--trainer.max_steps=2"),
    "fit images": ("fit", *IMAGES, "--trainer.max_steps=1"),
    "fit mixture": (*MIXTURE, "--model.pretrained=base", "--trainer.max_steps=1"),
    "fit scores": SCORES,
    "validate": ("validate", "--ckpt_path=earlier/last.ckpt"),
    "test": ("test", "--ckpt_path=earlier/last.ckpt"),
    "prepare": ("prepare", *IMAGES),
    "check": ("check", "--config=toy", *HERE),
    "compare": ("compare", SHARED, "--solvers=own", "--evaluations=9", "--seeds=1"),
    "compare here": ("compare", SHARED, "--solvers=own", "--evaluations=9", "--seeds=1", "--output=."),
    "report": ("report", "earlier"),
    "merge": ("merge", "earlier/last.ckpt"),
    "predict": PREDICT,
    "tune": ("tune", "--support=examples.csv", "--backbone=encoder", "--output=tuned"),
}
INPUTS = {
    "report": ("earlier/metrics.csv",),
    "merge": ("earlier/last.ckpt", "earlier/frozen-*.ckpt"),
    "predict": ("examples.csv", "queries/rain.txt", "encoder/*"),
    "tune": ("examples.csv", "encoder"),
}


@pytest.fixture(scope="module")
def project(tmp_path_factory, tiny_models):
    """A folder with the inputs of all commands."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(tiny_models["text"], folder / "encoder")
    shutil.copytree(CONFIGS.parent / "fixtures" / "format-2", folder / "earlier")
    (folder / "earlier" / "metrics.csv").write_text("step,val/upper_loss,progress/samples\n0,1.5,0\n1,0.5,8\n")
    write_table(folder / "examples.csv", topic_texts(2))
    write_classes(folder / "photos", list("abcdefghij"), count=2)
    write_texts(folder / "text")
    write_model(folder / "base", "gpt2", text=str(folder / "text" / "train" / "near.txt"))
    plant(folder / "queries" / "rain.txt", b"rain snow")
    return folder


@pytest.fixture
def _in_project(project):
    shutil.copytree(project, ".", dirs_exist_ok=True)


def plant(path, content=CONTENTS[0]):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def changed(before):
    return [path for path, content in before.items() if not path.is_file() or path.read_bytes() != content]


def aliases(path):
    """Other paths to the file or the folder."""
    Path("link").symlink_to(path)
    Path("through").symlink_to(path.absolute().parent)
    yield from (path, path.absolute(), "link", f"through/{path.name}", f"queries/../{path}", f"~/{path}")
    yield f"missing/../{path}"
    if path.is_file():
        os.link(path, "hard")
        yield "hard"
    for name in ("link", "through", "hard"):
        Path(name).unlink(missing_ok=True)


def test_every_command_is_tried():
    assert {words[0] for words in COMMANDS.values()} == set(all_commands())


@pytest.mark.usefixtures("_in_project")
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=[pytest.mark.extended if seed else pytest.mark.slow, pytest.mark.draws])
        for name in COMMANDS
        for seed in range(3)
    ],
)
def test_a_users_files_under_our_names_stay_as_they_are(name, seed, cli):
    """Each refusal names a file, which the user moves away, until the command succeeds among the rest."""
    draw = random.Random(f"{name} {seed}")
    for path in map(Path, draw.sample(USUAL_NAMES, len(USUAL_NAMES) - 6 * seed)):
        plant(elsewhere := Path("elsewhere", path), draw.choice(CONTENTS))
        path.parent.mkdir(parents=True, exist_ok=True)
        draw.choice((shutil.copy, os.link, os.symlink))(elsewhere.absolute(), path)
    before = contents()
    while (finished := cli(*COMMANDS[name], ok=None)).status:
        assert not changed(before)
        assert not [path for path in contents().keys() - before.keys() if path.suffix == ".ckpt"], "It came too late."
        words = {word.rstrip(".") for word in re.findall(r"[\w./-]+", finished.output.replace(f"{Path.cwd()}/", ""))}
        obstacles = [path for path in before if str(path) in USUAL_NAMES and {str(path), str(path.parent)} & words]
        assert obstacles, finished.output
        for path in obstacles:
            path.unlink()
            del before[path]
    assert not changed(before)
    cli(*COMMANDS[name])
    assert not changed(before)
    assert not list(Path().rglob("*.partial*"))


@pytest.mark.usefixtures("_in_project")
@pytest.mark.parametrize("name", INPUTS)
def test_no_output_is_an_input(name, refused, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    before = contents()
    for path in (path for pattern in INPUTS[name] for path in sorted(Path().glob(pattern))):
        for alias in aliases(path):
            assert re.search("is read by|is a file|does not exist", refused(*COMMANDS[name], f"--output={alias}"))
    assert contents() == before


@pytest.mark.usefixtures("_in_project")
@pytest.mark.slow
def test_the_default_labels_are_replaced_until_the_user_edits_them_and_named_ones_always(cli, refused):
    labels = Path("labels.csv")
    cli(*PREDICT, "--output=labels.csv")
    plant("queries/song.txt", b"song band")
    cli(*PREDICT)
    assert "song band" in labels.read_text()
    assert "is read by `predict`" in refused(*PREDICT, "--support=labels.csv")
    labels.write_text(corrected := labels.read_text().replace("song", "tune"))
    assert "was changed since" in refused(*PREDICT)
    assert labels.read_text() == corrected
    cli(*PREDICT, "--output=labels.csv")
    assert "song band" in labels.read_text()


@pytest.mark.usefixtures("_in_project")
@pytest.mark.slow
def test_a_runs_own_export_is_not_replaced_by_a_run_that_starts_from_it(cli, refused):
    run = *MIXTURE, "--trainer.max_steps=1", "--model.lora.merge=true"
    cli(*run, "--model.pretrained=base")
    for path in (*Path().glob("*.ckpt"), Path("metrics.json")):
        path.unlink()
    Path("start").symlink_to("model")
    before = contents()
    assert "model is read by this run" in refused(*run, "--model.pretrained=start")
    assert not changed(before)


@pytest.mark.usefixtures("_in_project")
@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copy], ids=["with its times", "without them"])
@pytest.mark.draws
@pytest.mark.slow
def test_a_folder_without_a_record_trains_on_and_keeps_what_the_user_added(copy, cli, refused):
    run = *MIXTURE, "--model.pretrained=base"
    cli(*run, "--trainer.max_steps=1", "--trainer.default_root_dir=first")
    Path("first", RECORD).unlink()
    shutil.copytree("first", "run", copy_function=copy)
    if copy is shutil.copy:
        os.utime("run/last.ckpt")
    longer = *run, "--trainer.max_steps=2", "--trainer.default_root_dir=run"
    for name in ("model/notes.txt", "states/ohio.csv", "finished-1/config.yaml", "notes.txt"):
        plant(Path("run", name))
    assert "holds notes.txt, which this run did not write" in refused(*longer)
    Path("run/model/notes.txt").rename("run/model-notes.txt")
    cli(*longer)
    assert results("run")["progress/steps"] == 2
    assert len([path for path, content in contents().items() if content == CONTENTS[0] and "-2" not in str(path)]) == 4
    weights = [Path(folder, "model/adapter_model.safetensors").read_bytes() for folder in ("first", "run/finished-1-2")]
    assert weights[0] == weights[1]


@pytest.mark.parametrize("name", ["best.ckpt", "previous.ckpt", "report.png", "config.yaml"])
def test_a_file_that_the_user_puts_in_a_stopped_run_is_kept(name, cli, refused):
    cli(*tiny("shared", "run", mishap(1, "SIGTERM")), ok=False)
    path = Path("run", name)
    if path.suffix == ".ckpt":
        torch.save({"weight": torch.ones(2)}, path)
    else:
        plant(path, b"# Why I chose these\n" + Path("run/config.yaml").read_bytes())
    before = contents()
    assert f"{path} was not written by this run" in refused(*tiny("shared", "run", "--trainer.max_steps=15"))
    assert not changed(before)


@pytest.mark.slow
def test_a_modules_undeclared_output_is_refused_at_the_end_and_written_once_there_is_room():
    class Exporting(Toy):
        def save_outputs(self, folder):
            with bl.atomic_folder(folder / "export") as export:
                bl.write_csv(export / "steps.csv", [[self.global_step]])
            return [folder / "export"]

    def fit(steps):
        trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", logger=False, enable_checkpointing=False)
        bl.Run("toy/residual", "min").fit(trainer, Exporting(), NoData())

    plant("export/notes.txt")
    with pytest.raises(bl.BilevelError, match=r"holds notes\.txt"):
        fit(2)
    Path("export/notes.txt").rename("notes.txt")
    fit(2)
    fit(3)
    assert [Path(folder, "export/steps.csv").read_text() for folder in ("finished-2", ".")] == ["2\n", "3\n"]
