"""Images as their files' bytes, and the store that decodes them when they are read."""

import builtins
import itertools
import os
import re
import warnings
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch

import bilevel_lightning as bl

from .cache import DECODING_VERSION, cached, digest, require_few_unreadable
from .images import ImageFormat, ImageWarning, Range, UnreadableImageError, summarised
from .threads import in_threads


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Reports a fault of the file system. It may strike only one worker, so it never leaves an image out."""
    try:
        yield
    except OSError as error:
        raise bl.BilevelError(f"{path} cannot be read: {error.strerror}. Restore it, or remove it.") from None


class EncodedImages(ABC):
    """The images of one class."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, position: int) -> tuple[str, bytes]:
        """Returns the name of an image for messages, and its file's content."""

    @abstractmethod
    def sizes(self) -> list[int]:
        """Returns the bytes of each image's file."""

    def source(self, position: int) -> Path | bytes:
        """Returns an image in the cheapest form from which its header can be read."""
        return self.read(position)[1]

    def decoded(self, position: int, image: ImageFormat) -> np.ndarray | UnreadableImageError:
        """Returns an image's pixels, or the reason why it has none."""
        try:
            name, content = self.read(position)
            return image.read(content, name)
        except UnreadableImageError as error:
            return error

    def first_readable(self, count: int, image: ImageFormat) -> dict[int, np.ndarray | UnreadableImageError]:
        """Decodes images from the start until `count` have been readable, and returns the results by position."""
        results = dict[int, np.ndarray | UnreadableImageError]()
        while count and (position := len(results)) < len(self):
            results[position] = self.decoded(position, image)
            count -= isinstance(results[position], np.ndarray)
        return results


class LooseImages(EncodedImages):
    """Images that are one file each. Their paths are one array, whose memory forked processes do not copy."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = np.array([*map(os.fsencode, paths)], np.bytes_)

    def __len__(self) -> int:
        return len(self._paths)

    def read(self, position: int) -> tuple[str, bytes]:
        with reading(name := os.fsdecode(self._paths[position])), open(name, "rb") as file:
            return name, file.read()

    def source(self, position: int) -> Path:
        return Path(os.fsdecode(self._paths[position]))

    def sizes(self) -> list[int]:
        return [*map(os.path.getsize, self._paths)]


def decoded_in_order(
    classes: Iterable[EncodedImages], image: ImageFormat
) -> Iterator[np.ndarray | UnreadableImageError]:
    """Yields every image's pixels, or the reason why it has none."""
    positions = ((images, position) for images in classes for position in range(len(images)))
    return in_threads(lambda pair: pair[0].decoded(pair[1], image), positions)


def value_range(classes: Iterable[EncodedImages], image: ImageFormat, most: int | None = None) -> Range | None:
    """Returns the format's `range` for the first `most` images of each class, or for all of them."""
    counts = [(images, min(len(images), most or len(images))) for images in classes]

    def sources() -> Iterator[Path | bytes]:
        with bl.progress_bar("Finding the images' bit depth", sum(count for _, count in counts)) as progress:
            for images, count in counts:
                for position in range(count):
                    with suppress(UnreadableImageError):
                        yield images.source(position)
                    progress.update()

    return image.range_of(sources())


