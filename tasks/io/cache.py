"""Files that are decoded once, into one file that every process on a node maps.

Decoded images in one file, which every process on a node maps and reads lazily.
"""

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


def cache_folder(chosen: str | None) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning")
    return Path(chosen or home).expanduser()


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


def cached(
    path: Path, version: int, files: Iterable[Path], write: Callable[[BinaryIO], dict[str, Any]]
) -> dict[str, Any]:
    """The index that `write` gave for the cache at `path`. It runs if that is unfinished, or `files` have changed."""
    stamps = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise bl.BilevelError(f"{file} cannot be read: {error.strerror}. Restore it, or remove it.") from None
        stamps.append((str(file.absolute()), status.st_size, status.st_mtime_ns))
    stamp = digest([version, stamps])
    try:
        if (index := _existing(path, stamp)) is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            with bl.file_lock(path.with_suffix(".lock")):  # it only saves work, so it may stop at the node
                index = _existing(path, stamp) or _build(path, stamp, write)
    except OSError as error:
        raise bl.BilevelError(
            f"The cache in {path.parent} cannot be written: {error}. Make room, or set `data.cache_dir`."
        ) from None
    return index


def _existing(path: Path, stamp: str) -> dict[str, Any] | None:
    try:
        stored = json.loads(path.with_suffix(".json").read_text())
        return stored["index"] if (stored["stamp"], stored["size"]) == (stamp, path.stat().st_size) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _build(path: Path, stamp: str, write: Callable[[BinaryIO], dict[str, Any]]) -> dict[str, Any]:
    """The index is written last, so that a build which was cut short leaves none."""
    path.with_suffix(".json").unlink(missing_ok=True)
    with bl.atomic_write(path, shared=True) as file:
        index = write(file)
    with bl.atomic_write(path.with_suffix(".json"), shared=True) as file:
        file.write(json.dumps({"index": index, "stamp": stamp, "size": path.stat().st_size}).encode())
    return index


_VERSION = 1  # raise it when the same files decode to other pixels

Classes = Iterable[tuple[str, Iterable[np.ndarray]]]
"""Each class's name and its images, as bytes of one shape."""


@dataclass
class ImageStore:
    """Images in the order of their classes.

    Attributes:
        checksum: Of the pixels and the class sizes, wherever the files were.
        range: Of the images with more than 8 bits, if any.
        warnings: From the decoding, so that each run can repeat them.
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
        return np.cumsum([0, *self.counts])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pixels"}


def open_store(
    folder: Path, identity: Any, files: Iterable[Path], decode: Callable[[], tuple[Classes, Range | None]]
) -> ImageStore:
    """The cache named by `identity`, decoded again if it is unfinished or any of `files` has changed."""

    def write(file: BinaryIO) -> dict[str, Any]:
        with summarised(lines := list[str]()):
            classes, span = decode()
            index = _write(file, classes)
        return index | {"range": span, "warnings": lines}

    path = folder / f"{digest(identity)}.pixels"
    return ImageStore(path, **cached(path, _VERSION, files, write))


def _write(file: BinaryIO, classes: Classes) -> dict[str, Any]:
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
