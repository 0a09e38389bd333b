"""Reads and labels the queries in order, one chunk at a time, so that memory does not grow with their number."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

import bilevel_lightning as bl

from ..io.images import summarised
from ..io.listing import Listing, is_image
from ..io.records.labelled import text_files
from ..io.records.tables import SUFFIXES, Table, lines_of
from .examples import Layout, existing, has_column

Query = str | Path | Sequence[Any]
"""A file or a folder, or a list of texts or of images."""

_CHUNK_SIZES = {"texts": 4096, "images": 2048}
_CHUNK_CHARACTERS = 2**24


class Label(NamedTuple):
    """The prediction for one image."""

    path: Path
    label: str
    probability: float


class TextLabel(NamedTuple):
    """The prediction for one text. An empty text has the label "" and the probability 0."""

    text: str
    label: str
    probability: float


class Queries:
    """The texts or images to label.

    A file is read through once on construction, so that an error in its last line is found before any work is done.
    """

    def __init__(self, query: Query, kind: str, layout: Layout) -> None:
        self.kind, self.listing, self.messages = kind, Listing(), list[str]()
        self._items: Callable[[], Iterable[Any]]
        if not isinstance(query, str | Path):
            self._items = list(query).__iter__
        elif kind == "texts":
            self._items = self._texts(existing(query, "--query"), layout)
        else:
            self._items = self._images(existing(query, "--query"), layout).__iter__
        self.count = sum(1 for _ in self._items())
        if not self.count and isinstance(query, str | Path):
            expected = "a folder of PNG, JPEG or similar files" if kind == "images" else "a table with a column `text`"
            raise bl.BilevelError(f"{query} has no {kind[:-1]}. Give {expected}.")

    def _texts(self, path: Path, layout: Layout) -> Callable[[], Iterable[str]]:
        if path.is_dir():
            files = text_files(path, self.listing)
            return lambda: (bl.read_text(file).strip() for file in files)
        if is_image(path.name):
            raise bl.BilevelError(f"{path} is an image, and the examples are texts. Give a table with a column `text`.")
        column = layout.text.named(layout.text_column or "text")
        if path.suffix.lower() == ".txt" and not layout.text_column and not has_column(path, column):
            return lambda: (line.removesuffix("\n") for line in lines_of(path))
        table = Table(path, [layout.text])
        if sum(1 for _ in table) and table.empty_rows:
            self.messages.append(f"Left out, as empty rows of {path}: {table.empty_rows:,}")
        return lambda: (text for _, (text,) in table)

    def _images(self, path: Path, layout: Layout) -> list[Path]:
        if path.is_dir():
            return self.listing.images(path)
        if path.suffix.lower() not in SUFFIXES:
            return [path]
        names = [(line, name.strip().replace("\\", "/")) for line, (name,) in Table(path, [layout.file])]
        files = [path.parent / name for _, name in names]
        files = [
            file if file.is_file() else path.parent / "images" / name
            for file, (_, name) in zip(files, names, strict=True)
        ]
        for file, (line, name) in zip(files, names, strict=True):
            if not file.is_file():
                raise bl.BilevelError(f"Line {line} of {path}: {name!r} is not in {path.parent}. Correct the name.")
        return files

    def labelled(
        self, scores_of: Callable[[list[Any]], Tensor], labels: Sequence[str], chunk_size: int | None = None
    ) -> Iterator[Any]:
        """Yields a `Label` or a `TextLabel` for each query. `scores_of` returns the logits of a chunk of queries."""
        items, label_class = iter(self._items()), TextLabel if self.kind == "texts" else Label
        max_characters = math.inf if chunk_size == self.count else _CHUNK_CHARACTERS  # a caller may need all at once
        with bl.progress_bar(f"Labelling {self.count:,} {self.kind}", self.count) as progress:
            while chunk := _next_chunk(items, chunk_size or _CHUNK_SIZES[self.kind], max_characters):
                nonempty = [item for item in chunk if not _is_empty(item)]
                predictions: Iterator[tuple[float, int]] = iter(())
                if nonempty:
                    with summarised(warnings := list[str]()):
                        probabilities, choices = scores_of(nonempty).softmax(1).max(1)
                    self.listing.warnings += warnings[: max(5 - len(self.listing.warnings), 0)]
                    if not probabilities.isfinite().all():
                        raise bl.BilevelError("The model gives scores that are not finite. Use another one.")
                    predictions = zip(probabilities.tolist(), choices.tolist(), strict=True)
                for item in chunk:
                    probability, choice = (0.0, None) if _is_empty(item) else next(predictions)
                    yield label_class(item, "" if choice is None else labels[choice], probability)
                progress.update(len(chunk))
        log_messages(self.listing, self.messages)


def _next_chunk(items: Iterator[Any], size: int, max_characters: float) -> list[Any]:
    """Returns the next `size` items, or fewer if they are very long texts."""
    chunk, characters = [], 0
    for item in items:
        chunk.append(item)
        characters += len(item) if isinstance(item, str) else 0
        if len(chunk) == size or characters > max_characters:
            break
    return chunk


def _is_empty(item: object) -> bool:
    return isinstance(item, str) and not item.strip()


def log_messages(listing: Listing, messages: Sequence[str] = ()) -> None:
    """Logs the messages, and then the listing's skipped files and warnings."""
    for line in (*messages, *listing.left_out()):
        rank_zero_info(line)
    for line in listing.warnings:
        rank_zero_warn(line)
