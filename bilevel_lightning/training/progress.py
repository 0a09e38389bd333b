"""The progress of a fit: how much of its budget is spent, and what it reports to loggers, bars and callbacks."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from torch import Tensor
from tqdm import tqdm

from ..core.micro_batches import source_name
from ..core.unrolling.reverse_pass import spacing_for
from ..data.batches import StepBatch
from ..engine.state.run_state import RunState
from ..engine.variables import trainable
from ..runtime.progress import progress_bar
from .lightning_patches import callbacks_of, timer_seconds


class Budget:
    """The bounds of a fit in steps and in time, and how much of them is spent."""

    def __init__(self, trainer: Trainer) -> None:
        self._timer = next((callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)), None)
        total = trainer.estimated_stepping_batches
        self._steps = total if total > 0 else float("inf")

    def progress(self, step: int, state: RunState) -> float:
        """Returns the largest fraction that is spent of any bound. It is the same on every worker."""
        return max(step / self._steps, state.flags.reduced.get("time", 0.0), state.spent)

    def steps_at_most(self) -> float:
        """Returns an estimate of the most steps that the fit can take.

        A bound on time counts as 20 steps a second. No clock is read, so every run gets the same number.
        """
        seconds = self._timer and timer_seconds(self._timer)
        return min(self._steps, 20 * seconds if seconds else float("inf"))

    def time_spent(self) -> float:
        """Returns the fraction of `max_time` that is spent, by this worker's clock."""
        remaining = self._timer.time_remaining() if self._timer else None
        if self._timer is None or remaining is None:
            return 0.0
        elapsed = self._timer.time_elapsed()
        return elapsed / max(elapsed + remaining, 1e-9)


def budget_of(trainer: Trainer) -> dict[str, float | None]:
    """Returns the bounds of a fit as plain numbers."""
    timers = [callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)]
    seconds = timer_seconds(timers[0]) if timers else None
    return {"max_steps": trainer.max_steps, "max_epochs": trainer.max_epochs, "max_time": seconds}


def report_in_fit(trainer: Trainer, state: RunState, metrics: dict[str, float]) -> None:
    """Sends metrics to the callbacks, the progress bar and the loggers.

    It bypasses Lightning's `log`, which costs more than a small step and would round the counts to float32.
    """
    metrics = metrics | state.counts()
    state.metrics.results.update(metrics)
    tensors = torch.tensor([*metrics.values()], dtype=torch.float64, device="cpu")
    trainer.callback_metrics.update(zip(metrics, tensors, strict=True))
    loss = "train/upper_loss" if "train/upper_loss" in metrics else "train/plain_loss"
    score = "val/accuracy" if "val/accuracy" in metrics else "val/upper_loss"
    shown = (loss, score, *state.metrics.loss_logger.shown)
    trainer.progress_bar_metrics.update({name: metrics[name] for name in shown if name in metrics})
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=state.solver.step)


def is_log_due(trainer: Trainer) -> bool:
    """Returns whether to log the step that has just ended. The first and the last one are always logged."""
    step, interval = trainer.global_step, vars(trainer)["log_every_n_steps"]
    return step in (1, trainer.max_steps) or (interval > 0 and step % interval == 0)


def step_output(state: RunState) -> dict[str, Tensor]:
    """Returns what callbacks get as a step's `outputs`."""
    latest = state.metrics.diagnostics.latest
    loss = latest.get("train/upper_loss", latest.get("train/plain_loss"))
    return {} if loss is None else {"loss": torch.tensor(loss, dtype=torch.float64, device="cpu")}


class PassProgress(Callback):
    """A progress bar for one long step, on rank 0. It counts passes over micro-batches, whose total it estimates.

    Args:
        seconds: The time between two lines of progress in a log file.
        description: The label of the bar.
    """

    def __init__(self, seconds: float, description: str = "This step") -> None:
        self._seconds, self._description = seconds, description
        self._bar: tqdm | None = None
        self._in_pass = False

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: object, batch_idx: int) -> None:
        if not isinstance(batch, StepBatch) or not trainer.is_global_zero:
            return
        solver, micro_batches = pl_module.solver, {"lower": 0, "upper": 0, "plain": 0}
        for name, rank_batch in batch.shares.items():
            micro_batches[source_name(name)] += rank_batch.most_parts
        steps, rank = solver.lower_steps, solver.projection.rank or 1
        lower_passes: float = 1 + rank * (micro_batches["lower"] > 1)
        if solver.unrolls:  # Each step is taken, recomputed unless it is among the last ones, and differentiated.
            size = sum(weight.nbytes for weight in trainable(pl_module.lower))
            lower_passes = 3 - spacing_for(steps, size).kept / steps
        total = round(lower_passes * micro_batches["lower"]) + micro_batches["upper"] + micro_batches["plain"]
        self._bar, self._in_pass = progress_bar(self._description, total, interval=self._seconds), False
        batch.watch(self._before_pass)

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self._close()

    def on_exception(self, *_: object, **__: object) -> None:
        self._close()

    def _before_pass(self) -> None:
        if self._bar is not None and self._in_pass:
            self._bar.update()
        self._in_pass = True

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
