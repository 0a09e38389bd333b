"""What W&B gets beyond the scalars: the config, other x axes, the spectrum, pictures and the best weights."""

import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import WandbLogger

from ..training.files import atomic_write, read_text
from ..training.record import config_of
from .folder import RunFolder
from .guard import GuardedLogger

_AXES = {"by_samples": "progress/samples", "by_time": "progress/seconds"}


def wandb_run_id(folder: RunFolder) -> str:
    """The same at every start of one run folder."""
    if folder.wandb_id.exists():
        return read_text(folder.wandb_id).strip()
    return os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)


class Dashboard(Callback):
    """Add it on the first worker only. It makes no collective call."""

    def __init__(self, logger: GuardedLogger, folder: RunFolder) -> None:
        self._logger, self._folder = logger, folder
        self._started = False

    def _with_run(self, action: Callable[[Any, Any], object]) -> None:
        if self._started and isinstance(self._logger.inner, WandbLogger):
            with self._logger.guard():
                import wandb  # slow to import, and most runs do without

                action(wandb, self._logger.inner.experiment)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._started = True

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        def start(_: Any, run: Any) -> None:
            with atomic_write(self._folder.wandb_id) as file:
                file.write(f"{run.id}\n".encode())
            run.config.update(config_of(pl_module) or {}, allow_val_change=True)
            for group, axis in _AXES.items():
                run.define_metric(f"{group}/*", step_metric=axis)

        self._with_run(start)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        def log(wandb: Any, run: Any) -> None:
            row = pl_module.run_record.progress() | {"trainer/global_step": trainer.global_step}
            for name in pl_module.run_record.results.keys() & {"val/upper_loss", "val/accuracy"}:
                row |= {f"{group}/{name.replace('/', '_')}": pl_module.run_record.results[name] for group in _AXES}
            if (eigenvalues := pl_module.run_record.diagnostics.eigenvalues) is not None:
                row["projection/eigenvalues"] = wandb.Histogram(eigenvalues.flatten().tolist(), num_bins=32)
            run.log(row)

        if not trainer.sanity_checking:
            self._with_run(log)

    def publish(self, step: int, results: dict[str, float], files: Sequence[Path], artifact: bool) -> None:
        def log(wandb: Any, run: Any) -> None:
            pictures = {f"media/{file.stem}": wandb.Image(str(file)) for file in files if file.suffix == ".png"}
            run.log(pictures | {"trainer/global_step": step})
            run.summary.update(results)
            if artifact:
                run.log_artifact(str(self._folder.best), name=f"model-{run.id}", type="model", aliases=["best"])

        self._with_run(log)

    def close(self, status: int, *, preempted: bool = False) -> None:
        if preempted:
            self._with_run(lambda _, run: run.mark_preempting())
        self._with_run(lambda _, run: run.finish(exit_code=status))
