"""Reads and labels the queries in order, one chunk at a time, so that memory does not grow with their number."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

import bilevel_lightning as bl

from ..io.images import summarised
from ..io.listing import Listing, is_image
from ..io.records.cells import as_number, as_text, plain
from ..io.records.labelled import image_in, text_files
from ..io.records.lines import lines_of, name_and_suffix
from ..io.records.tables import SUFFIXES, Source, Table, has_columns, is_in_memory
from .examples import Layout, existing
from .predictions import Label, Request, Scores, TextLabel

Query = str | Path | Sequence[Any] | Source
"""A file or a folder, a table in memory, or a list of texts or of images."""

_CHUNK_SIZES = {"texts": 4096, "images": 2048}
_CHUNK_CHARACTERS = 2**24


class Queries:
    """The texts or images to label.

    A file is read through once on construction, so that an error in its last line is found before any work is done.

    Attributes:
        items: Returns the texts or the images, in order.
    """

    def __init__(self, query: Query, kind: str, layout: Layout) -> None:
        self.kind, self.listing, self.messages = kind, Listing(), list[str]()
        self.items: Callable[[], Iterable[Any]]
        self._others: Callable[[], Iterable[dict[str, Any]]] = lambda: itertools.repeat({}, self.count)
        self._table: Table | None = None
        if isinstance(query, str | os.PathLike):
            path = existing(query, f"To label {kind} themselves, give a list of them.")
            (self._open_texts if kind == "texts" else self._open_images)(path, layout)
        elif is_in_memory(query):
            self._open_table(query, Path(), layout)
        else:
            self.items = _listed(query, kind).__iter__
        self.count = sum(1 for _ in self.items())
        if not self.count and isinstance(query, str | os.PathLike):
            expected = "a folder of PNG, JPEG or similar files" if kind == "images" else "a table with a column `text`"
            raise bl.BilevelError(f"{query} has no {kind[:-1]}. Give {expected}.")
        if self._table is not None:
            left_out = {
                "a title above the header": self._table.reader.title_rows,
                "empty rows": self._table.reader.empty_rows,
            }
            self.messages += [f"Left out, as {why} of {self._table.name}: {n:,}" for why, n in left_out.items() if n]

    def _open_texts(self, path: Path, layout: Layout) -> None:
        column = layout.text.named(layout.text_column or "text")
        if path.is_dir():
            files = text_files(path, self.listing)
            self.items = lambda: (bl.read_text(file).strip() for file in files)
            self._others = lambda: ({"path": str(file)} for file in files)
        elif is_image(path.name):
            raise bl.BilevelError(f"{path} is an image, and the examples are texts. Give a table with a column `text`.")
        elif name_and_suffix(path)[1] == ".txt" and not layout.text_column and not has_columns(path, column):
            self.items = lambda: (line.removesuffix("\n") for line in lines_of(path))
        else:
            self._open_table(path, path.parent, layout)

    def _open_images(self, path: Path, layout: Layout) -> None:
        if not path.is_dir() and name_and_suffix(path)[1] in SUFFIXES:
            self._open_table(path, path.parent, layout)
        else:
            self.items = (self.listing.images(path) if path.is_dir() else [path]).__iter__

    def _open_table(self, source: Source, folder: Path, layout: Layout) -> None:
        self._table = table = Table(source, [layout.text if self.kind == "texts" else layout.file])
        self._others = lambda: (others for *_, others in table.with_other_cells())
        if self.kind == "texts":
            self.items = lambda: (text for _, (text,) in table)
        else:
            self.items = lambda: (image_in(table, number, cell, folder) for number, (cell,) in table.values())

    @cached_property
    def _holds_numbers(self) -> dict[str, bool]:
        """Maps each other column to whether it holds numbers that its file's format does not tell from text."""
        is_text = self._table is not None and not self._table.reader.has_types
        columns = dict[str, bool]()
        for others in self._others():
            for name, cell in others.items():
                columns[name] = columns.get(name, is_text) and (not cell or as_number(cell) is not None)
        return columns

    @property
    def other_columns(self) -> list[str]:
        """The names of a table's other columns. Text files have their `path`."""
        return [*self._holds_numbers]

    def other_cells(self, *, typed: bool) -> Iterator[list[Any]]:
        """Yields each query's cells in `other_columns`. With `typed`, a CSV's columns of numbers give numbers."""
        for others in self._others():
            yield [
                as_number(others.get(name, "")) if typed and are_numbers else others.get(name)
                for name, are_numbers in self._holds_numbers.items()
            ]

    def labelled(
        self,
        scores_of: Callable[[list[Any]], Scores],
        labels: Sequence[str],
        request: Request = Request(),  # noqa: B008 (frozen)
        chunk_size: int | None = None,
        *,
        transductive: bool = False,
    ) -> Iterator[Any]:
        """Yields a `Label` or a `TextLabel` for each query. `scores_of` scores a chunk of queries."""
        items, record = iter(self.items()), TextLabel if self.kind == "texts" else Label
        max_characters = math.inf if chunk_size == self.count else _CHUNK_CHARACTERS  # a caller may need all at once
        with bl.progress_bar(f"Labelling {self.count:,} {self.kind}", self.count) as progress:
            while chunk := _next_chunk(items, chunk_size or _CHUNK_SIZES[self.kind], max_characters):
                predictions: Iterator[Any] = iter(())
                if nonempty := [item for item in chunk if not is_empty(item)]:
                    with summarised(warnings := list[str]()):
                        predictions = request.predictions(record, nonempty, scores_of(nonempty), labels)
                    self.listing.warnings += warnings[: max(5 - len(self.listing.warnings), 0)]
                for item in chunk:
                    found = TextLabel(item, "", 0.0) if is_empty(item) else next(predictions)
                    found.transductive = transductive
                    yield found
                progress.update(len(chunk))
        log_messages(self.listing, self.messages)


def _listed(query: Any, kind: str) -> list[Any]:
    """Returns the items of a list. Among texts, a number is read as one, and a missing value as an empty one."""
    if not isinstance(query, Iterable):
        raise bl.BilevelError(
            f"The query is a {type(query).__name__}. Give a list of {kind}, a table or a file's name."
        )
    if kind == "images":
        return list(query)
    items = [*map(plain, query)]
    if others := [item for item in items if not isinstance(item, str | int | float | None)]:
        raise bl.BilevelError(f"The examples are texts, and the query has a {type(others[0]).__name__}. Give it texts.")
    return [item if isinstance(item, str) else as_text(item) for item in items]


def _next_chunk(items: Iterator[Any], size: int, max_characters: float) -> list[Any]:
    """Returns the next `size` items, or fewer if they are very long texts."""
    chunk, characters = [], 0
    for item in items:
        chunk.append(item)
        characters += len(item) if isinstance(item, str) else 0
        if len(chunk) == size or characters > max_characters:
            break
    return chunk


def is_empty(item: object) -> bool:
    return isinstance(item, str) and not item.strip()


def log_messages(listing: Listing, messages: Sequence[str] = ()) -> None:
    """Logs the messages, and then the listing's skipped files and warnings."""
    for line in (*messages, *listing.left_out()):
        rank_zero_info(line)
    for line in listing.warnings:
        rank_zero_warn(line)
