"""Checkpoint files that are whole or absent, and are verified when read."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..core.errors import BilevelError
from .checkpoint_format import own_entry
from .files import atomic_write


class DamagedCheckpointError(BilevelError):
    """The file is there, and is not what was written."""


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint of this package, on the CPU. It runs no code from the file."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise BilevelError(f"There is no checkpoint {path}. Give a run folder's `best.ckpt` or `last.ckpt`.")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not look at the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise BilevelError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    except Exception as error:  # damage shows as any error of zipfile, zlib or pickle
        cause = str(error).partition("\n")[0][:100]
        raise DamagedCheckpointError(
            f"{path} is damaged, or is no checkpoint ({cause}). Use another of the run's checkpoints."
        ) from None
    own_entry(checkpoint, str(path))
    return checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    """Holds a failed write in `error`. Raised on one worker, it would leave the others in a barrier."""

    def __init__(self) -> None:
        super().__init__()
        self.error: str | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if storage_options is None:  # another callback's checkpoint
            return super().save_checkpoint(checkpoint, path)
        self.error = None
        try:
            with atomic_write(Path(path), **storage_options) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk
            self.error = str(error.__context__ or error)
