"""Long steps, a job's end, and checkpoints that are written while training goes on."""

import resource
import sys
import threading
import time
from pathlib import Path

import lightning
import pytest
import torch
from support.commands import CONFIGS, ROOT, assert_same_run, checkpoint, finish, launch, start, tiny
from support.problems import mishap, slow_passes

from bilevel_lightning.runs.checkpointing import saver
from bilevel_lightning.runs.preemption import callback

EPOCHS = "--trainer.limit_train_batches=4", "--trainer.val_check_interval=2", "--trainer.check_val_every_n_epoch=1"


@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("shared", ()),
        pytest.param("episodic", (), marks=pytest.mark.slow),
        pytest.param("shared", EPOCHS, marks=pytest.mark.slow),
    ],
)
def test_a_step_that_is_given_up_leaves_no_trace(kind, more, cli, monkeypatch):
    more = (
        *more,
        "--trainer.max_steps=9",
        "--model.solver.micro_batch=1" if kind == "episodic" else "--seed_everything=0",
    )
    cli(*tiny(kind, "whole", *more))
    monkeypatch.setattr(callback, "_LONG_ELAPSED_SECONDS", 0.0)  # every step is long
    # The aborted step is in mid-period, before a validation, after one, the first after resuming, and the last.
    for number, step in enumerate((3, 4, 5, 5, 8)):
        stopped = cli(*tiny(kind, "broken", *more, slow_passes(0, step, marker=f"marker-{number}")), ok=False)
        assert (stopped.status, checkpoint("broken")["global_step"]) == (138, step)
    cli(*tiny(kind, "broken", *more))
    assert_same_run("whole", "broken")
    rows = [
        [line.split(",")[0] for line in Path(name, "metrics.csv").read_text().split()] for name in ("whole", "broken")
    ]
    assert rows[0] == rows[1], "it validates and logs at the same steps"


@pytest.mark.extended
@pytest.mark.parametrize("more", ["--model.solver.micro_batch=3", "--config=sharded"])
def test_all_workers_give_a_long_step_up_when_one_gets_the_signal(more):
    options = more, "--trainer.devices=2", "--trainer.max_steps=5"
    launch(tiny("shared", "whole", *options))
    stopped = finish(start(tiny("shared", "run", *options, slow_passes(0.3, 3, rank=1))))
    assert "Stopped by SIGUSR1 after step 3, with a checkpoint" in stopped.output
    launch(tiny("shared", "run", *options))
    assert_same_run("whole", "run")


def test_a_run_stops_before_its_job_ends(cli, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 2))
    assert cli(*tiny("shared", "run"), ok=False).status == 138
    assert checkpoint("run")["global_step"] == 2, "one step is measured, and the next one carries the decision"
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1000))
    cli(*tiny("shared", "run", "--trainer.max_steps=14"))


def test_too_short_a_notice_is_named_once_with_a_value_that_serves(cli):
    with pytest.warns(UserWarning, match="--signal=USR1@60.*notice_seconds 60") as warned:
        cli(*tiny("shared", "run", "--run.notice_seconds=1e-4"))
    assert sum("notice" in str(warning.message) for warning in warned) == 1


class Gate(lightning.Callback):
    """A callback that blocks background writes until step 7, and records whether `last.ckpt` exists by then."""

    opened, seen = threading.Event(), []

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 7:
            Gate.seen.append(Path("run/last.ckpt").exists())
            Gate.opened.set()


def test_training_goes_on_during_a_write_and_does_not_change_it(cli, monkeypatch):
    cli(*tiny("shared", "early", mishap(4, "SIGTERM")), ok=False)
    save = torch.save
    monkeypatch.setattr(saver, "BACKGROUND_BYTES", 0)
    monkeypatch.setattr(torch, "save", lambda *given: Gate.opened.wait(60) and save(*given))
    monkeypatch.setitem(sys.modules, "gate", sys.modules[__name__])
    cli(*tiny("shared", "run", "--trainer.callbacks+=gate.Gate", mishap(8, "SIGTERM", marker="second")), ok=False)
    assert Gate.seen == [False]
    written, wanted = checkpoint("run", "previous.ckpt"), checkpoint("early")
    assert (written["global_step"], checkpoint("run")["global_step"]) == (5, 9)
    for part in (lambda c: c["state_dict"], lambda c: c["bilevel_lightning"]["training"]["solver"]["mirrors"]):
        torch.testing.assert_close(part(written), part(wanted), rtol=0, atol=0)


@pytest.mark.slow
def test_a_full_disk_in_the_background_is_told_and_keeps_the_last_checkpoint(cli, refused, monkeypatch):
    monkeypatch.setattr(saver, "BACKGROUND_BYTES", 0)
    cli(*tiny("shared", "run", mishap(6, "SIGTERM")), ok=False)
    good, limits = Path("run/last.ckpt").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, limits[1]))
    try:
        with pytest.warns(UserWarning, match="last.ckpt could not be written.*training goes on"):
            assert "Make room" in refused(*tiny("shared", "run"))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("run/last.ckpt").read_bytes() == good


@pytest.mark.extended
@pytest.mark.parametrize("more", [(), ("--config=sharded", "--trainer.devices=2")])
def test_sigkill_inside_a_write_in_the_background(more):
    ballast = "--trainer.callbacks+=support.problems.Ballast"
    options = "--config", CONFIGS / "shared.yaml", "--trainer.max_steps=7", ballast, *more
    output = launch(["--kills=1", "--", *options], [sys.executable, ROOT / "scripts" / "kill_test.py"]).output
    assert "inside a checkpoint write: the same weights" in output
