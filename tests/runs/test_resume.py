import json
import resource
import shutil
import signal
from pathlib import Path

import lightning
import pytest
import torch
from support.commands import ROOT, assert_same_run, checkpoint, results, tiny
from support.problems import Backbone, Blobs, mishap, trainer

import bilevel_lightning as bl
from bilevel_lightning.runs.folder import RunFolder
from bilevel_lightning.runs.loggers.csv_logger import read_history

KINDS = ["episodic", "shared"]


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and not path.name.startswith("."))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_stopped_anywhere_ends_bit_for_bit_like_an_unbroken_one(kind, cli):
    cli(*tiny(kind, "whole"))
    # In mid-period, right before a validation, right after one, and at the last step.
    for step, name in ((1, "SIGTERM"), (4, "SIGUSR1"), (5, "SIGINT"), (6, "SIGTERM"), (13, "SIGUSR1")):
        stopped = cli(*tiny(kind, "broken", mishap(step, name, marker=f"marker-{step}")), ok=False)
        assert stopped.status == 128 + signal.Signals[name]
        assert checkpoint("broken")["global_step"] == step + 1
        assert not Path("broken/metrics.json").exists()
    cli(*tiny(kind, "broken"))
    assert_same_run("whole", "broken")
    whole, broken = (read_history(Path(folder, "metrics.csv")) for folder in ("whole", "broken"))
    for name, steps in (("train/upper_loss", range(1, 15)), ("val/upper_loss", (0, 5, 10, 14))):
        assert [row["step"] for row in broken[name]] == list(steps)
        assert [row[name] for row in broken[name]] == [row[name] for row in whole[name]]


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_checkpoints_go_on(kind, cli):
    Path("old").mkdir()
    shutil.copy(ROOT / "tests" / "fixtures" / f"format-1-{kind}.ckpt", "old/last.ckpt")
    stored = checkpoint("old")
    assert (stored["bilevel_lightning"]["format"], stored["global_step"]) == (1, 6)
    bl.load_model(stored)
    cli(*tiny(kind, "old"))
    cli(*tiny(kind, "new"))
    assert_same_run("old", "new", 1e-9)


def test_a_plain_trainer_resumes_from_a_model_checkpoint():
    def fit(ckpt_path=None, period=4):
        torch.manual_seed(0)
        model = bl.EpisodicModule(Backbone(), solver=bl.AdaVSPAG(large_batch=3, small_batch=1, period=period))
        saver = lightning.pytorch.callbacks.ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1)
        trainer(8, enable_checkpointing=True, callbacks=[saver]).fit(model, datamodule=Blobs(), ckpt_path=ckpt_path)
        return model.state_dict()

    torch.testing.assert_close(fit(), fit("step=3.ckpt"), atol=0, rtol=0)
    with pytest.raises(bl.BilevelError, match="has period 4, and this module has 5"):
        fit("step=3.ckpt", period=5)


@pytest.mark.draws
@pytest.mark.slow
def test_a_finished_run_is_left_alone_and_a_larger_budget_trains_on(cli):
    constant = "--model.solver.schedule=null"
    first = cli(*tiny("episodic", "run", constant)).output
    before = contents("run")
    assert {Path(name).parts[0] for name in before} == {
        *("config.yaml", "last.ckpt", "previous.ckpt", "best.ckpt", "metrics.csv", "metrics.json", "report.png"),
        "test-results",
    }
    assert cli(*tiny("episodic", "run", constant)).output == first
    assert cli("fit", "--config", "run/config.yaml").output == first
    assert contents("run") == before
    cli(*tiny("episodic", "run", constant, "--trainer.max_steps=22"))
    cli(*tiny("episodic", "whole", constant, "--trainer.max_steps=22"))
    torch.testing.assert_close(checkpoint("run")["state_dict"], checkpoint("whole")["state_dict"], atol=0, rtol=0)
    assert contents("run/finished-14") == {name: data for name, data in before.items() if name != "previous.ckpt"}
    steps = [row["step"] for row in read_history(Path("run/metrics.csv"))["val/accuracy"]]
    assert steps == [0, 5, 10, 14, 15, 20, 22]


@pytest.mark.slow
def test_the_best_validated_weights_are_the_ones_tested(cli):
    cli(*tiny("shared", "run", "--run.monitor=val/upper_loss", "--run.mode=max"))
    losses = {row["step"]: row["val/upper_loss"] for row in read_history(Path("run/metrics.csv"))["val/upper_loss"]}
    assert results("run")["best/step"] == max(losses, key=losses.get) == 0
    for command, name in (("validate", "val/upper_loss"), ("test", "test/upper_loss")):
        wanted = f"{name}: {results('run')[name]:.4g}"
        assert wanted in cli(command, "--ckpt_path=run/best.ckpt").output
        assert wanted in cli(command, "--config", "run/config.yaml").output
        assert wanted not in cli(command, "--ckpt_path", "run/last.ckpt").output


