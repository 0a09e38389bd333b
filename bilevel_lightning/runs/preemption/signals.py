"""Signal handlers that only set a flag, and the requeueing of a SLURM job.

Lightning's own handlers run collectives, which hang when the signal interrupts another collective.
"""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn

from ...engine.state.flags import SyncedFlags
from ...runtime.processes import interrupted_twice

# If the ranks receive several signals, the one that is listed first decides how the run ends.
SIGNALS = (signal.SIGINT, signal.SIGUSR1, signal.SIGTERM)


class Preempted(SystemExit):
    """The exception that a `Run` raises after writing a checkpoint, when a signal or its job's time limit stops it.

    Let it end your program: its exit code is not 0, so no scheduler thinks that the work is done. Repeating the call
    resumes from the checkpoint.

    Examples:
        >>> issubclass(bl.Preempted, SystemExit)
        True
    """

    def __init__(self, number: signal.Signals, step: int, saved: bool) -> None:
        super().__init__(128 + number)
        self.signal, self.step, self.saved = number, step, saved

    def __str__(self) -> str:
        if not self.step:
            return f"Stopped by {self.signal.name} in the first step. The same command starts again."
        checkpoint = "with a checkpoint" if self.saved else "and its checkpoint could not be written"
        return f"Stopped by {self.signal.name} after step {self.step}, {checkpoint}. The same command goes on."


class SignalFlags(Callback):
    """A callback that sets a synced flag for each signal, so that all ranks know of it by the end of the step."""

    def __init__(self, flags: SyncedFlags) -> None:
        self._flags = flags
        self._mask: set[int | signal.Signals] = set()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._flags.local.update({number.name: 0.0 for number in SIGNALS})
        self._install()

    def on_sanity_check_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._install()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._install()  # Lightning has installed its own handlers in the meantime
        # The command blocks SIGUSR1 while it starts up. Unblocking it delivers a signal that is pending.
        self._mask = set(signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGUSR1}))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, self._mask)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, self._mask)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":  # there is nothing to save
            set_handler(signal.SIGTERM, signal.SIG_DFL)

    on_test_start = on_validation_start

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Sets the flags during work outside Lightning's loops."""
        with handlers_kept():
            self._install()
            mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGUSR1})
            try:
                yield
            finally:
                signal.pthread_sigmask(signal.SIG_BLOCK, mask)

    def _install(self) -> None:
        def set_flag(number: int, _: object) -> None:
            name = signal.Signals(number).name
            # Python calls this only once for all the Ctrl-Cs that arrive during one collective.
            if number == signal.SIGINT and (self._flags.local[name] or interrupted_twice.is_set()):
                raise KeyboardInterrupt  # the second Ctrl-C does not wait
            self._flags.local[name] = 1.0

        for number in SIGNALS:
            set_handler(number, set_flag)


def set_handler(number: signal.Signals, handler: Callable[..., object] | int) -> None:
    """Sets a signal's handler. Outside the main thread, where Python does not allow that, it does nothing."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)


def agreed_signal(flag_sums: dict[str, float]) -> signal.Signals | None:
    """Returns the signal that ends the run, given the flags summed over all ranks, or `None` if none has arrived."""
    return next((number for number in SIGNALS if flag_sums.get(number.name)), None)


def requeue() -> None:
    """Puts the current SLURM job back in the queue. Outside SLURM it does nothing."""
    job = os.environ.get("SLURM_JOB_ID")
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # one element's own id also names the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if job:
        try:
            subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
        except (OSError, subprocess.SubprocessError) as error:
            rank_zero_warn(f"Job {job} could not be requeued ({error}). Submit it again to resume.")


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Restores the signal handlers on exit.

    Lightning restores only some handlers, and mistakes those of `SignalFlags` for the original ones.
    """
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:  # `None` stands for a handler that was not installed from Python
                set_handler(number, handler)
