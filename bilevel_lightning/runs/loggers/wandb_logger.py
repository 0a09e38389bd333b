"""Logging to W&B beyond scalars: the config, further x axes, the Hessian's spectrum, images and checkpoints."""

import itertools
import os
import secrets
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_warn

from ...engine.state.run_state import RunState
from ...storage.checkpoints import frozen_file, open_checkpoint
from ...storage.files import atomic_write
from ...storage.text import read_text
from ...training.lightning_patches import log_model_setting
from ...training.record import config_of
from ..folder import RunFolder
from .guard import guard

_AXES = {"by_samples": "progress/samples", "by_time": "progress/seconds"}
_CURVES = ("val/upper_loss", "val/accuracy")


def wandb_run_id(folder: RunFolder) -> str:
    """Returns the id of the folder's W&B run, which stays the same when the run resumes."""
    if folder.wandb_id.exists():
        return read_text(folder.wandb_id).strip()
    return os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)


class WandbCallback(Callback):
    """A callback that logs what Lightning's `WandbLogger` does not.

    Add it on rank 0 only. It makes no collective call.
    """

    def __init__(self, logger: WandbLogger, folder: RunFolder, state: RunState) -> None:
        self._logger, self._folder, self._state = logger, folder, state
        self._started = False

    def _with_run(self, action: Callable[[Any, Any], object]) -> None:
        """Calls `action` with the `wandb` module and the W&B run. An error only gives a warning."""
        if self._started:
            with guard(self._logger):
                import wandb  # slow to import, and most runs do not use it

                action(wandb, self._logger.experiment)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._started = True

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def start(_: Any, run: Any) -> None:
            with atomic_write(self._folder.wandb_id) as file:
                file.write(f"{run.id}\n".encode())
            run.config.update(config_of(pl_module) or {}, allow_val_change=True)
            # The names must be exact, since Lightning has defined "*" and W&B takes any pattern that matches.
            for (group, axis), name in itertools.product(_AXES.items(), _CURVES):
                run.define_metric(f"{group}/{name.replace('/', '_')}", step_metric=axis)

        self._with_run(start)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def log(wandb: Any, run: Any) -> None:
            row = self._state.counts() | {"trainer/global_step": trainer.global_step}
            for name in self._state.metrics.results.keys() & set(_CURVES):
                row |= {f"{group}/{name.replace('/', '_')}": self._state.metrics.results[name] for group in _AXES}
            if (eigenvalues := self._state.metrics.diagnostics.eigenvalues) is not None:
                row["projection/eigenvalues"] = wandb.Histogram(eigenvalues.flatten().tolist(), num_bins=32)
            run.log(row)

        if not trainer.sanity_checking:
            self._with_run(log)

    def saved(self, path: Path) -> None:
        """Uploads the checkpoint if `log_model` is "all", as Lightning does only for a `ModelCheckpoint`."""
        if log_model_setting(self._logger) == "all":
            self._with_run(lambda wandb, run: run.log_artifact(_artifact(wandb, run, path)))

    def publish(self, step: int, results: dict[str, float], files: Sequence[Path], artifact: bool) -> None:
        """Logs a finished run's images, tables and results, and `best.ckpt` if an artifact was asked for."""

        def log(wandb: Any, run: Any) -> None:
            pictures = {f"media/{file.stem}": wandb.Image(str(file)) for file in files if file.suffix == ".png"}
            tables = {
                f"tables/{title}": wandb.Table(list(records[0]), [list(record.values()) for record in records])
                for title, records in self._folder.read_highlights().items()
                if records
            }
            run.log(pictures | tables | {"trainer/global_step": step})
            run.summary.update(results)
            if artifact or log_model_setting(self._logger):
                run.log_artifact(_artifact(wandb, run, self._folder.best), aliases=["best"])

        self._with_run(log)

    def close(self, status: int, seconds: float, *, preempted: bool = False) -> None:
        """Finishes the W&B run, and waits at most `seconds` for it.

        The timeout is enforced from another thread, since a client that hangs does not keep its own.
        """

        def finish() -> None:
            if preempted:
                self._with_run(lambda _, run: run.mark_preempting())
            self._with_run(lambda _, run: run.finish(exit_code=status))

        thread = threading.Thread(target=finish, daemon=True)
        thread.start()
        thread.join(seconds)
        if thread.is_alive():
            rank_zero_warn(
                f"W&B did not finish within {seconds:g} s. `wandb sync` sends the rest from {self._folder.path}."
            )


def _artifact(wandb: Any, run: Any, checkpoint: Path) -> Any:
    """Returns a W&B artifact of the checkpoint and of the frozen weights that it needs."""
    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    frozen = frozen_file(open_checkpoint(checkpoint, verify=False), checkpoint)
    for path, name in ((checkpoint, None), (frozen, frozen and frozen.name)):
        if path is not None:
            (artifact.add_dir if path.is_dir() else artifact.add_file)(str(path), name)
    return artifact
