"""What reading through one shard finds: each image's label, and the place of its bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import bilevel_lightning as bl

CODECS = ("", "snappy", "zstd", "gzip", "brotli", "lz4_raw")
Label = int | str | None


class Place(NamedTuple):
    """Where an image is in its shard.

    Attributes:
        offset: The position in the file of the image, or of the compressed span that holds it.
        size: The image's bytes.
        codec: The index in `CODECS` of the span's compression, or 0 if there is no span.
        packed: The span's bytes in the file.
        unpacked: The span's bytes once it is decompressed.
        skip: The image's position in the decompressed span.
    """

    offset: int
    size: int
    codec: int = 0
    packed: int = 0
    unpacked: int = 0
    skip: int = 0


@dataclass
class Scan:
    """The images of one shard, in arrays.

    Attributes:
        labels: The distinct labels. `None` is that of the images without one.
        codes: The index in `labels` of each image's label.
        keys: Each image's file name without its extension, in UTF-8, or an empty one.
        places: A row with each image's `Place`.
    """

    labels: list[Label]
    codes: np.ndarray
    keys: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, labels: Sequence[Label], keys: Sequence[bytes], places: Sequence[Place]) -> "Scan":
        distinct: dict[Label, int] = {}
        codes = np.array([distinct.setdefault(label, len(distinct)) for label in labels], np.int32)
        table = np.array(places, np.int64).reshape(-1, len(Place._fields))
        return cls([*distinct], codes, np.array(keys, np.bytes_), table)


def label_of(value: object, path: Path) -> Label:
    """Returns a cell's label, which stays a number if it is a whole one, or `None` if the cell is empty."""
    if isinstance(value, list | dict):
        raise bl.BilevelError(
            f"{path} has {str(value)[:40]} for a label. Name a column of single values with `--data.label_column`."
        )
    if isinstance(value, int | float) and value % 1 == 0:
        return int(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return None if value is None or value != value else text.strip() or None


def damaged(path: Path | str, cause: object) -> bl.BilevelError:
    return bl.BilevelError(f"{path} is cut short or damaged ({cause}). Copy or download it again.")
