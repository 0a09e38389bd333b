"""Lightning's plugins that read sharded checkpoints, and write files that are whole or absent."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..storage.checkpoint_format import CheckpointDict
from ..storage.checkpoints import read_checkpoint
from ..storage.files import atomic_write


class CheckpointIO(TorchCheckpointIO):
    """Also reads the folder of a sharded run."""

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> CheckpointDict:
        return read_checkpoint(path) if os.path.isdir(path) else super().load_checkpoint(path, *arguments, **options)


class AtomicCheckpointIO(CheckpointIO):
    """Holds a failed write in `error`. Raised on one worker, it would leave the others in a barrier."""

    def __init__(self) -> None:
        super().__init__()
        self.error: str | None = None

    def save_checkpoint(self, checkpoint: CheckpointDict, path: Any, storage_options: Any = None) -> None:
        if storage_options is None:  # another callback's checkpoint
            return super().save_checkpoint(checkpoint, path)
        self.error = None
        try:
            with atomic_write(Path(path), over_folder=True, **storage_options) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk
            self.error = str(error.__context__ or error)
