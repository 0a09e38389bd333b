"""Stopping a run in time: before its job's time limit, and in the middle of a long step when a signal arrives."""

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

import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from ...data.batches import StepBatch
from ...engine.state.flags import SyncedFlags
from ...parallel.collectives import all_objects, group_on_the_host
from ...training.lightning_patches import rewind_batch_progress, timeout_of
from ..checkpointing.callback import RunCheckpoint
from .signals import SIGNALS, Preempted, agreed_signal

NOTICE_SECONDS = 120.0  # the grace period that `scripts/slurm.sbatch` asks for
# At a signal a long step is aborted, and a short one is finished, which loses no work.
_LONG_MEDIAN_SECONDS = 0.5  # a step is long if the median step takes more than this
_LONG_ELAPSED_SECONDS = 2.0  # or if the step itself has already taken more than this
_TIMED_STEPS = 256
_MARGIN, _EXIT_SECONDS = 1.25, 3.0


class _StepAborted(Preempted):
    """A pre-emption in mid-step. Every rank raises it at the same pass, and the step leaves no trace."""


def job_end() -> float | None:
    """Returns the time at which the SLURM job ends, on the clock of `time.time`, or `None` if it is unknown.

    SLURM 23.02 and later put it in the environment. Older versions are asked through `squeue`.
    """
    if (given := os.environ.get("SLURM_JOB_END_TIME", "")).isdigit():
        return float(given) or None
    if job := os.environ.get("SLURM_JOB_ID"):
        with suppress(OSError, subprocess.SubprocessError, ValueError, KeyError):  # squeue may print "UNLIMITED"
            command = ["squeue", "--noheader", "--format=%A %L", f"--jobs={job}"]
            lines = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20).stdout.splitlines()
            days, _, clock = dict(line.split() for line in lines)[job].rpartition("-")
            parts = reversed([int(part) for part in clock.split(":")])
            return time.time() + 86400 * int(days or 0) + sum(part * 60**power for power, part in enumerate(parts))
    return None


def grace_period_for(save_seconds: float, validation_seconds: float) -> int:
    """Returns the grace period that a run needs, in seconds.

    A signal may have to wait for a validation and for a save in progress before its own checkpoint is saved.
    """
    return 30 * math.ceil((_MARGIN * (2 * save_seconds + validation_seconds) + 30) / 30)


class PreemptionCallback(Callback):
    """A callback that stops a run before its job ends, and aborts a long step when a signal arrives.

    It times steps and validations, and polls for signals before each pass of a long step.

    Args:
        checkpointer: The callback that writes the checkpoint.
        flags: The run's flags, through which all ranks learn of a signal.
        grace_period: The seconds between the scheduler's signal and the job's end, if there is a scheduler.
        logger_seconds: The time that the loggers may take to close after the last checkpoint.
    """

    def __init__(
        self, checkpointer: RunCheckpoint, flags: SyncedFlags, grace_period: float | None, logger_seconds: float
    ) -> None:
        self._checkpointer, self._flags = checkpointer, flags
        self._grace_period, self._logger_seconds = grace_period, logger_seconds
        self._step_seconds: deque[float] = deque(maxlen=_TIMED_STEPS)
        self._validation_seconds = self._began = 0.0
        self._job_end: float | None = None
        self._group: dist.ProcessGroup | None = None
        checkpointer.saver.listeners.append(self._check_grace_period)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._job_end = job_end() if trainer.is_global_zero else None
        if self._job_end is not None:
            self._checkpointer.save_after_next_step()  # to measure how long a save takes
        self._flags.local["long steps"] = 1.0
        if trainer.world_size > 1 and trainer.strategy.root_device.type != "cpu":  # avoids a host-device sync
            self._group = group_on_the_host(timeout_of(trainer.strategy))

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        self._began = time.monotonic()
        # With several ranks each poll is a collective call, so short steps do not poll.
        polls = trainer.world_size == 1 or self._flags.reduced.get("long steps", 1.0)
        if polls and isinstance(batch, StepBatch):
            batch.watch(partial(self._poll_signals, trainer.global_step, trainer.world_size))
        if self._job_end is not None and self._step_seconds and not self._flags.local[signal.SIGUSR1.name]:
            step, interval = trainer.global_step + 1, trainer.val_check_batch
            validates = bool(interval and step % interval == 0) or step == trainer.max_steps
            self._stop_before(self._job_end, validates=validates)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        self._step_seconds.append(time.monotonic() - self._began)
        self._flags.local["long steps"] = float(max(self._step_seconds) > _LONG_MEDIAN_SECONDS)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._began = time.monotonic()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._validation_seconds = time.monotonic() - self._began

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Writes, after an aborted step, the checkpoint that would have been written before the step began."""
        if isinstance(exception, _StepAborted):
            rewind_batch_progress(trainer)
            exception.saved = self._checkpointer.save_now(trainer.global_step)

    def _poll_signals(self, step: int, world_size: int) -> None:
        """Aborts the step on all ranks if any rank has received a signal and finds the step long."""
        local = self._flags.local
        received = {number.name: local[number.name] for number in SIGNALS}
        if any(received.values()) and not self._is_long():
            received = dict.fromkeys(received, 0.0)
        by_rank = all_objects(received, world_size, self._group)
        received = {name: sum(of_rank[name] for of_rank in by_rank) for name in received}
        if number := agreed_signal(received):
            raise _StepAborted(number, step, saved=False)

    def _is_long(self) -> bool:
        median = statistics.median_low(self._step_seconds) if self._step_seconds else 0.0
        # The first step may have been slow because of warm-up, so on its own it must pass the higher threshold.
        threshold = _LONG_MEDIAN_SECONDS if len(self._step_seconds) > 1 else _LONG_ELAPSED_SECONDS
        return time.monotonic() - self._began > _LONG_ELAPSED_SECONDS or median > threshold

    def _stop_before(self, end: float, *, validates: bool) -> None:
        """Sets the flag of SIGUSR1 if another step and a checkpoint may not fit before the job's `end`.

        As after the scheduler's signal, a long step is then aborted at once, and a short step is the last.
        """
        saver = self._checkpointer.saver
        steps = max(self._step_seconds) * (1 if self._is_long() else 2)
        saves = saver.seconds * (1 + saver.is_writing + validates)
        validation = self._validation_seconds if validates else 0.0
        needed = _MARGIN * (steps + saves + validation) + self._logger_seconds + _EXIT_SECONDS
        if (left := end - time.time()) < needed:
            rank_zero_info(f"The job ends in {left:.0f} s, and one more step and a checkpoint may take {needed:.0f} s.")
            self._flags.local[signal.SIGUSR1.name] = 1.0

    def _check_grace_period(self, _: Path) -> None:
        """Warns once if saving a checkpoint takes too long for the grace period."""
        save_seconds = self._checkpointer.saver.seconds
        if self._grace_period is not None and _MARGIN * save_seconds > self._grace_period:
            recommended = grace_period_for(save_seconds, self._validation_seconds)
            rank_zero_warn(
                f"A checkpoint takes {save_seconds:.1f} s, and the grace period is {self._grace_period:g} s, so a job "
                f"that is pre-empted may lose its latest steps. Submit with `--signal=USR1@{recommended}`, and pass "
                f"`--run.notice_seconds {recommended}`."
            )
            self._grace_period = None
