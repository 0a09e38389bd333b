"""A line now and then for a job's log, where there is no progress bar."""

import sys
import time
from datetime import timedelta

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.utilities import rank_zero_info

from ...engine.state.run_state import RunState
from ...training.lightning_patches import callbacks_of
from ...training.progress import Budget

# A line comes before its own step's validation.
_SHOWN = {
    "train/upper_loss": "train/upper_loss",
    "train/plain_loss": "train/plain_loss",
    "val/upper_loss": "earlier val/upper_loss",
    "val/accuracy": "earlier val/accuracy",
}


class ProgressLines(Callback):
    def __init__(self, state: RunState, minutes: float) -> None:
        self._state, self._seconds = state, 60 * minutes
        self._first: tuple[float, float] | None = None  # the time and the progress after this start's first step
        self._said = 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        now, metrics = time.monotonic(), self._state.metrics
        if self._first is not None and now - self._said < self._seconds:
            return
        done = Budget(trainer).progress(trainer.global_step, self._state)
        figures = metrics.results | metrics.diagnostics.latest
        self._first, self._said = self._first or (now, done), now
        line = f"Step {trainer.global_step}" + (f" of {trainer.max_steps}" if trainer.max_steps > 0 else "")
        line += "".join(f", {words} {figures[name]:.4g}" for name, words in _SHOWN.items() if name in figures)
        if done > self._first[1]:
            left = (now - self._first[0]) * max(1 - done, 0) / (done - self._first[1])
            line += f", about {timedelta(seconds=round(left))} left"
        rank_zero_info(line)


def show_progress(trainer: Trainer, state: RunState, minutes: float) -> None:
    """Lines take the place of Lightning's bar where the output is a file or a pipe."""
    bar = trainer.progress_bar_callback
    if bar is not None and (sys.stdout.isatty() or "ipykernel" in sys.modules):
        return
    if bar is not None and type(bar) in (RichProgressBar, TQDMProgressBar):
        callbacks_of(trainer).remove(bar)
    callbacks_of(trainer).insert(0, ProgressLines(state, minutes))
