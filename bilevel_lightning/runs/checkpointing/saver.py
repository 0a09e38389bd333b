"""From a Trainer to checkpoints on the disk, with all workers knowing how each write ended."""

import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_warn

from ...core.errors import BilevelError
from ...engine.state.run_state import RunState
from ...storage.checkpoint_format import FORMAT, KEY, CheckpointDict
from ...storage.checkpoints import without_frozen
from ...training.checkpointing import Recipient
from ...training.requirements import wants_shards
from ..folder import RunFolder
from .writer import CheckpointWriter, FrozenWeights, WriteRequest, bytes_in, snapshot

BACKGROUND_BYTES = 2**25  # a smaller checkpoint is written before training goes on


class Saver:
    """All workers make every call together.

    Attributes:
        last_is_whole: Whether `last.ckpt` is worth keeping as `previous.ckpt`.
        saved_step: Of the latest `last.ckpt` that is known to be on the disk.
        seconds: The longest that one has taken, from its order on.
        listeners: Are told of each one.
    """

    def __init__(self, trainer: Trainer, folder: RunFolder, state: RunState) -> None:
        self._trainer, self._folder, self._state = trainer, folder, state
        self._writer = CheckpointWriter(sharded=wants_shards(trainer))
        self._ordered: list[tuple[Path, int, float]] = []  # with the step, and how long training was held up
        self.last_is_whole, self.saved_step, self.seconds = True, -1, 0.0
        self.listeners: list[Callable[[Path], None]] = []

    @cached_property
    def frozen(self) -> FrozenWeights:
        trainer = self._trainer
        return FrozenWeights(trainer.lightning_module, trainer.world_size if wants_shards(trainer) else 1)

    @property
    def is_writing(self) -> bool:
        """Whether a write's end is not known yet."""
        return bool(self._ordered)

    def is_idle(self) -> bool:
        """Whether `finish` would not wait on this worker. It needs no other."""
        return self._writer.is_idle()

    def order(
        self, path: Path, kept: list[dict[str, Any]], weights: dict[str, Any] | None = None, *, required: bool = False
    ) -> None:
        """Starts to write the whole state, or only these `weights`.

        Args:
            path: Of the checkpoint.
            kept: Snapshots of weights that the state holds. Nothing changes them, so they are not copied.
            weights: One of those.
            required: Waits for it, and ends the run if it fails.
        """
        if required or any(path == ordered for ordered, *_ in self._ordered):  # or copies would pile up in memory
            self.finish()
        began, trainer, frozen, taken = time.monotonic(), self._trainer, self.frozen, list[CheckpointDict]()
        for held in kept:  # those of a resumed run have copies of their own
            held |= frozen.among(held)
        with trainer.lightning_module.register_state_dict_post_hook(lambda _, found, *__: found.update(weights or {})):
            trainer.save_checkpoint(path, weights_only=weights is not None, storage_options=Recipient(taken.append))
        waits = required
        if taken:  # on the workers that write
            waits = self._submit(path, taken.pop(), kept, waits=required)
        self._ordered.append((path, trainer.global_step, time.monotonic() - began))
        if trainer.strategy.broadcast(waits):
            self.finish(required=required)

    def _submit(self, path: Path, checkpoint: CheckpointDict, kept: list[dict[str, Any]], *, waits: bool) -> bool:
        """Tells whether training must wait for the write."""
        frozen, folder, apart = self.frozen, self._folder, None
        if frozen.copies:
            checkpoint["state_dict"].update(frozen.among(checkpoint["state_dict"]))
            checkpoint = without_frozen(checkpoint, frozen.copies, frozen.file_name)
            content = {KEY: {"format": FORMAT, "config": None}, "state_dict": frozen.copies}
            apart = folder.path / frozen.file_name, content
        waits = waits or (bytes_in(checkpoint) < BACKGROUND_BYTES and not self._ordered)
        if not waits:  # a solver never alters a state that it has given out
            checkpoint = snapshot(checkpoint, settled=[kept, vars(self._state.solver)])
        keep_as = folder.previous if path == folder.last and self.last_is_whole else None
        self._writer.submit(WriteRequest(path, checkpoint, keep_as, apart))
        return waits

    def finish(self, *, required: bool = False) -> None:
        """Waits for the writes, and warns of one that has failed."""
        if not self._ordered:
            return
        ordered, self._ordered = self._ordered, []
        outcomes, held_up = self._trainer.strategy.broadcast(
            (self._writer.outcomes(), sum(last for *_, last in ordered))
        )
        self.seconds = max(self.seconds, held_up + sum(outcome.seconds for outcome in outcomes))
        for (path, step, _), (error, _) in zip(ordered, outcomes, strict=True):
            if error is not None:
                message = f"{path} could not be written ({error}). The last good checkpoint is kept. Make room there"
                if required:
                    raise BilevelError(f"{message}, and run the same command again.")
                rank_zero_warn(f"{message}; training goes on.")
            elif path == self._folder.last:
                self.saved_step, self.last_is_whole = step, True
                for listener in self.listeners:
                    listener(path)

    def close(self) -> None:
        """It needs no other worker."""
        self._writer.close()
