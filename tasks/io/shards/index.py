"""The index of some shards' images, which is built once and memory-mapped by every process on a node."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

import bilevel_lightning as bl

from ..cache import cached, digest
from ..encoded import EncodedImages, reading
from ..images import UnreadableImageError
from ..listing import Listing
from ..records.columns import LABEL, Column
from ..threads import usable_cores
from .columnar import scan_arrow, scan_parquet
from .pages import decompressed
from .scan import Place, Scan, damaged
from .tar import BLOCK, name_in, scan_tar

_VERSION = 1
_SCANNERS = {".parquet": scan_parquet, ".arrow": scan_arrow}
_MIN_PARALLEL_BYTES = 2**27  # less is scanned before processes have started
_MAX_SPAN = 2**22  # bytes that are decompressed for an image, on average, beyond which reading is slow


def shard_label(column: Column) -> Column:
    """Returns the column of labels with WebDataset's and Hugging Face's names for it, unless the user named it."""
    return replace(column, names=(*LABEL, "cls", "labels")) if column.names == LABEL else column


@dataclass
class _Index:
    """A file with a row for each image, class by class: its shard, its number in that, and its `Place`."""

    path: Path
    shards: Sequence[str]

    @cached_property
    def rows(self) -> np.ndarray:
        return np.asarray(np.load(self.path, "r"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}


@dataclass(frozen=True)
class ShardImages(EncodedImages):
    """The images of one class, which are the `count` rows of an index from `start` on."""

    index: _Index
    start: int
    count: int

    def __len__(self) -> int:
        return self.count

    def sizes(self) -> list[int]:
        return self.index.rows["size"][self.start : self.start + self.count].tolist()

    def read(self, position: int) -> tuple[str, bytes]:
        shard, number, *fields = self.index.rows[self.start + position].tolist()
        path, place = self.index.shards[shard], Place(*fields)
        header = BLOCK if path[-4:].lower() == ".tar" else 0
        with reading(path), open(path, "rb", buffering=0) as file:
            content = os.pread(file.fileno(), size := header + (place.packed or place.size), place.offset - header)
        if len(content) < size:
            raise damaged(path, "it has become shorter since the run began")
        if header:
            return f"{name_in(content).decode(errors='replace')} in {path}", content[header:]
        name = f"Row {number + 1} of {path}"
        if not place.codec:
            return name, content
        try:
            return name, decompressed(content, place.codec, place.unpacked)[place.skip : place.skip + place.size]
        except OSError as error:
            raise UnreadableImageError(f"{name} cannot be decompressed: {error}. Copy the file again.") from None


@dataclass(frozen=True)
class _Scans(Dataset[Scan | bl.BilevelError]):
    """The scan of each shard. An error is returned, since a DataLoader would put a traceback into its message."""

    shards: Sequence[Path]
    image: str | None
    label: Column

    def __len__(self) -> int:
        return len(self.shards)

    def __getitem__(self, index: int) -> Scan | bl.BilevelError:
        try:
            with reading(path := self.shards[index]):
                return _SCANNERS.get(path.suffix.lower(), scan_tar)(path, self.image, self.label)
        except bl.BilevelError as error:
            return error


def _scanned(scans: _Scans) -> Iterator[Scan]:
    """Yields the scans, and raises at the end if any failed. A DataLoader's processes end with a killed parent."""
    sizes, errors = [path.stat().st_size for path in scans.shards], list[str]()
    processes = min(usable_cores(), len(sizes)) if sum(sizes) > _MIN_PARALLEL_BYTES else 1
    loader = DataLoader(scans, None, num_workers=processes if processes > 1 else 0, generator=torch.Generator())
    with bl.progress_bar(f"Indexing {len(sizes):,} shards", sum(sizes)) as progress:
        for number, (scan, size) in enumerate(zip(loader, sizes, strict=True)):
            if isinstance(scan, Scan):
                yield scan
            elif len(errors := [*errors, str(scan)]) == number + 1 == 3:  # the others will be no different
                break
            progress.update(size)
    if errors:
        raise bl.BilevelError("\n".join(errors[:20] + [f"{len(errors) - 20:,} more shards fail."] * (len(errors) > 20)))


def _write_index(file: BinaryIO, scans: list[Scan], shards: Sequence[Path], listing: Listing) -> dict[str, Any]:
    """Writes the rows in the order of class folders: by the classes' names, and then by the files' names."""
    labels = {label for scan in scans for label in scan.labels if label is not None}
    if not labels:
        raise bl.BilevelError(f"{shards[0]} has no image with a label. Check `data.root` and `--data.label_column`.")
    name_of = {label: listing.label(str(label)) for label in labels}
    names = sorted(set(name_of.values()), key=int if all(isinstance(label, int) for label in labels) else str)
    number_of = {name: number for number, name in enumerate(names)}
    code_of = {None: -1} | {label: number_of[name] for label, name in name_of.items()}
    codes = np.concatenate([np.array([code_of[label] for label in scan.labels], int)[scan.codes] for scan in scans])
    counts = [len(scan.codes) for scan in scans]
    columns = {"shard": np.repeat(np.arange(len(scans)), counts), "number": np.concatenate([*map(np.arange, counts)])}
    columns |= zip(Place._fields, np.concatenate([scan.places for scan in scans]).T, strict=True)
    order = np.lexsort([np.concatenate([scan.keys for scan in scans]), codes])
    unlabelled, order = np.split(order, [np.count_nonzero(codes < 0)])
    rows = np.empty(len(order), [(name, np.min_scalar_type(column.max())) for name, column in columns.items()])
    for name, column in columns.items():
        rows[name] = column[order]
    np.save(file, rows)
    warnings = []
    if len(unlabelled):
        example = shards[columns["shard"][unlabelled[0]]]
        warnings.append(f"Left out, as images without a label: {len(unlabelled):,}, such as one in {example}.")
    if (span := rows["unpacked"].mean()) > max(_MAX_SPAN, 4 * rows["size"].mean()):
        warnings.append(
            f"Reading one image of {shards[0].parent} decompresses {span / 1e6:.0f} MB, which is slow. Write the "
            'Parquet files with `compression="none"` or "snappy", since images do not shrink anyway.'
        )
    return {"names": names, "counts": np.bincount(codes[order]).tolist(), "warnings": warnings}


def shard_classes(
    shards: Sequence[Path], image: str | None, label: Column, folder: Path, listing: Listing
) -> dict[str, ShardImages]:
    """Returns the images of each class, and first indexes the shards unless `folder` holds their index."""
    scans = _Scans([path.absolute() for path in shards], image, shard_label(label))
    path = folder / f"{digest([[*map(str, scans.shards)], image, label.names, listing.decoding])}.index"
    found = cached(path, _VERSION, shards, lambda file: _write_index(file, [*_scanned(scans)], shards, listing))
    listing.warnings += found["warnings"]
    index, starts = _Index(path, [*map(str, scans.shards)]), np.cumsum([0, *found["counts"]]).tolist()
    classes = zip(found["names"], starts, found["counts"], strict=False)
    return {name: ShardImages(index, start, count) for name, start, count in classes}
