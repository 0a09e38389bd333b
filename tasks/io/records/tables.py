"""Reading users' tables: CSV with any common separator and an optional title, JSON Lines, and JSON."""

import codecs
import csv
import itertools
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import bilevel_lightning as bl

SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".json")
_SEPARATORS = ",;\t|"
_NO_SEPARATOR = "\x1f"
_MAX_TITLE_LINES = 30
_MAX_LINE = 2**24
Row = tuple[int, list[str]]
"""A row's line number, and its cells in the requested columns."""


class MissingColumnError(bl.BilevelError):
    """The error for a table that lacks a requested column."""


@dataclass(frozen=True)
class Column:
    """A column that is requested from a table.

    Attributes:
        names: The column's usual name, followed by alternatives that count where the usual name is absent.
        setting: The option with which a user names another column, if there is one.
        nested: Whether a cell may be a list or an object, which is then returned as JSON.
    """

    names: Sequence[str]
    setting: str = ""
    nested: bool = False

    def named(self, name: str | None) -> "Column":
        """Returns this column with `name` as its only name, or unchanged if no name is given."""
        return replace(self, names=[name]) if name else self

    def index_in(self, header: Sequence[str], path: Path) -> int | None:
        """Returns the column's index in the header, or `None` if it is absent. An ambiguous header is refused."""
        for matches in (
            lambda cell: cell == self.names[0] and len(self.names) == 1,
            lambda cell: _normalized(cell) == _normalized(self.names[0]),
            lambda cell: _normalized(cell) in map(_normalized, self.names),
        ):
            indices = [index for index, cell in enumerate(header) if matches(cell)]
            if len(indices) > 1:
                remedy = f"Name one with `{self.setting}`, or rename the other" if self.setting else "Keep one"
                raise bl.BilevelError(f"{path} has the columns {[header[index] for index in indices]}. {remedy}.")
            if indices:
                return indices[0]
        return None


def _normalized(name: str) -> str:
    return "".join(filter(str.isalnum, name)).casefold()


def lines_of(path: Path) -> Iterator[str]:
    """Yields the lines of a text file, each with its line break."""
    rest = ""
    for chunk in bl.stream_text(path):
        *lines, rest = (rest + chunk).split("\n")
        yield from (f"{line}\n" for line in lines)
        if len(rest) > _MAX_LINE:
            raise bl.BilevelError(f"{path} has a line of more than {_MAX_LINE:,} characters. Is it the right file?")
    if rest:
        yield rest


