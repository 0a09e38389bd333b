"""The checkpoint of a sharded run: a folder with `torch.distributed.checkpoint`'s files and an outline.

The outline is the ordinary checkpoint with a note in place of each sharded tensor, and each file's size and CRC.
"""

import dataclasses
import enum
import io
import math
import pickle
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.checkpoint.filesystem import FileSystem
from torch.distributed.tensor import DTensor

from ..core.errors import BilevelError
from ..core.trees import KeyPath, map_nodes
from .checkpoint_format import CheckpointDict, DamagedCheckpointError, load_file
from .files import atomic_write

FOLDER_FORMAT = 1
OUTLINE, INDEX = "outline.pt", ".metadata"
JOINED = "__joined__"
"""Marks tensors, one for each parameter, that are one `shape` when joined after `lead` dimensions."""
_STORED = "__stored__"

Allocate = Callable[[tuple[int, ...], torch.dtype], Tensor]


class Stored(NamedTuple):
    key: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    dim: int  # along which it was sharded


class _MarkedFile(io.BufferedWriter):
    """Keeps the size and the CRC of what is written to it."""

    size = checksum = 0

    def write(self, data: Any) -> int:
        written = super().write(data)
        self.size, self.checksum = self.size + written, zlib.crc32(data, self.checksum)
        return written


class _MarkingFileSystem(FileSystem):
    def __init__(self, marks: dict[str, tuple[int, int]]) -> None:
        self._marks = marks

    @contextmanager
    def create_stream(self, path: Any, mode: str) -> Generator[io.IOBase]:
        with _MarkedFile(io.FileIO(path, mode)) as file:
            yield file
        self._marks[Path(path).name] = file.size, file.checksum

    def rename(self, path: Any, new_path: Any) -> None:
        super().rename(path, new_path)
        self._marks[Path(new_path).name] = self._marks.pop(Path(path).name)


class ShardWriter(dcp.FileSystemWriter):
    """
    Attributes:
        marks: The size and the CRC of each file that this worker has written, so that none is read again.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, per_thread_copy_ahead=0)  # which would use a GPU's streams
        self.marks: dict[str, tuple[int, int]] = {}
        self.fs = _MarkingFileSystem(self.marks)

    def storage_meta(self) -> None:
        """It would hold the folder's path, which is about to change."""


class _IndexUnpickler(pickle.Unpickler):
    """Torch's index is a pickle. This builds its records, and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("torch.distributed.checkpoint.") and "." not in name:
            found = super().find_class(module, name)
            if isinstance(found, type) and (dataclasses.is_dataclass(found) or issubclass(found, enum.Enum)):
                return found
        elif (module, name) in (("torch", "Size"), ("torch.serialization", "_get_layout")) or (
            module == "torch" and isinstance(getattr(torch, name, None), torch.dtype)
        ):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"its index names {module}.{name}")


class ShardReader(dcp.FileSystemReader):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            with (path / INDEX).open("rb") as file:
                self._index = _IndexUnpickler(file).load()
        except Exception as error:  # damage shows as any error of pickle
            raise DamagedCheckpointError(path, str(error)) from None

    def read_metadata(self, *_: object, **__: object) -> Any:
        return self._index


def outlined(checkpoint: CheckpointDict) -> tuple[dict[str, Any], dict[str, DTensor]]:
    tensors = {}

    def note(value: object, keys: KeyPath) -> object:
        if not isinstance(value, DTensor):
            return None
        key = "".join(f"/{name}" for name in keys)
        tensors[key] = value
        return {_STORED: (key, tuple(value.shape), value.dtype, getattr(value.placements[0], "dim", 0))}

    return map_nodes(note, checkpoint), tensors


def _stored(value: object) -> Stored | None:
    return Stored(*value[_STORED]) if isinstance(value, dict) and _STORED in value else None


def filled(outline: CheckpointDict, allocate: Callable[[Stored], Tensor]) -> CheckpointDict:
    return map_nodes(lambda value, _: allocate(stored) if (stored := _stored(value)) else None, outline)


def mark(path: Path) -> tuple[int, int]:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
        return file.tell(), checksum


def write_outline(folder: Path, outline: CheckpointDict, files: dict[str, tuple[int, int]]) -> None:
    with atomic_write(folder / OUTLINE) as file:
        torch.save({"format": FOLDER_FORMAT, "files": files, "checkpoint": outline}, file)


def read_outline(folder: Path, *, weights_only: bool = True) -> dict[str, Any]:
    """With its files, each of which is there at its size."""
    if not (folder / OUTLINE).is_file():
        raise DamagedCheckpointError(folder, f"it has no {OUTLINE}")
    outline = load_file(folder / OUTLINE, weights_only=weights_only)
    if outline["format"] > FOLDER_FORMAT:
        raise BilevelError(
            f"{folder} has format {outline['format']}, and this version of bilevel-lightning reads folders "
            f"up to {FOLDER_FORMAT}. Upgrade the package."
        )
    for name, (size, _) in outline["files"].items():
        if not (folder / name).is_file():
            raise DamagedCheckpointError(folder, f"it lacks {'its index' if name == INDEX else 'the shard'} {name}")
        if (folder / name).stat().st_size != size:
            raise DamagedCheckpointError(folder, f"{name} has another size than was written")
    return outline


def verify(folder: Path, files: Iterable[tuple[str, tuple[int, int]]]) -> None:
    for name, wanted in files:
        if mark(folder / name) != wanted:
            raise DamagedCheckpointError(folder, f"the checksum of {name} does not match")


def joined(outline: CheckpointDict, folder: Path, allocate: Allocate) -> CheckpointDict:
    """The ordinary checkpoint, read by this process alone."""
    tensors: dict[str, Tensor] = {}

    def make(value: object, _: KeyPath) -> Tensor | None:
        if stored := _stored(value):
            return tensors.setdefault(stored.key, allocate(stored.shape, stored.dtype))
        if not (isinstance(value, dict) and JOINED in value):
            return None
        parts, lead = [Stored(*part[_STORED]) for part in value[JOINED]], value["lead"]
        whole = allocate(value["shape"], parts[0].dtype)
        views = whole.view(*whole.shape[:lead], -1).split([math.prod(part.shape[lead:]) for part in parts], -1)
        tensors.update({part.key: view.view(part.shape) for part, view in zip(parts, views, strict=True)})
        return whole

    checkpoint = map_nodes(make, outline)
    if tensors:
        with warnings.catch_warnings(action="ignore"):  # that it loads in one process
            dcp.load(tensors, storage_reader=ShardReader(folder), no_dist=True)
    return checkpoint
