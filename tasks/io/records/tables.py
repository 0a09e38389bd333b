"""The one reader of users' tables, whichever format they are in."""

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import bilevel_lightning as bl

from . import json_records
from .cells import as_text, plain
from .columns import Column, MissingColumnError, listed
from .delimited import Delimited
from .formats import IN_MEMORY, Arrow, Columns, Parquet, Reader, Record, Workbook, empty
from .json_records import Json, Objects
from .lines import lines_of, name_and_suffix

__all__ = ["SUFFIXES", "Column", "MissingColumnError", "Source", "Table", "has_columns", "is_in_memory"]

SUFFIXES = (".csv", ".tsv", *json_records.SUFFIXES, ".parquet", ".xlsx")
Source = Any
"""A table's `Path`, or a pandas DataFrame, a Hugging Face data set, an Arrow table, a dict of columns or a list of
dicts."""


class Table:
    """An iterable over the number of each row of a table, and the text of its cells in the requested columns.

    Each pass streams a file of CSV, JSON Lines or Parquet, so these may be of any length.

    Args:
        strict: Whether a stray quotation mark is refused. In free text it may hide the rows after it.

    Attributes:
        name: The file's path, or else what messages call the table.
        suffix: That of the format in which `write_part` writes.
        other_columns: The names of the columns that are not requested. Where each record has its own, as in JSON
            Lines, a pass adds those that it meets.
    """

    def __init__(self, source: Source, columns: Sequence[Column], *, strict: bool = True) -> None:
        self.columns, self.other_columns = columns, set[str]()
        if isinstance(source, Path):
            self.name, self.suffix = str(source), name_and_suffix(source)[1] or ".csv"
            self.reader = _file_reader(source, [column for column in columns if not column.optional], strict)
        else:
            self.name, self.suffix, self.reader = IN_MEMORY, ".jsonl", _memory_reader(source)
        header = self.reader.header
        indices = self._indices(header, self.name) if header else []
        self._needed = [header[index] for index in indices if index is not None] or None

    def _indices(self, names: Sequence[str], source: str) -> list[int | None]:
        indices = [
            column.index_in(names, source) if column.optional else column.required_in(names, source)
            for column in self.columns
        ]
        self.other_columns |= {name for index, name in enumerate(names) if name and index not in indices}
        return indices

    def location(self, number: int) -> str:
        """Returns the start of a sentence about a row, such as "Line 3 of texts.csv"."""
        return f"{self.reader.unit} {number} of {self.name}"

    def describe_unused(self, name: str = "") -> list[str]:
        """Returns a line that names `other_columns`, if there are any. `name` replaces the table's own."""
        unused = sorted(self.other_columns)
        return [f"These columns of {name or self.name} are not used: {listed(unused)}."] if unused else []

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        for number, values in self.values():
            yield number, [self.text(number, value, column) for value, column in zip(values, self.columns, strict=True)]

    def values(self) -> Iterator[tuple[int, list[Any]]]:
        """Yields each row's number, and its requested cells in the types that the format gives them."""
        return ((record.number, values) for record, values, _ in self._rows(self._needed))

    def with_other_cells(self) -> Iterator[tuple[int, list[Any], dict[str, Any]]]:
        """Yields what `values` does, and the other cells by name. One without a name of its own gets its position."""
        for (number, names, cells), values, indices in self._rows(None):
            others = dict[str, Any]()
            for index, (name, cell) in enumerate(zip(names, cells, strict=True)):
                if index not in indices and (name or as_text(cell)):
                    is_own = name and names.index(name) == index
                    others[name if is_own else f"{name or 'column'}_{index + 1}"] = cell
            yield number, values, others

    def _rows(self, needed: Sequence[str] | None) -> Iterator[tuple[Record, list[Any], list[int | None]]]:
        names: Sequence[str] | None = None
        indices = list[int | None]()
        for record in self.reader.records(needed):
            if record.names != names:
                names = record.names
                indices = self._indices(names, self.location(record.number))
            values = [None if at is None else self._decoded(record.names[at], record.values[at]) for at in indices]
            yield record, values, indices

    def _decoded(self, name: str, value: Any) -> Any:
        """Returns the name of a class in the place of its index. Hugging Face marks a row without a label by -1."""
        if (classes := self.reader.class_names.get(name)) is None or not isinstance(value, int):
            return plain(value)
        return classes[value] if 0 <= value < len(classes) else None

    def text(self, number: int, value: Any, column: Column) -> str:
        """Returns the text of a cell, and refuses one that holds several values."""
        if isinstance(value, list | tuple | dict | bytes) and not column.nested:
            raise bl.BilevelError(
                f"{self.location(number)} has {str(value)[:40]} for its `{column.names[0]}`. Give one value, as a "
                "text or a number."
            )
        return as_text(value)

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        """Writes the rows with these zero-based indices, with all their cells and in this table's own format."""
        self.reader.write_part(path, indices)


def has_columns(source: Source, *columns: Column) -> bool:
    """Returns whether a table has the columns."""
    try:
        Table(source, columns)
    except MissingColumnError:
        return False
    except bl.BilevelError:  # the error is raised again when the table is read
        pass
    return True


def _file_reader(path: Path, columns: Sequence[Column], strict: bool) -> Reader:
    if (suffix := name_and_suffix(path)[1]) == ".parquet":
        return Parquet(path)
    if suffix == ".xlsx":
        return Workbook(path, columns)
    if not (start := next(filter(str.strip, lines_of(path)), "").lstrip()):
        raise empty(path, columns)
    if suffix in json_records.SUFFIXES or start.startswith(('{"', "{ ")):
        return Json(path, columns[0])
    return Delimited(path, columns, strict=strict)


def is_in_memory(source: object) -> bool:
    """Returns whether the object is a table, and not a file's name or a list of texts or of images."""
    if isinstance(source, list | tuple):
        return bool(source) and isinstance(source[0], Mapping)
    kinds = (("pandas", "DataFrame"), ("pyarrow", "Table"), ("datasets", "Dataset"), ("datasets", "IterableDataset"))
    return isinstance(source, Mapping) or any(_is_instance(source, *kind) for kind in kinds)


def _is_instance(source: object, library: str, kind: str) -> bool:
    """Returns whether the object is of a library's class, without importing the library."""
    return (module := sys.modules.get(library)) is not None and isinstance(source, getattr(module, kind))


def _memory_reader(source: Source) -> Reader:
    if not is_in_memory(source):
        raise bl.BilevelError(
            f"A {type(source).__name__} is no table. Give a file's name, a pandas DataFrame, a Hugging Face data set, "
            "a dict of columns or a list of dicts."
        )
    if _is_instance(source, "datasets", "DatasetDict") or _is_instance(source, "datasets", "IterableDatasetDict"):
        raise bl.BilevelError(f"The data set has the splits {[*source]}. Give one of them.")
    if _is_instance(source, "datasets", "Dataset"):
        return Arrow(source.features.arrow_schema, source.with_format("arrow"))
    if _is_instance(source, "pyarrow", "Table"):
        return Arrow(source.schema, source)
    if _is_instance(source, "pandas", "DataFrame"):
        return Columns(source.columns, (cells for _, cells in source.items()))
    if isinstance(source, Mapping):
        return Columns(source, source.values())
    return Objects(list(enumerate(source, 1)))
