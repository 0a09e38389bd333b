"""Runs checks side by side, each in a process of its own, so that a crash or a hang ends only that one."""

import fcntl
import multiprocessing
import os
import pickle
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .checks import Skipped


class Job(NamedTuple):
    """A `timed` job gets a function that returns once no other job is working, and keeps it so."""

    name: str
    call: Callable[..., object]
    timed: bool = False


class Result(NamedTuple):
    """The `status` is "ok", "skipped" or "FAILED", and `found` is what the job returned, or the reason."""

    name: str
    status: str
    found: Any
    seconds: float
    log: str = ""


def _work(job: Job, folder: Path) -> None:
    os.setsid()  # so that it can be ended with all that it starts
    os.chdir(folder)
    torch.set_num_threads(1)
    with open("log", "w") as log, open(folder.parent / "machine.lock", "w") as machine:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
        fcntl.flock(machine, fcntl.LOCK_SH)
        try:
            outcome = "ok", job.call(*([lambda: fcntl.flock(machine, fcntl.LOCK_EX)] if job.timed else []))
        except Skipped as reason:
            outcome = "skipped", str(reason)
        except BaseException as error:
            traceback.print_exc()
            outcome = "FAILED", f"{type(error).__name__}: {error}"
        Path("outcome").write_bytes(pickle.dumps(outcome))


def run_all(jobs: Sequence[Job], scratch: Path, at_once: int, deadline: float) -> Iterator[Result]:
    """Yields a result for every job, as it ends. At the `deadline`, by `time.monotonic`, the rest fail."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gpu.checks", "bilevel_lightning.cli.lightning_cli"])
    waiting, running = list(jobs), {}
    try:
        while (waiting or running) and (left := deadline - time.monotonic()) > 0:
            while waiting and len(running) < at_once:
                job = waiting.pop(0)
                (folder := scratch / job.name.replace(" ", "-")).mkdir()
                (process := context.Process(target=_work, args=(job, folder))).start()
                running[process.sentinel] = job, process, folder, time.monotonic()
            for sentinel in wait(list(running), left):
                yield _result(*running.pop(sentinel))
        yield from (Result(job.name, "FAILED", "The time ran out.", 0.0) for job, *_ in running.values())
        yield from (Result(job.name, "FAILED", "The time ran out before it began.", 0.0) for job in waiting)
    finally:
        for _, process, *_ in running.values():
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def _result(job: Job, process: Any, folder: Path, began: float) -> Result:
    process.join()
    status, found = "FAILED", f"Its process ended with the status {process.exitcode}."
    if (folder / "outcome").exists():
        status, found = pickle.loads((folder / "outcome").read_bytes())
    return Result(job.name, status, found, time.monotonic() - began, (folder / "log").read_text(errors="replace"))
