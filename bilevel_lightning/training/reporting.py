"""Numbers on their way to the loggers, the progress bar and the callbacks."""

from typing import TYPE_CHECKING

import torch

from ..runtime.randomness import host_defaults

if TYPE_CHECKING:
    from .module import SolverModule


def report(module: "SolverModule", metrics: dict[str, float]) -> None:
    trainer, record = module.trainer, module.run_record
    if trainer.sanity_checking:
        return
    if trainer.state.fn != "fit":  # only what goes through `log` is returned by `validate` and `test`
        record.results.update(metrics)
        with host_defaults(torch.get_default_dtype()):
            module.log_dict(metrics, batch_size=1, sync_dist=trainer.world_size > 1)
        return
    # `log` costs more than a small step, and would round the counts to float32.
    metrics = metrics | record.progress()
    record.results.update(metrics)
    tensors = torch.tensor([*metrics.values()], dtype=torch.float64, device="cpu")
    trainer.callback_metrics.update(zip(metrics, tensors, strict=True))
    loss = "train/upper_loss" if "train/upper_loss" in metrics else "train/plain_loss"
    shown = (loss, "val/accuracy" if "val/accuracy" in metrics else "val/upper_loss")
    trainer.progress_bar_metrics.update(
        {name: metrics[name] for name in (*shown, *record.notes.shown) if name in metrics}
    )
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=record.solver_state.step)


def report_notes(module: "SolverModule", part: str) -> None:
    """A name that training does not use is reported as it stands too, for callbacks that monitor it."""
    notes = module.run_record.notes
    if means := notes.means(module.trainer.world_size):
        named = {f"{part}/{name}": mean for name, mean in means.items() if not name.startswith(f"{part}/")}
        report(module, {name: mean for name, mean in means.items() if name not in notes.in_training} | named)
