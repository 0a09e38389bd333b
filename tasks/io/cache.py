"""Caches of decoded data. Each is one file, which is built once and memory-mapped by every process on a node."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

import bilevel_lightning as bl

from .images import Range, UnreadableImageError, summarised

DECODING_VERSION = 1  # increase it when the same files start to decode to different pixels
_MAX_UNREADABLE = 0.05  # the fraction of a data set's images that may be left out
_MAX_NAMED = 20

Classes = Iterable[tuple[str, Iterable[np.ndarray | UnreadableImageError]]]
"""The name of each class with its images, which are uint8 arrays of one shape or the reasons why they are not."""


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
        unreadable: A message about each image that is left out since it does not decode.
    """

    path: Path
    names: list[str]
    counts: list[int]
    shape: list[int]
    checksum: str
    range: list[float] | None = None
    warnings: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)

    @cached_property
    def pixels(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.uint8, "r", shape=(sum(self.counts), *self.shape)))

    @cached_property
    def starts(self) -> np.ndarray:
        """Returns the index of each class's first image, followed by the number of images."""
        return np.cumsum([0, *self.counts])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pixels"}


def require_few_unreadable(messages: Sequence[str], total: int, empty: Sequence[str] = ()) -> None:
    """Raises if many of `total` images do not decode, or if that has left some classes `empty`."""
    if empty:
        symptom = f"No image of the class {empty[0]!r} decodes."
    elif len(messages) > _MAX_UNREADABLE * total:
        symptom = (
            f"{len(messages):,} of {total:,} images do not decode, and at most {_MAX_UNREADABLE:.0%} are left out."
        )
    else:
        return
    others = [f"{len(messages) - _MAX_NAMED:,} more are not listed."] if len(messages) > _MAX_NAMED else []
    raise bl.BilevelError("\n- ".join([symptom, *messages[:_MAX_NAMED], *others]))


def open_store(
    folder: Path,
    identity: Any,
    files: Iterable[Path],
    decode: Callable[[], tuple[Classes, Range | None]],
    count: int,
    image_bytes: int,
) -> ImageStore:
    """Opens the image cache named by `identity`, and decodes it again if it is incomplete or `files` have changed.

    It expects `count` images of `image_bytes` each, and refuses to start on a cache that the disk cannot hold.
    """

    def write(file: BinaryIO) -> dict[str, Any]:
        if (size := count * image_bytes) > (free := shutil.disk_usage(folder).free):
            raise bl.BilevelError(
                f"The cache of {count:,} decoded images would take {size / 1e9:,.1f} GB, and {folder} has "
                f"{free / 1e9:,.1f} GB free. Set `data.cache_dir` or a smaller size, or for image files and shards "
                "give `--data.cache false`, which decodes them when they are read."
            )
        with summarised(lines := list[str]()):
            classes, pixel_range = decode()
            index = _write_pixels(file, classes, count)
        return index | {"range": pixel_range, "warnings": lines}

    path = folder / f"{digest(identity)}.pixels"
    return ImageStore(path, **cached(path, DECODING_VERSION, files, write))


def _write_pixels(file: BinaryIO, classes: Classes, expected: int) -> dict[str, Any]:
    names, counts, shape, unreadable, checksum = [], [], [], [], hashlib.sha256()
    with bl.progress_bar("Decoding the images", expected) as progress:
        for name, images in classes:
            names.append(name)
            counts.append(0)
            for image in images:
                progress.update()
                if isinstance(image, UnreadableImageError):
                    unreadable.append(str(image))
                    continue
                file.write(content := image.tobytes())
                checksum.update(content)
                counts[-1] += 1
                shape = list(image.shape)
    empty = [name for name, count in zip(names, counts, strict=True) if not count] if unreadable else []
    require_few_unreadable(unreadable, sum(counts) + len(unreadable), empty)
    index = {"names": names, "counts": counts, "shape": shape, "checksum": digest([checksum.hexdigest(), counts])[:12]}
    return index | ({"unreadable": unreadable} if unreadable else {})
