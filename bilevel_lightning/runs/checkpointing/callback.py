"""When checkpoints are written, and which weights are the best."""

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
from ...training.record import config_of
from ..folder import RunFolder
from ..monitoring import TRAINING_GROUPS, monitored
from ..preemption.signals import Preempted, agreed_signal
from .saver import Saver

STATE_KEY = "Keeper"
"""The key of the callback's state in every stored checkpoint, so it must not change."""


class RunCheckpoint(Checkpoint):
    """Saves after each validation, on a timer and at a signal: always between two steps.

    The best weights are part of its state, so that `last.ckpt` alone is enough to go on.
    """

    def __init__(
        self, folder: RunFolder, state: RunState, saver: Saver, monitor: str | None, mode: str | None, minutes: float
    ) -> None:
        self._state, self._ballot, self.saver = state, state.ballot, saver
        self.folder, self.monitor, self.mode, self.minutes = folder, monitor, mode, minutes
        self.best: dict[str, Any] | None = None
        self.validated_later = False  # than step 0
        self.start: dict[str, Any] | None = None  # the weights of step 0, if they were pretrained
        self.budget: dict[str, float | None] = {}
        self.resumes = False
        self._validated: dict[str, Any] | None = None
        self._first_step, self._saved_at = 0, time.monotonic()
        self._waited = self._start_is_written = False
        self._sharded: Any = None  # the module, when its checkpoint is loaded after the fit has started

    @property
    def state_key(self) -> str:
        return STATE_KEY

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "budget": self.budget, "validated_later": self.validated_later, "start": self.start}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.validated_later = state_dict["best"], state_dict.get("validated_later", True)
        if self.best is not None and self.monitor in self.best["results"]:  # by today's direction
            self.best["score"] = self.score(self.best["results"])
        if self.best is not None and self._sharded is not None:  # they may come from a run without shards
            self.best["weights"] |= sharded_like(self.best["weights"], self._sharded.state_dict())
        self.start = state_dict.get("start")
        if self.start is not None and self._sharded is not None:
            self.start |= sharded_like(self.start, self._sharded.state_dict())

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = CheckpointIO()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.resumes and trainer.strategy.restore_checkpoint_after_setup:
            self._sharded = pl_module
        else:
            self._begin(trainer, pl_module)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: CheckpointDict) -> None:
        if self._sharded is not None:
            self._begin(trainer, pl_module)

    def _begin(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Not earlier: by now every worker has read the folder, and the checkpoint has passed its checks."""
        self._saved_at = time.monotonic()
        self.saver.last_is_whole &= not getattr(trainer.strategy, "fell_back", False)
        self._ballot.votes.update(save=0.0, writing=0.0)
        if trainer.is_global_zero:
            try:
                self.folder.reopen()
                if (config := config_of(pl_module)) is not None and config != self.folder.read_config():
                    self.folder.write_config(config)
            except OSError as error:
                raise BilevelError(f"{self.folder.path} cannot be written: {error}. Make room there.") from None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._first_step = trainer.global_step
        if pl_module.starts_trained and not self.resumes:
            self.start = self.best["weights"] if self.best else self.weights_of(pl_module)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        self._ballot.votes["save"] = float(time.monotonic() - self._saved_at >= 60 * self.minutes)
        self._ballot.votes["writing"] = float(not self.saver.is_idle())

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if not self._ballot.tally["writing"]:
            self.saver.finish()
        if self._ballot.tally["save"] or agreed_signal(self._ballot.tally):
            # A checkpoint from just before a validation would skip it on resuming.
            self._waited = not self._waited and _validates_next(trainer, batch_idx)
            if not self._waited:
                self._save_and_obey(trainer)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # A callback that averages the weights has put its own in, and takes them out before the validation ends.
        ends = (dataloader_idx + 1, batch_idx + 1) == (len(trainer.num_val_batches), trainer.num_val_batches[-1])
        if trainer.state.fn == "fit" and not trainer.sanity_checking and ends:
            self._validated = self.weights_of(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            return
        if trainer.sanity_checking:
            self._keep_start(pl_module)
            return
        self._waited, self.validated_later = False, True
        score, best = self.score(self._state.metrics.results), self.best
        # Trained weights win a tie with the start.
        if not math.isnan(score) and (
            best is None or score > best["score"] or (score, 0) == (best["score"], best["step"])
        ):
            del best
            self.remember(pl_module, score)
            self.write(self.folder.best)
        elif self.best is not None and self.best["step"] == 0 and not self._start_is_written:
            self._start_is_written = True
            self.write(self.folder.best)
        self._validated = None
        self._save_and_obey(trainer)

    def _keep_start(self, module: nn.Module) -> None:
        """The monitored metric may be one that only training reports."""
        results = self._state.metrics.results
        if self.resumes or (self.monitor or "val/upper_loss") not in results:
            return
        if not math.isnan(score := self.score(results)):
            self.remember(module, score)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.saver.finish()
        if self.saver.saved_step != trainer.global_step:
            self.write(self.folder.last, required=True)

    def remember(self, module: nn.Module, score: float) -> None:
        self.best = None  # frees the former weights first
        self.best = {
            "score": score,
            "step": self._state.solver.step,
            "results": {k: v for k, v in self._state.metrics.results.items() if not k.startswith(TRAINING_GROUPS)},
            "weights": self._validated or self.weights_of(module),
        }

    def score(self, results: dict[str, float]) -> float:
        """Higher is better."""
        name, sign = monitored(results, self.monitor, self.mode, "run.monitor")
        return -sign * results[name]

    def _save_and_obey(self, trainer: Trainer) -> None:
        if number := agreed_signal(self._ballot.tally):
            raise Preempted(number, trainer.global_step, self.save_now(trainer))
        self.write(self.folder.last)

    def save_now(self, trainer: Trainer) -> bool:
        """Tells whether all steps that were taken are on the disk now."""
        self.saver.finish()
        if trainer.global_step not in (self._first_step, self.saver.saved_step):
            self.write(self.folder.last)
            self.saver.finish()
        return trainer.global_step in (self._first_step, self.saver.saved_step)

    def save_after_next_step(self) -> None:
        self._saved_at = -math.inf

    def write(self, path: Path, *, required: bool = False) -> None:
        """`last.ckpt` gets the whole state, and any other the best weights. All workers call this together."""
        best, last = self.best and self.best["weights"], path == self.folder.last
        self.saver.order(path, [*filter(None, (best, self.start))], None if last else best, required=required)
        if last:
            self._saved_at = time.monotonic()

    def weights_of(self, module: nn.Module) -> dict[str, Any]:
        """A copy on the host."""
        return self.saver.frozen.snapshot_of(module)


def _validates_next(trainer: Trainer, batch_idx: int) -> bool:
    if not trainer.enable_validation or not sum(trainer.num_val_batches):
        return False
    done = trainer.global_step if trainer.check_val_every_n_epoch is None else batch_idx + 1
    return trainer.should_stop or bool(trainer.val_check_batch and done % trainer.val_check_batch == 0)
