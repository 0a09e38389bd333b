"""Stopping in time: before a job's end, and in the middle of a long step when a signal has come."""

import math
import os
import signal
import statistics
import subprocess
import time
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from ...data.batches import StepBatch
from ...engine.state.flags import SyncedFlags
from ...parallel.collectives import all_objects, group_on_the_host
from ..checkpointing.callback import RunCheckpoint
from .signals import SIGNALS, Preempted, agreed_signal

NOTICE_SECONDS = 120.0  # that `scripts/slurm.sbatch` asks for
_LONG_STEP, _LONG_WAIT = 0.5, 2.0  # seconds. A shorter step is finished, which loses nothing.
_REMEMBERED_STEPS = 256
_MARGIN, _EXIT_SECONDS = 1.25, 3.0


class _StepGivenUp(Preempted):
    """Every worker raises it at the same place in a step, which then leaves no trace."""


def job_end() -> float | None:
    """By `time.time`. SLURM has it in the environment from 23.02 on, and is asked before that."""
    if (given := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return float(given) or None
    if job := os.environ.get("SLURM_JOB_ID"):
        with suppress(OSError, subprocess.SubprocessError, ValueError, KeyError):  # as for "UNLIMITED"
            ask = ["squeue", "--noheader", "--format=%A %L", f"--jobs={job}"]
            lines = subprocess.run(ask, capture_output=True, text=True, check=True, timeout=20).stdout.splitlines()
            days, _, clock = dict(line.split() for line in lines)[job].rpartition("-")
            parts = reversed([int(part) for part in clock.split(":")])
            return time.time() + 86400 * int(days or 0) + sum(part * 60**place for place, part in enumerate(parts))
    return None


def notice_for(save: float, validation: float) -> int:
    """In seconds. A signal may meet a validation, and a save that is under way before its own."""
    return 30 * math.ceil((_MARGIN * (2 * save + validation) + 30) / 30)


class PreemptionCallback(Callback):
    """Measures steps and validations, and asks before each pass of a long step whether to give it up.

    Args:
        keeper: Writes the checkpoint.
        ballot: The run's.
        notice: The seconds between the scheduler's signal and the job's end, if there is one.
        closing: Those that the loggers may take after the last checkpoint.
    """

    def __init__(self, keeper: RunCheckpoint, ballot: SyncedFlags, notice: float | None, closing: float) -> None:
        self._keeper, self._ballot, self._notice, self._closing = keeper, ballot, notice, closing
        self._steps: deque[float] = deque(maxlen=_REMEMBERED_STEPS)
        self._validation = self._began = 0.0
        self._end: float | None = None
        self._group: dist.ProcessGroup | None = None
        keeper.saver.listeners.append(self._check_notice)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._end = job_end() if trainer.is_global_zero else None
        if self._end is not None:
            self._keeper.save_after_next_step()  # to learn how long that takes
        self._ballot.votes["long steps"] = 1.0
        if trainer.world_size > 1 and trainer.strategy.root_device.type != "cpu":  # or it would wait for the device
            self._group = group_on_the_host()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        self._began = time.monotonic()
        # Several workers need a message for each question, which short steps are spared.
        asks = trainer.world_size == 1 or self._ballot.tally.get("long steps", 1.0)
        if asks and isinstance(batch, StepBatch):
            batch.watch(partial(self._ask, trainer))
        if self._end is not None and self._steps and not self._ballot.votes[signal.SIGUSR1.name]:
            self._stop_before(self._end, trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        self._steps.append(time.monotonic() - self._began)
        self._ballot.votes["long steps"] = float(max(self._steps) > _LONG_STEP)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._began = time.monotonic()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validation = time.monotonic() - self._began

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Writes the checkpoint that would have been written before the step began."""
        if isinstance(exception, _StepGivenUp):
            progress: Any = trainer.fit_loop.epoch_loop.batch_progress
            for counts in (progress.total, progress.current):
                counts.ready, counts.started = counts.ready - 1, counts.started - 1
            progress.is_last_batch = False
            exception.saved = self._keeper.save_now(trainer)

    def _ask(self, trainer: Trainer) -> None:
        votes = self._ballot.votes
        wishes = {number.name: votes[number.name] for number in SIGNALS}
        if any(wishes.values()) and not self._is_long():
            wishes = dict.fromkeys(wishes, 0.0)
        of_workers = all_objects(wishes, trainer.world_size, self._group)
        wishes = {name: sum(found[name] for found in of_workers) for name in wishes}
        if number := agreed_signal(wishes):
            raise _StepGivenUp(number, trainer.global_step, saved=False)

    def _is_long(self) -> bool:
        """The first step may have been slow for its own reasons."""
        usual = statistics.median_low(self._steps) if self._steps else 0.0
        return time.monotonic() - self._began > _LONG_WAIT or usual > (
            _LONG_STEP if len(self._steps) > 1 else _LONG_WAIT
        )

    def _stop_before(self, end: float, trainer: Trainer) -> None:
        """Acts as the scheduler's signal would: a long step is then given up at once, and a short one is the last."""
        saver, interval = self._keeper.saver, trainer.val_check_batch
        steps = max(self._steps) * (1 if self._is_long() else 2)
        validates = (
            interval and (trainer.global_step + 1) % interval == 0
        ) or trainer.global_step + 1 == trainer.max_steps
        saves = saver.seconds * (1 + saver.is_writing + bool(validates))
        needed = _MARGIN * (steps + saves + (self._validation if validates else 0.0)) + self._closing + _EXIT_SECONDS
        if (left := end - time.time()) < needed:
            rank_zero_info(f"The job ends in {left:.0f} s, and one more step and a checkpoint may take {needed:.0f} s.")
            self._ballot.votes[signal.SIGUSR1.name] = 1.0

    def _check_notice(self, _: Path) -> None:
        if self._notice is not None and _MARGIN * (save := self._keeper.saver.seconds) > self._notice:
            wanted = notice_for(save, self._validation)
            rank_zero_warn(
                f"A checkpoint takes {save:.1f} s, and the notice is {self._notice:g} s, so a job that is "
                f"pre-empted may lose its latest steps. Submit with `--signal=USR1@{wanted}`, and pass "
                f"`--run.notice_seconds {wanted}`."
            )
            self._notice = None
