"""Signals and deaths among real workers."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest
from support.commands import (
    BIN,
    CONFIGS,
    ROOT,
    assert_same_run,
    checkpoint,
    finish,
    launch,
    start,
    tiny,
    wait_for,
)
from support.problems import mishap

TWO = "--trainer.devices=2"


def test_two_workers_stop_and_resume_bit_for_bit():
    stopped = finish(start(tiny("episodic", "run", TWO, mishap(5, "SIGTERM", rank=1))))
    assert stopped.status == 128 + signal.SIGTERM, stopped.output
    assert checkpoint("run")["global_step"] == 6
    for folder in ("run", "whole"):
        launch(tiny("episodic", folder, TWO))
    assert_same_run("run", "whole")


@pytest.mark.parametrize(("kind", "name"), [("episodic", "SIGTERM"), ("shared", "SIGUSR1")])
@pytest.mark.extended
def test_signalled_on_one_of_two_workers_and_resumed_on_three(kind, name, cli):
    stopped = finish(start(tiny(kind, "run", TWO, mishap(5, name, rank=1))))
    assert stopped.status == 128 + signal.Signals[name], stopped.output
    assert "Traceback" not in stopped.output
    assert checkpoint("run")["global_step"] == 6
    launch(tiny(kind, "run", "--trainer.devices=3"))
    cli(*tiny(kind, "whole"))
    assert_same_run("run", "whole", 1e-9)


@pytest.mark.parametrize("name", [pytest.param("SIGINT", marks=pytest.mark.extended), "SIGTERM"])
@pytest.mark.slow
def test_a_signal_to_every_process_reaches_loaders_and_a_worker_inside_a_collective(name):
    process = start(tiny("shared", "run", TWO, "--data.num_workers=1", mishap(1, "wait", rank=1)))
    wait_for(lambda: Path("mishap").exists() or process.poll() is not None)
    os.killpg(process.pid, signal.Signals[name])
    Path("mishap.go").touch()
    stopped = finish(process)
    assert stopped.status == 128 + signal.Signals[name], stopped.output
    assert "Traceback" not in stopped.output
    assert checkpoint("run")["global_step"] == 2


@pytest.mark.slow
def test_a_warning_signal_during_the_imports_waits_for_the_first_step():
    process = start(tiny("shared", "run"))
    wait_for(lambda: "libtorch" in Path(f"/proc/{process.pid}/maps").read_text())
    process.send_signal(signal.SIGUSR1)
    assert "Stopped by SIGUSR1 after step 1" in finish(process).output


@pytest.mark.parametrize("rank", [pytest.param(0, marks=pytest.mark.extended), 1])
@pytest.mark.slow
def test_when_a_worker_dies_the_other_exits(rank):
    result = finish(start(tiny("shared", "run", TWO, mishap(7, "SIGKILL", rank))))
    assert result.status != 0
    assert time.time() - float(Path("mishap").read_text()) < 30, "the limit that docs/clusters.md states"
    assert "Traceback" not in result.output
    assert checkpoint("run")["global_step"] == 5


@pytest.mark.slow
def test_a_non_finite_value_on_one_worker_stops_all_with_the_checkpoint_intact():
    result = finish(start(tiny("episodic", "run", TWO, mishap(7, "nan", rank=1))))
    assert result.status == 1
    assert result.output.count("not finite at step 7") == 1
    assert "Traceback" not in result.output
    assert checkpoint("run")["global_step"] == 5
    assert all(value.isfinite().all() for value in checkpoint("run")["state_dict"].values())


@pytest.mark.extended
def test_torchrun(cli):
    torchrun = [BIN / "torchrun", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2", "-m"]
    launch(tiny("episodic", "run", TWO), [*torchrun, "bilevel_lightning"])
    cli(*tiny("episodic", "whole"))
    assert_same_run("run", "whole", 1e-9)


@pytest.mark.extended
def test_sigkill_at_seeded_moments():
    script = [sys.executable, ROOT / "scripts" / "kill_test.py"]
    output = launch(["--kills=2", "--", "--config", CONFIGS / "episodic.yaml", "--trainer.max_steps=40"], script).output
    assert "2 of 2 runs ended with the same weights" in output
    assert "inside a checkpoint write" in output