@pytest.mark.slow
def test_the_random_output_is_what_is_tested_and_training_goes_on_from_the_last(cli):
    options = "--model.solver.output=random", "--model.solver.schedule=null"
    cli(*tiny("shared", "run", *options))
    output = checkpoint("run")["bilevel_lightning"]["training"]["solver"]["output"][0]
    assert torch.equal(checkpoint("run", "best.ckpt")["state_dict"]["upper.0"], output)
    for folder in ("run", "whole"):
        cli(*tiny("shared", folder, *options, "--trainer.max_steps=17"))
    assert_same_run("run", "whole")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("--model.solver.upper_lr=0.5", "`model.solver.upper_lr` was 0.01 and is now 0.5"),
        ("--model.solver.regularizer=null", "`model.solver.regularizer` was"),
        ("--seed_everything=3", "`seed_everything` was 0"),
        ("--trainer.precision=32", "`trainer.precision`"),
        ("--trainer.max_steps=9", "`trainer.max_steps` was 14"),
        ("--data.size=40", "`data.size` was 41"),
    ],
)
@pytest.mark.slow
def test_another_experiment_is_refused(change, words, cli, refused):
    cli(*tiny("shared", "run", mishap(2, "SIGTERM")), ok=False)
    before = contents("run")
    assert words in refused(*tiny("shared", "run", change))
    assert contents("run") == before


def test_two_jobs_cannot_write_one_folder(refused):
    with RunFolder("run").locked():
        assert "Another job is writing" in refused(*tiny("shared", "run"))


def flip_a_weight(path):
    content = Path(path).read_bytes()
    weights = torch.load(path)["state_dict"]["upper.0"].numpy().tobytes()
    Path(path).write_bytes(content.replace(weights, weights[::-1]))


@pytest.mark.parametrize("damage", [lambda path: Path(path).write_bytes(Path(path).read_bytes()[:999]), flip_a_weight])
@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, cli, refused):
    cli(*tiny("shared", "whole"))
    cli(*tiny("shared", "run", mishap(7, "SIGTERM")), ok=False)
    damage("run/last.ckpt")
    shutil.copytree("run", "hopeless")
    with pytest.warns(UserWarning, match="last.ckpt is damaged. Going on from previous.ckpt, step 5"):
        cli(*tiny("shared", "run", mishap(5, "SIGTERM", marker="again")), ok=False)
    assert checkpoint("run", "previous.ckpt")["global_step"] == 5
    cli(*tiny("shared", "run"))
    assert_same_run("whole", "run")
    damage("hopeless/previous.ckpt")
    assert "no whole checkpoint" in refused(*tiny("shared", "hopeless"))


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_good_checkpoint(cli, refused):
    cli(*tiny("shared", "whole"))
    cli(*tiny("shared", "run", mishap(6, "SIGTERM")), ok=False)
    good = Path("run/last.ckpt").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, limits[1]))  # longer writes now fail
    try:
        with pytest.warns(UserWarning, match="training goes on"):
            message = refused(*tiny("shared", "run"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "The last good checkpoint is kept" in message
    assert Path("run/last.ckpt").read_bytes() == good
    cli(*tiny("shared", "run"))
    assert_same_run("whole", "run")


def test_a_newer_format_and_foreign_files_are_refused(cli, refused):
    cli(*tiny("shared", "run", mishap(7, "SIGTERM")), ok=False)
    assert "only weights" in refused(*tiny("shared", "other", "--ckpt_path=run/best.ckpt"))
    newer = checkpoint("run")
    newer["bilevel_lightning"]["format"] = 3
    torch.save(newer, "run/last.ckpt")
    assert "has format 3" in refused(*tiny("shared", "run"))
    torch.save({"weight": torch.ones(1)}, "plain.pt")
    assert "not written by bilevel-lightning" in refused("test", "--ckpt_path", "plain.pt")


def test_the_timer_writes_checkpoints(cli, refused):
    assert "not finite at step 3" in refused(*tiny("episodic", "run", "--run.checkpoint_minutes=0", mishap(3, "nan")))
    assert (checkpoint("run")["global_step"], checkpoint("run", "previous.ckpt")["global_step"]) == (3, 2)


@pytest.mark.slow
def test_max_time_is_a_budget_that_ends_the_schedule(cli):
    budget = "--trainer.max_steps=-1", "--trainer.val_check_interval=9999", "--model.solver.schedule=Linear"
    cli(*tiny("shared", "run", *budget, f"--trainer.max_time={json.dumps({'seconds': 2})}"))
    rates = [row["solver/upper_lr"] for row in read_history(Path("run/metrics.csv"))["solver/upper_lr"]]
    assert rates[2:] == sorted(rates[2:], reverse=True)
    assert rates[-1] < max(rates) / 2
    assert {"test/upper_loss", "val/upper_loss"} <= results("run").keys()
    cli(*tiny("shared", "run", *budget, "--trainer.max_time=00:00:00:03"))
    assert results("run")["progress/steps"] > len(rates)
