"""Decoded images in one file, which every process on a node maps and reads lazily."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..caches import cached, digest
from .depths import Range, summarised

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
