"""Saving a Trainer's checkpoints in the background, so that every rank learns whether each write succeeded."""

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
from ...training.lightning_patches import timeout_of
from ...training.requirements import wants_shards
from ..folder import RunFolder
from .writer import CheckpointWriter, FrozenWeights, WriteRequest, bytes_in, snapshot

BACKGROUND_BYTES = 2**25  # training waits for the write of a smaller checkpoint


class Saver:
    """A saver that collects a checkpoint from the Trainer and hands it to a `CheckpointWriter`.

    `save` and `wait` are collective calls, which all ranks must make together.

    Attributes:
        last_is_whole: Whether `last.ckpt` is undamaged, and so worth keeping as `previous.ckpt`.
        saved_step: The step of the latest `last.ckpt` that is known to be on disk.
        seconds: The longest time that a save has taken, from its start to the end of the write.
        listeners: Functions that are called with the path of `last.ckpt` each time it has been written.
    """

    def __init__(self, trainer: Trainer, folder: RunFolder, state: RunState) -> None:
        self._trainer, self._folder, self._state = trainer, folder, state
        self._writer = CheckpointWriter(sharded=wants_shards(trainer), timeout=timeout_of(trainer.strategy))
        self._pending: list[tuple[Path, int, float]] = []  # the path, the step and the seconds that training stalled
        self.last_is_whole, self.saved_step, self.seconds = True, -1, 0.0
        self.listeners: list[Callable[[Path], None]] = []

    @cached_property
    def frozen(self) -> FrozenWeights:
        trainer = self._trainer
        return FrozenWeights(trainer.lightning_module, trainer.world_size if wants_shards(trainer) else 1)

    @property
    def is_writing(self) -> bool:
        """Returns whether `wait` has yet to collect the result of a write."""
        return bool(self._pending)

    def is_idle(self) -> bool:
        """Returns whether this rank has finished its writes. It makes no collective call."""
        return self._writer.is_idle()

    def save(
        self,
        path: Path,
        snapshots: list[dict[str, Any]],
        weights: dict[str, Any] | None = None,
        *,
        required: bool = False,
    ) -> None:
        """Starts to write the full training state, or only the given `weights`.

        Args:
            path: The checkpoint's path.
            snapshots: The snapshots of weights that the state holds. Nothing modifies them, so they are not copied.
            weights: One of the snapshots, to be saved in place of the full state.
            required: Whether to wait for the write, and to raise an error if it fails.
        """
        # Copies would pile up in memory if saves to one path came faster than they are written.
        if required or any(path == pending for pending, *_ in self._pending):
            self.wait()
        began, trainer, frozen, checkpoints = time.monotonic(), self._trainer, self.frozen, list[CheckpointDict]()
        for stored_weights in snapshots:  # a resumed run's snapshots have their own copies of the frozen weights
            stored_weights |= frozen.unchanged_in(stored_weights)
        module, recipient = trainer.lightning_module, Recipient(checkpoints.append)
        with module.register_state_dict_post_hook(lambda _, state_dict, *__: state_dict.update(weights or {})):
            trainer.save_checkpoint(path, weights_only=weights is not None, storage_options=recipient)
        blocking = required
        if checkpoints:  # only on the ranks that write
            blocking = self._submit(path, checkpoints.pop(), snapshots, blocking=required)
        self._pending.append((path, trainer.global_step, time.monotonic() - began))
        if trainer.strategy.broadcast(blocking):
            self.wait(required=required)

    def _submit(
        self, path: Path, checkpoint: CheckpointDict, snapshots: list[dict[str, Any]], *, blocking: bool
    ) -> bool:
        """Hands the checkpoint to the writer, and returns whether training must wait for the write."""
        frozen, folder, frozen_file = self.frozen, self._folder, None
        if frozen.copies:
            checkpoint["state_dict"].update(frozen.unchanged_in(checkpoint["state_dict"]))
            checkpoint = without_frozen(checkpoint, frozen.copies, frozen.file_name)
            content = {KEY: {"format": FORMAT, "config": None}, "state_dict": frozen.copies}
            frozen_file = folder.path / frozen.file_name, content
        blocking = blocking or (bytes_in(checkpoint) < BACKGROUND_BYTES and not self._pending)
        if not blocking:  # a solver never modifies a state that it has returned, so that state needs no copy
            checkpoint = snapshot(checkpoint, immutable=[snapshots, vars(self._state.solver)])
        keep_as = folder.previous if path == folder.last and self.last_is_whole else None
        self._writer.submit(WriteRequest(path, checkpoint, keep_as, frozen_file))
        return blocking

    def wait(self, *, required: bool = False) -> None:
        """Waits for the pending writes. A failed write gives a warning, or an error if it is `required`."""
        if not self._pending:
            return
        pending, self._pending = self._pending, []
        results, stall_seconds = self._trainer.strategy.broadcast(
            (self._writer.results(), sum(seconds for *_, seconds in pending))
        )
        self.seconds = max(self.seconds, stall_seconds + sum(result.seconds for result in results))
        for (path, step, _), (error, _) in zip(pending, results, strict=True):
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
        """Shuts the writer down. It makes no collective call."""
        self._writer.close()
