"""Progress lines for a job's log file, where a progress bar cannot be shown."""

import sys
import time
from datetime import timedelta

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.utilities import rank_zero_info
from tqdm import tqdm

from ...engine.state.run_state import RunState
from ...training.lightning_patches import callbacks_of
from ...training.progress import Budget

# A line is printed before the validation of its step, so the validation metrics are from an earlier step.
_LABELS = {
    "train/upper_loss": "train/upper_loss",
    "train/plain_loss": "train/plain_loss",
    "val/upper_loss": "earlier val/upper_loss",
    "val/accuracy": "earlier val/accuracy",
}


class ProgressLines(Callback):
    """A callback that prints the step, the main metrics and the time left, at most once in so many `minutes`."""

    def __init__(self, state: RunState, minutes: float) -> None:
        self._state, self._seconds = state, 60 * minutes
        self._first: tuple[float, float] | None = None  # the time and the progress after this fit's first step
        self._printed_at = 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        now, metrics = time.monotonic(), self._state.metrics
        if self._first is not None and now - self._printed_at < self._seconds:
            return
        done = Budget(trainer).progress(trainer.global_step, self._state)
        values = metrics.results | metrics.diagnostics.latest
        self._first, self._printed_at = self._first or (now, done), now
        line = f"Step {trainer.global_step}" + (f" of {trainer.max_steps}" if trainer.max_steps > 0 else "")
        line += "".join(f", {label} {values[name]:.4g}" for name, label in _LABELS.items() if name in values)
        began, initial = self._first
        if done > initial:
            left = tqdm.format_meter(min(done, 1), 1, now - began, initial=initial, bar_format="{remaining_s:.0f}")
            line += f", about {timedelta(seconds=int(left))} left"
        rank_zero_info(line)


def show_progress(trainer: Trainer, state: RunState, minutes: float) -> None:
    """Adds progress lines, unless the Trainer has a progress bar and prints to a terminal or a notebook.

    Where the output is a file or a pipe, the lines replace Lightning's own bar.
    """
    bar = trainer.progress_bar_callback
    if bar is not None and (sys.stdout.isatty() or "ipykernel" in sys.modules):
        return
    if bar is not None and type(bar) in (RichProgressBar, TQDMProgressBar):
        callbacks_of(trainer).remove(bar)
    callbacks_of(trainer).insert(0, ProgressLines(state, minutes))
