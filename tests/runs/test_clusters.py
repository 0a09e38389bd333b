"""What goes wrong on clusters: ports, locks, replicas and silent logs."""

import logging
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from support.commands import finish, launch, start, tiny
from support.problems import Noisy, Reweighted, mishap, trainer
from support.steps import METHODS, built, moves
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.engine import diagnostics
from bilevel_lightning.runs import folder
from bilevel_lightning.runs.folder import RunFolder
from bilevel_tasks.io import cache


@pytest.mark.slow
def test_a_busy_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(taken.getsockname()[1])}
        result = finish(start(tiny("shared", "run", "--trainer.strategy=ddp", "--trainer.devices=1"), **place))
    assert result.status == 1
    assert all(words in result.output for words in ("Set `MASTER_PORT`", "EADDRINUSE", place["MASTER_PORT"]))
    assert "Traceback" not in result.output


@pytest.mark.extended
def test_workers_that_drift_apart_or_idle_are_told():
    three = (
        "--trainer.devices=2",
        "--trainer.max_steps=101",
        "--model.solver.small_batch=1",
        "--trainer.val_check_interval=101",
    )
    compares = '--trainer.callbacks+={"class_path": "support.problems.SameOnAll"}'
    # The last bit changes just before the check, since later steps could round it away.
    output = launch(tiny("shared", "run", *three, mishap(98, "nudge", rank=1), compares)).output
    assert output.count("had drifted apart") == 1
    assert [step for step in (60, 99, 100, 101) if f"apart after {step}\n" in output] == [99]
    assert output.count("A batch of 1 leaves 1 of 2 workers idle") == 1


@pytest.fixture
def _no_flock(monkeypatch):
    """Makes `flock` fail, as on a file system that is mounted without support for it."""

    def flock(*_):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr(folder, "BEAT_SECONDS", 0.2)


@pytest.mark.usefixtures("_no_flock")
@pytest.mark.extended
def test_without_flock_a_living_job_keeps_its_folder_and_a_dead_one_does_not():
    holder = "import os, time, pathlib; from bilevel_lightning.runs import folder; folder.BEAT_SECONDS = 0.05\n"
    holder += "with folder.heartbeat_lock(pathlib.Path('.')): print(flush=True); time.sleep(200)"
    process = subprocess.Popen([sys.executable, "-c", holder], stdout=subprocess.PIPE)
    try:
        process.stdout.readline()
        with pytest.raises(bl.BilevelError, match="Another job is writing"), RunFolder(".").locked():
            pass
    finally:
        process.kill()
        process.wait()
    dead = Path(".owner").read_text()
    with RunFolder(".").locked():
        assert Path(".owner").read_text() != dead
    assert not Path(".owner").exists()


@pytest.mark.usefixtures("_no_flock")
def test_two_nodes_may_build_one_cache_at_once():
    both = threading.Barrier(2, timeout=20)

    def write(file):
        file.write(b"the same")
        both.wait()
        return {"count": 8}

    with ThreadPoolExecutor(2) as pool:
        builds = [pool.submit(cache.cached, Path("cache/a.tokens"), 1, [], write) for _ in "ab"]
    assert [build.result() for build in builds] == [{"count": 8}] * 2
    assert Path("cache/a.tokens").read_bytes() == b"the same"
    assert not list(Path("cache").glob(".*"))


@pytest.mark.parametrize("kind", METHODS)
def test_deterministic_turns_tf32_off_and_changes_nothing_else(kind):
    def learnt(deterministic):
        torch.manual_seed(0)
        network = nn.Linear(6, 3)
        network.register_forward_hook(lambda *_: seen.append(torch.backends.cudnn.conv.fp32_precision))
        model, data = built(kind, network, regularizer=bl.Simplex())
        return moves(model, data, deterministic=deterministic)

    seen = []
    try:
        found = learnt(True)
        assert set(seen) == {"ieee"}
    finally:
        wanted = learnt(False)
    assert seen[-1] == "tf32"
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


def test_without_a_progress_bar_the_log_has_lines(cli, caplog):
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    logger.addHandler(caplog.handler)
    try:
        cli(*tiny("shared", "run", "--run.progress_minutes=0"))
    finally:
        logger.removeHandler(caplog.handler)
    lines = list(dict.fromkeys(line for line in caplog.messages if line.startswith("Step ")))
    assert len(lines) == 14
    assert lines[0].startswith("Step 1 of 14, train/upper_loss ")
    assert ", earlier val/upper_loss " in lines[-1]
    assert lines[-1].endswith("about 0:00:00 left")


@pytest.mark.parametrize("slow", ["data", "loss"])
def test_a_loader_that_takes_most_of_a_step_is_named(slow, monkeypatch, recwarn):
    class Slow(Noisy):
        def __getitem__(self, index):
            time.sleep(0.1 * (slow == "data"))
            return super().__getitem__(index)

    monkeypatch.setattr(diagnostics, "LOADING_SECONDS", 0)
    model = Reweighted(bl.LowerOnly())
    model.lower.register_forward_hook(lambda *_: time.sleep(0.05 * (slow == "loss")))
    trainer(21, limit_val_batches=0).fit(model, datamodule=bl.BilevelData(Slow(1, 0), Slow(1, 0)))
    assert sum("Raise the data's `num_workers`" in str(warning.message) for warning in recwarn) == (slow == "data")