class Table:
    """An iterable over the requested columns of a table. Each pass streams the file, so it may be of any length.

    Only a file that is one JSON list is read into memory at once.

    Args:
        strict: Whether a stray quotation mark is refused. In free text it may hide the rows after it.

    Attributes:
        empty_rows: The number of empty rows that the last pass skipped.
    """

    def __init__(self, path: Path, columns: Sequence[Column], *, strict: bool = True) -> None:
        self.path, self.columns, self.empty_rows, self._strict = path, columns, 0, strict
        self._quoting: Any = csv.QUOTE_MINIMAL
        start = "".join(itertools.islice(filter(str.strip, lines_of(path)), 1)).lstrip()
        if not start:
            raise bl.BilevelError(
                f"{path} is empty. Give it a header, such as `{self._example_header()}`, and rows below that."
            )
        self._is_json = start.startswith(('{"', "{ ")) or (path.suffix.lower() in SUFFIXES[2:])
        self._is_array = self._is_json and start.startswith("[")
        if not self._is_json:
            csv.field_size_limit(max(csv.field_size_limit(), _MAX_LINE))
            self._find_header()
            self._find_quoting()

    def _example_header(self) -> str:
        return ",".join(column.names[0] for column in self.columns)

    def _missing_column(self, header: Sequence[str]) -> bl.BilevelError:
        column = next(column for column in self.columns if column.index_in(header, self.path) is None)
        remedy = f"Name the right one with `{column.setting}`, or start" if column.setting else "Start"
        shown = ", ".join(repr(cell[:30]) for cell in header[:8])
        return MissingColumnError(
            f"{self.path} has no column `{column.names[0]}`; it starts with {shown}. {remedy} the file with the "
            f"header `{self._example_header()}`."
        )

    def _find_header(self) -> None:
        """Finds the header and its separator. The lines above the header are taken as a title."""
        lines, widest = list(itertools.islice(lines_of(self.path), _MAX_TITLE_LINES)), list[str]()
        for line_index, line in enumerate(lines):
            candidates = [(_cells(line, separator), separator) for separator in _SEPARATORS]
            header, separator = max(
                candidates, key=lambda candidate: (self._has_columns(candidate[0]), len(candidate[0]))
            )
            if self._has_columns(header) and not self._is_title(header, lines[line_index + 1 :]):
                self._header, self._start = header, line_index + 1
                self._indices: list[Any] = [column.index_in(header, self.path) for column in self.columns]
                self._separator = separator if len(header) > 1 else _NO_SEPARATOR
                return
            widest = max(widest, [cell for cell in header if cell], key=len) if line_index < 5 else widest
        raise self._missing_column(widest)

    def _has_columns(self, header: Sequence[str]) -> bool:
        return all(column.index_in(header, self.path) is not None for column in self.columns)

    def _is_title(self, cells: Sequence[str], below: Sequence[str]) -> bool:
        """Returns whether the cells are a title, such as "Queries", above a header that has the usual names."""
        usual = {_normalized(column.names[0]) for column in self.columns}
        headers = (_cells(line, separator) for line in below[:5] for separator in _SEPARATORS)
        return not usual <= set(map(_normalized, cells)) and any(usual <= set(map(_normalized, h)) for h in headers)

    def _reader(self) -> Any:
        lines = itertools.islice(lines_of(self.path), self._start, None)
        return csv.reader(
            lines, delimiter=self._separator, quoting=self._quoting, strict=self._strict, skipinitialspace=True
        )

    def _find_quoting(self) -> None:
        """Turns quoting off for a tab-separated file that fails to parse with it, as many never quote."""
        try:
            for _ in self._reader() if self._separator == "\t" else ():
                pass
        except csv.Error:
            self._quoting = csv.QUOTE_NONE

    def __iter__(self) -> Iterator[Row]:
        return ((line, cells) for line, cells, _ in self._full_rows())

    def _full_rows(self) -> Iterator[tuple[int, list[str], Any]]:
        """Yields each row's line number, its requested cells, and all its cells or its JSON object."""
        self.empty_rows = 0
        return self._records() if self._is_json else self._rows()

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        """Writes the rows with these zero-based indices, with all their cells and in this table's own format."""
        rows = (full_row for index, (*_, full_row) in enumerate(self._full_rows()) if index in indices)
        with bl.atomic_write(path) as file:
            text = codecs.getwriter("utf-8")(file, "backslashreplace")  # JSON's escape for a lone surrogate
            if self._is_array:
                json.dump(list(rows), text, ensure_ascii=False, indent=2)
            elif self._is_json:
                text.writelines(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)
            else:
                csv.writer(text, delimiter=self._separator).writerows(itertools.chain([self._header], rows))

    def _rows(self) -> Iterator[tuple[int, list[str], Any]]:
        reader, line = self._reader(), self._start + 1
        try:
            for cells in reader:
                if any(map(str.strip, cells[len(self._header) :])):
                    raise csv.Error(f"it has {len(cells)} cells, and the header {len(self._header)}")
                if not any(map(str.strip, cells)) and (len(self._header) > 1 or not cells):
                    self.empty_rows += 1
                elif len(cells) == 1 or [cell.strip().lstrip("\ufeff") for cell in cells] != self._header:
                    yield line, [cells[index] if index < len(cells) else "" for index in self._indices], cells
                line = self._start + reader.line_num + 1
        except csv.Error as error:
            raise bl.BilevelError(
                f"Line {line} of {self.path} cannot be read: {error}. Put a text that holds the separator or a "
                'quotation mark in quotation marks, and write each quotation mark inside it as "".'
            ) from None

    def _records(self) -> Iterator[tuple[int, list[str], Any]]:
        for line, record in self._objects():
            if not isinstance(record, Mapping):
                raise bl.BilevelError(
                    f"Record {line} of {self.path} is not an object. Give each the keys {self._example_header()}."
                )
            indices = [column.index_in(list(record), self.path) for column in self.columns]
            if None in indices:
                raise MissingColumnError(f"Record {line} of {self._missing_column(list(record))}")
            values = list(record.values())
            pairs = zip(indices, self.columns, strict=True)
            yield line, [self._as_text(values[index or 0], line, column) for index, column in pairs], record

    def _objects(self) -> Iterator[tuple[int, object]]:
        number = 0
        try:
            if self._is_array:
                yield from enumerate(json.loads(bl.read_text(self.path)), 1)
                return
            for number, line in enumerate(lines_of(self.path), 1):
                if line.strip():
                    yield number, json.loads(line.lstrip("\ufeff"))
        except (json.JSONDecodeError, RecursionError) as error:
            error_line, cause = number or getattr(error, "lineno", 1), getattr(error, "msg", "it is nested too deeply")
            raise bl.BilevelError(
                f"Line {error_line} of {self.path} is no JSON ({cause}). "
                "Give one object on each line, or one list of objects."
            ) from None

    def _as_text(self, value: object, line: int, column: Column) -> str:
        if isinstance(value, list | dict) and not column.nested:
            raise bl.BilevelError(f"Record {line} of {self.path} has {str(value)[:40]} for a cell. Give one value.")
        if isinstance(value, str):
            return value.encode(errors="replace").decode()  # a lone surrogate cannot be encoded
        return "" if value is None or value != value else json.dumps(value)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
