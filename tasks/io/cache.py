"""Caches of decoded data. Each is one file, which is built once and memory-mapped by every process on a node."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import bilevel_lightning as bl

from .images import Range, summarised

_VERSION = 1  # increase it when the same files start to decode to different pixels

Classes = Iterable[tuple[str, Iterable[np.ndarray]]]
"""The name of each class with its images, which are uint8 arrays of one shape."""


def cache_folder(cache_dir: str | None) -> Path:
    """Returns `cache_dir`, or else the project's folder in the user's cache directory."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning")
    return Path(cache_dir or home).expanduser()


def digest(value: Any) -> str:
    """Returns a short hash of a value that can be serialized as JSON."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


def cached(
    path: Path, version: int, files: Iterable[Path], write: Callable[[BinaryIO], dict[str, Any]]
) -> dict[str, Any]:
    """Returns the index of the cache at `path`, and builds the cache first if it is incomplete or out of date.

    Args:
        path: The cache's file. Its index is stored beside it as JSON.
        version: The version of the decoding. A cache of another version is rebuilt.
        files: The source files. The cache is rebuilt if the path, size or times of any have changed.
        write: A function that writes the cache's content to an open file, and returns the index.
    """
    file_stats = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise bl.BilevelError(f"{file} cannot be read: {error.strerror}. Restore it, or remove it.") from None
        file_stats.append((str(file.absolute()), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    fingerprint = digest([version, file_stats])
    try:
        bl.remove_abandoned(path.parent)
        if (index := _read_index(path, fingerprint)) is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            # The lock only avoids duplicate work, so it need not hold across nodes.
            with bl.file_lock(path.with_suffix(".lock")):
                index = _read_index(path, fingerprint) or _build(path, fingerprint, write)
    except OSError as error:
        raise bl.BilevelError(
            f"The cache in {path.parent} cannot be written: {error}. Make room, or set `data.cache_dir`."
        ) from None
    return index


def _read_index(path: Path, fingerprint: str) -> dict[str, Any] | None:
    """Returns the stored index, or `None` if the cache is missing, damaged or out of date."""
    try:
        stored = json.loads(path.with_suffix(".json").read_text())
        return stored["index"] if (stored["stamp"], stored["size"]) == (fingerprint, path.stat().st_size) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _build(path: Path, fingerprint: str, write: Callable[[BinaryIO], dict[str, Any]]) -> dict[str, Any]:
    """Writes the cache and then its index, so that an interrupted build leaves no index."""
    path.with_suffix(".json").unlink(missing_ok=True)
    with bl.atomic_write(path, shared=True) as file:
        index = write(file)
    with bl.atomic_write(path.with_suffix(".json"), shared=True) as file:
        file.write(json.dumps({"index": index, "stamp": fingerprint, "size": path.stat().st_size}).encode())
    return index


@dataclass
class ImageStore:
    """A cache of decoded images, which are stored class by class and read lazily.

    Attributes:
        checksum: A hash of the pixels and the class sizes, which does not depend on where the files are.
        range: The values of black and white in the images with more than 8 bits, if there are any.
        warnings: The warnings from decoding, which are stored so that each run can repeat them.
    """

    path: Path
    names: list[str]
    counts: list[int]
    shape: list[int]
    checksum: str
    range: list[float] | None = None
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def pixels(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.uint8, "r", shape=(sum(self.counts), *self.shape)))

    @cached_property
    def starts(self) -> np.ndarray:
        """Returns the index of each class's first image, followed by the number of images."""
        return np.cumsum([0, *self.counts])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pixels"}


def open_store(
    folder: Path, identity: Any, files: Iterable[Path], decode: Callable[[], tuple[Classes, Range | None]]
) -> ImageStore:
    """Opens the image cache named by `identity`, and decodes it again if it is incomplete or `files` have changed."""

    def write(file: BinaryIO) -> dict[str, Any]:
        with summarised(lines := list[str]()):
            classes, pixel_range = decode()
            index = _write_pixels(file, classes)
        return index | {"range": pixel_range, "warnings": lines}

    path = folder / f"{digest(identity)}.pixels"
    return ImageStore(path, **cached(path, _VERSION, files, write))


def _write_pixels(file: BinaryIO, classes: Classes) -> dict[str, Any]:
    names, counts, shape, checksum = [], [], [], hashlib.sha256()
    for name, images in classes:
        names.append(name)
        counts.append(0)
        for image in images:
            file.write(content := image.tobytes())
            checksum.update(content)
            counts[-1] += 1
            shape = list(image.shape)
    return {"names": names, "counts": counts, "shape": shape, "checksum": digest([checksum.hexdigest(), counts])[:12]}
