"""Numbers on their way to the loggers, the progress bar and the callbacks."""

import torch
from lightning import Trainer
from torch import Tensor

from ..engine.state.run_state import RunState


def report_in_fit(trainer: Trainer, state: RunState, metrics: dict[str, float]) -> None:
    """Past Lightning's `log`, which costs more than a small step, and would round the counts to float32."""
    metrics = metrics | state.counts()
    state.metrics.results.update(metrics)
    tensors = torch.tensor([*metrics.values()], dtype=torch.float64, device="cpu")
    trainer.callback_metrics.update(zip(metrics, tensors, strict=True))
    loss = "train/upper_loss" if "train/upper_loss" in metrics else "train/plain_loss"
    score = "val/accuracy" if "val/accuracy" in metrics else "val/upper_loss"
    shown = (loss, score, *state.metrics.notes.shown)
    trainer.progress_bar_metrics.update({name: metrics[name] for name in shown if name in metrics})
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=state.solver.step)


def is_log_due(trainer: Trainer) -> bool:
    step, interval = trainer.global_step, vars(trainer)["log_every_n_steps"]
    return step in (1, trainer.max_steps) or (interval > 0 and step % interval == 0)


def step_output(state: RunState) -> dict[str, Tensor]:
    """What callbacks get as a step's `outputs`."""
    latest = state.metrics.diagnostics.latest
    loss = latest.get("train/upper_loss", latest.get("train/plain_loss"))
    return {} if loss is None else {"loss": torch.tensor(loss, dtype=torch.float64, device="cpu")}
