"""The version of this package's entry in a checkpoint, and the integrity checks of a checkpoint file."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from ..core.errors import BilevelError

FORMAT = 2  # It differs from format 1 only in that frozen weights may be stored in another file.
KEY = "bilevel_lightning"

CheckpointDict = dict[str, Any]
ConfigDict = dict[str, Any]
"""The command's settings, as plain data."""


class DamagedCheckpointError(BilevelError):
    """The checkpoint exists, but is not what was written."""

    def __init__(self, path: object, cause: str) -> None:
        super().__init__(f"{path} is damaged, or is no checkpoint ({cause}). Use another of the run's checkpoints.")
        self.cause = cause


class CheckpointWriteError(BilevelError):
    """A sharded checkpoint could not be written. Every rank raises this error."""

    def __init__(self, path: object, cause: str) -> None:
        super().__init__(f"{path} could not be written ({cause}). Make room there.")
        self.cause = cause


def package_entry(checkpoint: object, name: str = "The checkpoint") -> dict[str, Any]:
    """Returns this package's entry in a checkpoint, in the current format. Errors call the checkpoint `name`."""
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        raise BilevelError(
            f"{name} was not written by bilevel-lightning. Give a checkpoint from a run folder; "
            "a plain state dict goes in `backbone_weights`."
        )
    entry = checkpoint[KEY]
    if entry["format"] > FORMAT:
        raise BilevelError(
            f"{name} has format {entry['format']}, and this version of bilevel-lightning reads formats "
            f"up to {FORMAT}. Upgrade the package."
        )
    return entry


def command_config(checkpoint: CheckpointDict) -> ConfigDict | None:
    """Returns the command's settings that build the checkpoint's module, or `None` for a run from Python.

    Such a run stores no config, or a `config` that its module defines itself.
    """
    config = package_entry(checkpoint)["config"]
    model = config and config.get("model")
    return config if isinstance(model, dict) and "class_path" in model else None


def load_file(path: Path, *, verify: bool = True, mmap: bool = False, weights_only: bool = True) -> Any:
    """Loads a file of `torch.save` onto the CPU, and raises `DamagedCheckpointError` if it is damaged."""
    if verify:
        verify_file(path)
    with _reading(path):
        return torch.load(path, map_location="cpu", weights_only=weights_only, mmap=mmap)


def verify_file(path: Path) -> None:
    """Checks the CRCs in the file's zip archive, which `torch.load` ignores."""
    with _reading(path), zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("a checksum does not match")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise BilevelError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    except Exception as error:  # Damage can raise any error of zipfile, zlib or pickle.
        raise DamagedCheckpointError(path, str(error).partition("\n")[0][:100]) from None
