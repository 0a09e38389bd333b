"""The checkpoint of a sharded run: a folder with the files of `torch.distributed.checkpoint` and an outline.

The outline holds the ordinary checkpoint with a placeholder for each sharded tensor, and each file's size and CRC.
"""

import dataclasses
import enum
import io
import math
import pickle
import re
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
from .ownership import OutputGuard

FOLDER_FORMAT = 1
OUTLINE, INDEX = "outline.pt", ".metadata"
JOINED = "__joined__"
"""The key of per-parameter tensors that form one tensor of `shape` when joined after their first `lead` dimensions."""
_STORED = "__stored__"

Allocate = Callable[[tuple[int, ...], torch.dtype], Tensor]


class Placeholder(NamedTuple):
    """What the outline records of a sharded tensor."""

    key: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    dim: int  # The dimension along which it was sharded.


class _ChecksumFile(io.BufferedWriter):
    """A file that tracks the size and the CRC of what is written to it."""

    size = checksum = 0

    def write(self, data: Any) -> int:
        written = super().write(data)
        self.size, self.checksum = self.size + written, zlib.crc32(data, self.checksum)
        return written


class _ChecksumFileSystem(FileSystem):
    def __init__(self, checksums: dict[str, tuple[int, int]]) -> None:
        self._checksums = checksums

    @contextmanager
    def create_stream(self, path: Any, mode: str) -> Generator[io.IOBase]:
        with _ChecksumFile(io.FileIO(path, mode)) as file:
            yield file
        self._checksums[Path(path).name] = file.size, file.checksum

    def rename(self, path: Any, new_path: Any) -> None:
        super().rename(path, new_path)
        self._checksums[Path(new_path).name] = self._checksums.pop(Path(path).name)


class ShardWriter(dcp.FileSystemWriter):
    """A writer of shards that takes their checksums as it writes, so that no file is read again.

    Attributes:
        checksums: The size and the CRC of each file that this rank has written.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, per_thread_copy_ahead=0)  # Copying ahead would use a GPU's streams.
        self.checksums: dict[str, tuple[int, int]] = {}
        self.fs = _ChecksumFileSystem(self.checksums)

    def storage_meta(self) -> None:
        """Stores no metadata, which would hold the folder's path from before it is renamed."""


class _IndexUnpickler(pickle.Unpickler):
    """An unpickler for torch's index that builds the index's records and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("torch.distributed.checkpoint.") and "." not in name:
            member = super().find_class(module, name)
            if isinstance(member, type) and (dataclasses.is_dataclass(member) or issubclass(member, enum.Enum)):
                return member
        elif (module, name) in (("torch", "Size"), ("torch.serialization", "_get_layout")) or (
            module == "torch" and isinstance(getattr(torch, name, None), torch.dtype)
        ):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"its index names {module}.{name}")


class ShardReader(dcp.FileSystemReader):
    """A reader of shards that runs no code from the checkpoint's index."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            with (path / INDEX).open("rb") as file:
                self._index = _IndexUnpickler(file).load()
        except Exception as error:  # Damage can raise any of pickle's errors.
            raise DamagedCheckpointError(path, str(error)) from None

    def read_metadata(self, *_: object, **__: object) -> Any:
        return self._index


def split_outline(checkpoint: CheckpointDict) -> tuple[dict[str, Any], dict[str, DTensor]]:
    """Returns the checkpoint with a placeholder for each sharded tensor, and those tensors by their keys."""
    tensors = {}

    def to_placeholder(value: object, keys: KeyPath) -> object:
        if not isinstance(value, DTensor):
            return None
        key = "".join(f"/{name}" for name in keys)
        tensors[key] = value
        return {_STORED: (key, tuple(value.shape), value.dtype, getattr(value.placements[0], "dim", 0))}

    return map_nodes(to_placeholder, checkpoint), tensors


def _placeholder(value: object) -> Placeholder | None:
    return Placeholder(*value[_STORED]) if isinstance(value, dict) and _STORED in value else None


def fill_outline(outline: CheckpointDict, allocate: Callable[[Placeholder], Tensor]) -> CheckpointDict:
    """Returns the outline with a tensor from `allocate` for each placeholder."""
    return map_nodes(lambda value, _: allocate(placeholder) if (placeholder := _placeholder(value)) else None, outline)


def _size_and_crc(path: Path) -> tuple[int, int]:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
        return file.tell(), checksum


def write_outline(folder: Path, outline: CheckpointDict, files: dict[str, tuple[int, int]]) -> None:
    with atomic_write(folder / OUTLINE) as file:
        torch.save({"format": FOLDER_FORMAT, "files": files, "checkpoint": outline}, file)


def is_part(file: Path) -> bool:
    """Returns whether the file is an outline, an index or a shard in the folder of a sharded checkpoint."""
    parts = rf"{re.escape(OUTLINE)}|{re.escape(INDEX)}|__\d+_\d+\.distcp"
    return re.fullmatch(parts, file.name) is not None


def require_replaceable(path: Path) -> None:
    """Raises if `path` is a folder that holds anything but a sharded checkpoint."""
    if path.is_dir():
        guard = OutputGuard(path.parent, "a save", "Move that away, or save elsewhere", recognises=is_part)
        guard.check(path, is_folder=True)


def read_outline(folder: Path, *, weights_only: bool = True) -> dict[str, Any]:
    """Returns the outline and its list of files, after checking that each file exists and has its size."""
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
    """Raises `DamagedCheckpointError` if a file's size or CRC differs from the recorded one."""
    for name, expected in files:
        if _size_and_crc(folder / name) != expected:
            raise DamagedCheckpointError(folder, f"the checksum of {name} does not match")


def consolidate(outline: CheckpointDict, folder: Path, allocate: Allocate) -> CheckpointDict:
    """Returns the ordinary checkpoint with full tensors, which this process reads alone."""
    tensors: dict[str, Tensor] = {}

    def to_tensor(value: object, _: KeyPath) -> Tensor | None:
        if placeholder := _placeholder(value):
            return tensors.setdefault(placeholder.key, allocate(placeholder.shape, placeholder.dtype))
        if not (isinstance(value, dict) and JOINED in value):
            return None
        parts, lead = [Placeholder(*part[_STORED]) for part in value[JOINED]], value["lead"]
        full = allocate(value["shape"], parts[0].dtype)
        views = full.view(*full.shape[:lead], -1).split([math.prod(part.shape[lead:]) for part in parts], -1)
        tensors.update({part.key: view.view(part.shape) for part, view in zip(parts, views, strict=True)})
        return full

    checkpoint = map_nodes(to_tensor, outline)
    if tensors:
        with warnings.catch_warnings(action="ignore"):  # Torch warns that it loads in a single process.
            dcp.load(tensors, storage_reader=ShardReader(folder), no_dist=True)
    return checkpoint
