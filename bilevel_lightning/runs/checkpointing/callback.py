"""The callback that decides when a run saves a checkpoint, and tracks the best weights."""

import math
import time
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from torch import nn

from ...core.errors import BilevelError
from ...engine.state.run_state import RunState
from ...parallel.sharding.local_shards import sharded_like
from ...storage.checkpoint_format import CheckpointDict
from ...training.checkpointing import CheckpointIO
from ...training.module import SolverModule
from ...training.record import config_of
from ...training.strategy import Sharded
from ..folder import RunFolder
from ..monitoring import TRAINING_GROUPS, resolve_monitor
from ..preemption.signals import Preempted, agreed_signal
from .saver import Saver

STATE_KEY = "Keeper"
"""The key of the callback's state in every stored checkpoint, so it must not change."""


class RunCheckpoint(Checkpoint):
    """A callback that saves after each validation, on a timer and at a signal, always between two steps.

    The best weights are part of the callback's state, so `last.ckpt` alone is enough to resume.

    Attributes:
        best: The score, step, validation results and weights of the best validation so far.
        budget: The limits of the fit. They tell a later call whether it has a larger budget.
        resumes: Whether the fit starts from a checkpoint.
    """

    def __init__(
        self, folder: RunFolder, state: RunState, saver: Saver, monitor: str | None, mode: str | None, minutes: float
    ) -> None:
        self._state, self._flags, self.saver = state, state.flags, saver
        self.folder, self.monitor, self.mode, self.minutes = folder, monitor, mode, minutes
        self.best: dict[str, Any] | None = None
        self.validated_after_start = False  # whether a validation has run after step 0
        self.initial_weights: dict[str, Any] | None = None  # the weights of step 0, if they were pretrained
        self.budget: dict[str, float | None] = {}
        self.resumes = False
        self._validated_weights: dict[str, Any] | None = None
        self._first_step, self._saved_at = 0, time.monotonic()
        self._save_deferred = self._initial_weights_written = False
        self._sharded_module: nn.Module | None = None  # set if the checkpoint is loaded after the fit has started

    @property
    def state_key(self) -> str:
        return STATE_KEY

    def state_dict(self) -> dict[str, Any]:
        return {
            "best": self.best,
            "budget": self.budget,
            "validated_later": self.validated_after_start,
            "start": self.initial_weights,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.validated_after_start = state_dict["best"], state_dict.get("validated_later", True)
        if self.best is not None and self.monitor in self.best["results"]:  # `mode` may have changed since
            self.best["score"] = self.score(self.best["results"])
        if self.best is not None and self._sharded_module is not None:  # the weights may come from an unsharded run
            self.best["weights"] |= sharded_like(self.best["weights"], self._sharded_module.state_dict())
        self.initial_weights = state_dict.get("start")
        if self.initial_weights is not None and self._sharded_module is not None:
            self.initial_weights |= sharded_like(self.initial_weights, self._sharded_module.state_dict())

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = CheckpointIO()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.resumes and trainer.strategy.restore_checkpoint_after_setup:
            self._sharded_module = pl_module
        else:
            self._open_folder(trainer, pl_module)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: CheckpointDict) -> None:
        if self._sharded_module is not None:
            self._open_folder(trainer, pl_module)

    def _open_folder(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Prepares the run folder for writing.

        This must wait until every rank has read the folder and the checkpoint has passed its checks.
        """
        self._saved_at = time.monotonic()
        self.saver.last_is_whole &= not (isinstance(trainer.strategy, Sharded) and trainer.strategy.fell_back)
        self._flags.local.update(save=0.0, writing=0.0)
        if trainer.is_global_zero:
            try:
                self.folder.reopen()
                if (config := config_of(pl_module)) is not None and config != self.folder.read_config():
                    self.folder.write_config(config)
            except OSError as error:
                raise BilevelError(f"{self.folder.path} cannot be written: {error}. Make room there.") from None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, SolverModule)
        self._first_step = trainer.global_step
        if pl_module.starts_trained and not self.resumes:
            self.initial_weights = self.best["weights"] if self.best else self.snapshot_weights(pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        self._flags.local["save"] = float(time.monotonic() - self._saved_at >= 60 * self.minutes)
        self._flags.local["writing"] = float(not self.saver.is_idle())

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if not self._flags.reduced["writing"]:
            self.saver.wait()
        if self._flags.reduced["save"] or agreed_signal(self._flags.reduced):
            # A run that resumed from just before a validation would skip it, so the save is deferred until after it.
            self._save_deferred = not self._save_deferred and _validates_next(trainer, batch_idx)
            if not self._save_deferred:
                self._save_or_preempt(trainer.global_step)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # A weight-averaging callback swaps its averaged weights out again before `on_validation_end`.
        lengths = trainer.num_val_batches
        is_last_batch = (dataloader_idx + 1, batch_idx + 1) == (len(lengths), lengths[-1])
        if trainer.state.fn == "fit" and not trainer.sanity_checking and is_last_batch:
            self._validated_weights = self.snapshot_weights(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            return
        if trainer.sanity_checking:
            self._score_initial_weights(pl_module)
            return
        self._save_deferred, self.validated_after_start = False, True
        score, best = self.score(self._state.metrics.results), self.best
        # Trained weights win a tie with the initial weights.
        if not math.isnan(score) and (
            best is None or score > best["score"] or (score, 0) == (best["score"], best["step"])
        ):
            del best
            self.set_best(pl_module, score)
            self.write(self.folder.best)
        elif self.best is not None and self.best["step"] == 0 and not self._initial_weights_written:
            self._initial_weights_written = True
            self.write(self.folder.best)
        self._validated_weights = None
        self._save_or_preempt(trainer.global_step)

    def _score_initial_weights(self, module: nn.Module) -> None:
        """Records the validation of step 0 as the best so far, unless the run resumes."""
        results = self._state.metrics.results
        if self.resumes or not self.can_score(results):
            return
        if not math.isnan(score := self.score(results)):
            self.set_best(module, score)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.saver.wait()
        if self.saver.saved_step != trainer.global_step:
            self.write(self.folder.last, required=True)

    def set_best(self, module: nn.Module, score: float) -> None:
        """Records the weights that were just validated, or else the module's current ones, as the best."""
        self.best = None  # frees the previous snapshot before the next one is taken
        self.best = {
            "score": score,
            "step": self._state.solver.step,
            "results": {k: v for k, v in self._state.metrics.results.items() if not k.startswith(TRAINING_GROUPS)},
            "weights": self._validated_weights or self.snapshot_weights(module),
        }

    def can_score(self, results: dict[str, float]) -> bool:
        """Returns whether the results have the monitored metric, which may be one that only training reports."""
        return (self.monitor or "val/upper_loss") in results

    def score(self, results: dict[str, float]) -> float:
        """Returns the monitored metric, with its sign chosen so that higher is better."""
        name, sign = resolve_monitor(results, self.monitor, self.mode, "run.monitor")
        return -sign * results[name]

    def _save_or_preempt(self, step: int) -> None:
        """Saves `last.ckpt`, and raises `Preempted` if any rank has received a signal."""
        if signal_number := agreed_signal(self._flags.reduced):
            raise Preempted(signal_number, step, self.save_now(step))
        self.write(self.folder.last)

    def save_now(self, step: int) -> bool:
        """Saves `last.ckpt` if needed, waits for it, and returns whether the state at `step` is on disk."""
        self.saver.wait()
        if step not in (self._first_step, self.saver.saved_step):
            self.write(self.folder.last)
            self.saver.wait()
        return step in (self._first_step, self.saver.saved_step)

    def save_after_next_step(self) -> None:
        self._saved_at = -math.inf

    def write(self, path: Path, *, required: bool = False) -> None:
        """Saves the full state to `last.ckpt`, or the best weights to any other path. All ranks must call it."""
        best, is_last = self.best and self.best["weights"], path == self.folder.last
        snapshots = [*filter(None, (best, self.initial_weights))]
        self.saver.save(path, snapshots, None if is_last else best, required=required)
        if is_last:
            self._saved_at = time.monotonic()

    def snapshot_weights(self, module: nn.Module) -> dict[str, Any]:
        """Returns a copy of the module's weights on the host."""
        return self.saver.frozen.snapshot_of(module)


def _validates_next(trainer: Trainer, batch_idx: int) -> bool:
    """Returns whether Lightning will validate right after this training batch."""
    if not trainer.enable_validation or not sum(trainer.num_val_batches):
        return False
    batches = trainer.global_step if trainer.check_val_every_n_epoch is None else batch_idx + 1
    return trainer.should_stop or bool(trainer.val_check_batch and batches % trainer.val_check_batch == 0)
