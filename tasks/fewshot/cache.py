"""Decoded images in one file, which every process on a node maps and reads lazily."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import bilevel_lightning as bl

_VERSION = 1  # raise it when the same files decode to other pixels

Classes = Iterable[tuple[str, Iterable[np.ndarray]]]
"""Each class's name and its images, as bytes of one shape."""


def cache_folder(chosen: str | None) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning")
    return Path(chosen or home).expanduser()


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


@dataclass
class ImageStore:
    """Images in the order of their classes.

    Attributes:
        checksum: Of the pixels and the class sizes, wherever the files were.
    """

    path: Path
    names: list[str]
    counts: list[int]
    shape: list[int]
    checksum: str

    @cached_property
    def pixels(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.uint8, "r", shape=(sum(self.counts), *self.shape)))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.counts])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pixels"}


def open_store(folder: Path, identity: Any, files: Iterable[Path], decode: Callable[[], Classes]) -> ImageStore:
    """The cache named by `identity`, decoded again if it is unfinished or any of `files` has changed."""
    stamps = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise bl.BilevelError(f"{file} cannot be read: {error.strerror}. Restore it, or remove it.") from None
        stamps.append((str(file.absolute()), status.st_size, status.st_mtime_ns))
    path, stamp = folder / f"{_digest(identity)}.pixels", _digest([_VERSION, stamps])
    try:
        if (store := _existing(path, stamp)) is None:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock")):
                store = _existing(path, stamp) or _build(path, stamp, decode())
    except OSError as error:
        raise bl.BilevelError(
            f"The image cache in {folder} cannot be written: {error}. Make room, or set `data.cache_dir`."
        ) from None
    return store


def _existing(path: Path, stamp: str) -> ImageStore | None:
    try:
        index = json.loads(path.with_suffix(".json").read_text())
        fresh = index.pop("stamp") == stamp
        store = ImageStore(path, **index)
        return store if fresh and path.stat().st_size == sum(store.counts) * math.prod(store.shape) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _build(path: Path, stamp: str, classes: Classes) -> ImageStore:
    """The index is written last, so that a build which was cut short leaves none."""
    path.with_suffix(".json").unlink(missing_ok=True)
    store, checksum = ImageStore(path, [], [], [], ""), hashlib.sha256()
    with bl.atomic_write(path) as file:
        for name, images in classes:
            store.names.append(name)
            store.counts.append(0)
            for image in images:
                file.write(content := image.tobytes())
                checksum.update(content)
                store.counts[-1] += 1
                store.shape = list(image.shape)
    store.checksum = _digest([checksum.hexdigest(), store.counts])[:12]
    index = {name: value for name, value in vars(store).items() if name != "path"}
    with bl.atomic_write(path.with_suffix(".json")) as file:
        file.write(json.dumps(index | {"stamp": stamp}).encode())
    return store