@dataclass
class EncodedStore:
    """Images that stay in the user's files, and are decoded each time that they are read.

    Attributes:
        path: A file beside which the store keeps what it has found out.
        checksum: A hash of the class sizes, of the size of every file, and of the pixels of each class's first images.
        first_checksums: The CRC-32 of the pixels of each class's first readable images.
        range: The values of black and white in those of the first images that have more than 8 bits.
        warnings: The warnings from decoding the first images.
        stamp: Changes whenever the files do.
    """

    path: Path
    names: list[str]
    classes: Sequence[EncodedImages]
    image: ImageFormat
    checksum: str
    first_checksums: list[list[int]]
    range: list[float] | None
    warnings: list[str]
    stamp: str

    def __post_init__(self) -> None:
        self.counts = [*map(len, self.classes)]
        require_few_unreadable(self.unreadable, sum(self.counts))

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *self.counts])

    def _decoded(self, row: int) -> np.ndarray | UnreadableImageError:
        index = int(self.starts.searchsorted(row, "right")) - 1
        return self.classes[index].decoded(row - int(self.starts[index]), self.image)

    def read(self, rows: Sequence[int], spare: Sequence[builtins.range]) -> np.ndarray:
        """Returns the pixels of these rows.

        An image that does not decode gives way to the next one in its `spare` rows that decodes and is not among the
        rows. That depends on nothing but the files, so every worker and every resumed run does the same.
        """
        parallel = map if torch.utils.data.get_worker_info() else in_threads
        images, taken = [*parallel(self._decoded, rows)], set(rows)
        for position, (row, own) in enumerate(zip(rows, spare, strict=True)):
            following = itertools.chain(range(row + 1, own.stop), range(own.start, row))
            while isinstance(error := images[position], UnreadableImageError):
                self._count(row, error)
                if (row := next(itertools.filterfalse(taken.__contains__, following), -1)) < 0:
                    raise bl.BilevelError(f"{error} Its class has too few other images for an episode.")
                taken.add(row)
                images[position] = self._decoded(row)
        return np.stack([image for image in images if isinstance(image, np.ndarray)])

    @property
    def unreadable(self) -> list[str]:
        """The messages about the images that any process with this cache folder has failed to decode so far."""
        return [*_recorded(self.path).values()]

    def _count(self, row: int, error: UnreadableImageError) -> None:
        if row in (known := _recorded(self.path)):
            return
        with suppress(OSError), self.path.with_suffix(".unreadable").open("ab", buffering=0) as file:
            file.write(_record(row, error))
        require_few_unreadable([*known.values(), str(error)], sum(self.counts))
        if (count := len(known) + 1) <= 10 or not count % 100:
            warnings.warn(f"{error} It is left out, which makes {count:,} so far.", stacklevel=1)

    def all_checksums(self) -> list[list[int]]:
        """Returns the CRC-32 of the pixels of each class's images. The first call on a node decodes all of them."""
        total = sum(self.counts)

        def write(file: BinaryIO) -> dict[str, Any]:
            with summarised([]), bl.progress_bar(f"Comparing {total:,} images with the checkpoint's", total) as bar:
                for pixels in decoded_in_order(self.classes, self.image):
                    file.write(np.uint32(zlib.crc32(pixels.tobytes()) if isinstance(pixels, np.ndarray) else 0).data)
                    bar.update()
            return {"images": total}

        cached(path := self.path.with_name(f"{digest([self.path.name, self.stamp])}.checksums"), 1, [], write)
        return [part.tolist() for part in np.split(np.fromfile(path, np.uint32), self.starts[1:-1])]


def _record(row: int, error: UnreadableImageError) -> bytes:
    return f"{row} {' '.join(str(error).splitlines())}\n".encode(errors="replace")


def _recorded(path: Path) -> dict[int, str]:
    try:
        text = path.with_suffix(".unreadable").read_text("utf-8", "replace")
    except OSError:
        return {}
    return {int(row): message for row, message in re.findall(r"^(\d+) (.*)\n", text, re.MULTILINE)}


def open_encoded_store(
    folder: Path,
    identity: Any,
    files: Iterable[Path],
    classes: Mapping[str, EncodedImages],
    image: ImageFormat,
    first: int,
) -> EncodedStore:
    """Opens the store of these classes. Unless `folder` has the results, it decodes the `first` images of each."""
    path = folder / f"{digest([identity, first])}.sample"

    def write(_: BinaryIO) -> dict[str, Any]:
        checksums, errors, start = list[list[int]](), dict[int, UnreadableImageError](), 0
        ranged = replace(image, range=value_range(classes.values(), image, first))
        bar = bl.progress_bar("Decoding the first images of each class", len(classes))
        with summarised(lines := list[str]()) as causes, bar as progress:
            samples = in_threads(lambda images: images.first_readable(first, ranged), classes.values())
            for images, sample in zip(classes.values(), samples, strict=True):
                checksums.append([zlib.crc32(one.tobytes()) for one in sample.values() if isinstance(one, np.ndarray)])
                errors |= {start + at: one for at, one in sample.items() if isinstance(one, UnreadableImageError)}
                start += len(images)
                progress.update()
        messages, empty = [*map(str, errors.values())], [n for n, c in zip(classes, checksums, strict=True) if not c]
        require_few_unreadable(messages, min(start, max(len(errors) + sum(map(len, checksums)), 100)), empty)
        path.with_suffix(".unreadable").write_bytes(b"".join(itertools.starmap(_record, errors.items())))
        checksum = digest([[digest(images.sizes()) for images in classes.values()], checksums])[:12]
        found = {"checksum": checksum, "first_checksums": checksums, "range": ranged.range, "warnings": lines}
        return found | {"causes": [*causes], "stamp": os.urandom(8).hex()}

    found = cached(path, DECODING_VERSION, files, write)
    for cause in found.pop("causes"):  # The store's `warnings` have said it, and each image would say it again.
        warnings.filterwarnings("ignore", f".*{re.escape(cause)}", ImageWarning)
    image = replace(image, range=(found["range"][0], found["range"][1]) if found["range"] else None)
    return EncodedStore(path, [*classes], [*classes.values()], image, **found)
