"""Resolves a model's name to a local folder, and turns errors in loading it into clear messages."""

import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..extras import first_line, imported
from .download import Repository
from .model_files import Use, read_settings, settings_checksum


class Location(NamedTuple):
    """Where a model's files are.

    Attributes:
        folder: The local folder that holds them.
        revision: The commit on the Hub, or `None` if the user gave a folder.
        name: The name or the folder that the user gave.
        requested: The revision that the user gave.
        use: What is loaded from the folder.
    """

    folder: Path
    revision: str | None
    name: str
    requested: str | None
    use: Use

    def settings(self, name: str = "config.json") -> Any:
        """Returns the content of one of the model's JSON files, or `{}` if that file is absent."""
        return read_settings(self.folder / name)

    def origin(self) -> bl.Origin:
        """Returns the model's origin, without a checksum of its weights."""
        return bl.Origin(self.name, self.requested, self.revision, settings=settings_checksum(self.folder, self.use))


def locate(name: str, revision: str | None = None, use: Use = "backbone") -> Location:
    """Returns the location of a model that is given as a folder or as a name on the Hub.

    A model on the Hub is downloaded into the Hub's cache, whose file locks make each node download it once. A stored
    run gets the commit that it recorded.
    """
    folder = Path(name).expanduser()
    if folder.is_dir():
        return Location(folder, None, name, revision, use)
    if folder.exists() or name.startswith((".", "/", "~")) or name.count("/") > 1 or not name:
        raise bl.BilevelError(f"{name} is no folder. Give a model's folder, or a name on the Hugging Face Hub.")
    repository = Repository(name.removeprefix("hf_hub:").removeprefix("hf-hub:"), use)
    if commit := bl.Origin.stored_commit(name, revision):
        # If that commit is gone, a later one may have the same files, and the checkpoint refuses any other.
        with suppress(bl.BilevelError):
            return Location(repository.snapshot(commit), commit, name, revision, use)
    folder = repository.snapshot(revision)
    return Location(folder, folder.name, name, revision, use)


def refuse_remote_code(name: str, location: Location) -> None:
    """Raises if loading the model would need code from its repository."""
    config, modules = location.settings(), location.settings("modules.json")
    unknown = "auto_map" in config and config.get("model_type") not in imported("transformers", "text").CONFIG_MAPPING
    if unknown or any(not module["type"].startswith("sentence_transformers.") for module in modules):
        raise bl.BilevelError(
            f"{name} needs remote code of its own, which is never run here. Choose another model, or load it yourself "
            "with `trust_remote_code=True` and pass that module."
        )


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silences the model libraries' progress bars, and their page-long report of unused weights."""
    if (transformers := sys.modules.get("transformers")) is not None:
        transformers.utils.logging.disable_progress_bar()
    with bl.quiet("transformers", "sentence_transformers", "timm"):
        yield


@contextmanager
def loading(name: str, what: str, remedy: str) -> Iterator[None]:
    """Loads quietly, and turns any error into a `BilevelError` that names the model and the remedy."""
    try:
        with quiet_libraries():
            yield
    except bl.BilevelError:
        raise
    except Exception as error:  # each file reader raises its own exception type
        raise bl.BilevelError(f"{name} holds no {what} that loads ({first_line(error)}). {remedy}.") from None


def checksum(tensors: Iterable[Tensor]) -> str:
    """Returns the CRC-32 of the tensors' bytes."""
    value = 0
    for tensor in tensors:
        value = zlib.crc32(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
