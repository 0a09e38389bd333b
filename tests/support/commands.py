"""The command in processes of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import torch

import bilevel_lightning as bl

ROOT = Path(__file__).parents[2]
CONFIGS = Path(__file__).parent
BIN = Path(sys.executable).parent
COMMAND = [str(BIN / "bilevel-lightning")]


class Finished(NamedTuple):
    status: int
    output: str


def tiny(kind, folder, *more):
    """Arguments that fit `episodic.yaml` or `shared.yaml`."""
    return ["fit", "--config", str(CONFIGS / f"{kind}.yaml"), f"--trainer.default_root_dir={folder}", *map(str, more)]


def start(arguments, command=COMMAND, **environment):
    return subprocess.Popen(
        [*command, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=240):
    """Waits for every worker, since they all hold the pipe."""
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise AssertionError(process.communicate()[0]) from None
    return Finished(process.returncode, output)


def launch(arguments, command=COMMAND, **environment):
    result = finish(start(arguments, command, **environment))
    assert result.status == 0, result.output
    return result


def wait_for(condition, timeout=180):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value


def checkpoint(folder, name="last.ckpt"):
    return bl.read_checkpoint(Path(folder, name))


def results(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def assert_same_run(first, second, tolerance=0.0):
    for name in ("last.ckpt", "best.ckpt"):
        weights = [checkpoint(folder, name)["state_dict"] for folder in (first, second)]
        torch.testing.assert_close(*weights, rtol=0, atol=tolerance)
    scores = [
        {name: value for name, value in results(folder).items() if "seconds" not in name and "system" not in name}
        for folder in (first, second)
    ]
    torch.testing.assert_close(*scores, rtol=0, atol=tolerance)
