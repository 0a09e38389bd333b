"""Lightning's plugin for checkpoints that are more than one file."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..storage.checkpoint_format import CheckpointDict
from ..storage.checkpoints import read_checkpoint, with_frozen


class Recipient(NamedTuple):
    """As the `storage_options` of `Trainer.save_checkpoint`, it gets the checkpoint, and nothing is written."""

    take: Callable[[CheckpointDict], object]


class CheckpointIO(TorchCheckpointIO):
    """Also reads the folder of a sharded run, and frozen weights that are stored apart."""

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> CheckpointDict:
        if os.path.isdir(path):
            return read_checkpoint(path)
        return with_frozen(super().load_checkpoint(path, *arguments, **options), path, read_checkpoint)

    def save_checkpoint(self, checkpoint: CheckpointDict, path: Any, storage_options: Any = None) -> None:
        if isinstance(storage_options, Recipient):
            storage_options.take(checkpoint)
        else:
            super().save_checkpoint(checkpoint, path, storage_options)
