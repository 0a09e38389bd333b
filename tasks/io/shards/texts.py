"""Labelled texts from shards, which are read into memory."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import bilevel_lightning as bl

from ..encoded import reading
from ..listing import Listing, canonical
from ..records.columns import Column
from ..records.labelled import classes_of
from ..records.tables import Table
from .columnar import arrow_table
from .index import shard_label
from .tar import tar_texts


def text_classes(shards: Sequence[Path], text: Column, label: Column, listing: Listing) -> dict[str, list[str]]:
    """Returns the texts of each class, in the order of their rows, or in tar shards of their files' names."""
    rows = list[tuple[str, tuple[str, str, str]]]()
    with bl.progress_bar(f"Reading {len(shards):,} shards", len(shards)) as progress:
        for path in shards:
            for key, location, content, name in _rows(path, text, shard_label(label)):
                if content.strip() and not name.strip():
                    listing.skip("as texts without a label", Path(location))
                else:
                    rows.append((key, (location, content, name)))
            progress.update()
    rows.sort(key=lambda row: row[0])
    return classes_of((row for _, row in rows), shards[0].parent, listing)


def _rows(path: Path, text: Column, label: Column) -> Iterator[tuple[str, str, str, str]]:
    """Yields each row's key for sorting, its location, its text and its label."""
    with reading(path):
        if (suffix := path.suffix.lower()) in (".parquet", ".arrow"):
            for number, (content, name) in Table(arrow_table(path) if suffix == ".arrow" else path, [text, label]):
                yield "", f"row {number} of {path}", content, name
        else:
            for member, content, name in tar_texts(path, text, label):
                yield canonical(member), f"{member} in {path}", content, name
