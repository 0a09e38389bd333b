"""Tables as people save them: CSV with any separator and a title above its header, JSON Lines, and JSON."""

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
_TITLE_LINES = 30
_LONGEST_LINE = 2**24
Row = tuple[int, list[str]]
"""Its line, and the cells that were asked for."""


class MissingColumnError(bl.BilevelError):
    pass


@dataclass(frozen=True)
class Column:
    """
    Attributes:
        names: The first is the usual one. The others count where that is absent.
        setting: By which a user names another, if there is one.
        nested: Whether a cell may be a list or an object, which then comes as JSON.
    """

    names: Sequence[str]
    setting: str = ""
    nested: bool = False

    def named(self, name: str | None) -> "Column":
        return replace(self, names=[name]) if name else self

    def place(self, header: Sequence[str], path: Path) -> int | None:
        for fits in (
            lambda cell: cell == self.names[0] and len(self.names) == 1,
            lambda cell: _simplified(cell) == _simplified(self.names[0]),
            lambda cell: _simplified(cell) in map(_simplified, self.names),
        ):
            places = [place for place, cell in enumerate(header) if fits(cell)]
            if len(places) > 1:
                remedy = f"Name one with `{self.setting}`, or rename the other" if self.setting else "Keep one"
                raise bl.BilevelError(f"{path} has the columns {[header[place] for place in places]}. {remedy}.")
            if places:
                return places[0]
        return None


def _simplified(name: str) -> str:
    return "".join(filter(str.isalnum, name)).casefold()


def lines_of(path: Path) -> Iterator[str]:
    """Each with its line break."""
    rest = ""
    for part in bl.stream_text(path):
        *lines, rest = (rest + part).split("\n")
        yield from (f"{line}\n" for line in lines)
        if len(rest) > _LONGEST_LINE:
            raise bl.BilevelError(f"{path} has a line of more than {_LONGEST_LINE:,} characters. Is it the right file?")
    if rest:
        yield rest


class Table:
    """It is read anew at each pass, so it may be of any length.

    Args:
        strict: Whether a stray quotation mark is refused. In free text it may hide the rows after it.

    Attributes:
        empty_rows: How many the last pass has left out.
    """

    def __init__(self, path: Path, columns: Sequence[Column], *, strict: bool = True) -> None:
        self.path, self.columns, self.empty_rows, self._strict = path, columns, 0, strict
        self._quoting: Any = csv.QUOTE_MINIMAL
        start = "".join(itertools.islice(filter(str.strip, lines_of(path)), 1)).lstrip()
        if not start:
            raise bl.BilevelError(f"{path} is empty. Give it a header, such as `{self._usual()}`, and rows below that.")
        self._is_json = start.startswith(('{"', "{ ")) or (path.suffix.lower() in SUFFIXES[2:])
        self._is_array = self._is_json and start.startswith("[")
        if not self._is_json:
            csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))
            self._find_header()
            self._find_quoting()

    def _usual(self) -> str:
        return ",".join(column.names[0] for column in self.columns)

    def _missing(self, header: Sequence[str]) -> bl.BilevelError:
        column = next(column for column in self.columns if column.place(header, self.path) is None)
        remedy = f"Name the right one with `{column.setting}`, or start" if column.setting else "Start"
        found = ", ".join(repr(cell[:30]) for cell in header[:8])
        return MissingColumnError(
            f"{self.path} has no column `{column.names[0]}`; it starts with {found}. {remedy} the file with the "
            f"header `{self._usual()}`."
        )

    def _find_header(self) -> None:
        """What is above it is a title."""
        lines, widest = list(itertools.islice(lines_of(self.path), _TITLE_LINES)), list[str]()
        for index, line in enumerate(lines):
            readings = [(_cells(line, separator), separator) for separator in _SEPARATORS]
            header, separator = max(readings, key=lambda reading: (self._fits(reading[0]), len(reading[0])))
            if self._fits(header) and not self._is_title(header, lines[index + 1 :]):
                self._header, self._start = header, index + 1
                self._places: list[Any] = [column.place(header, self.path) for column in self.columns]
                self._separator = separator if len(header) > 1 else _NO_SEPARATOR
                return
            widest = max(widest, [cell for cell in header if cell], key=len) if index < 5 else widest
        raise self._missing(widest)

    def _fits(self, header: Sequence[str]) -> bool:
        return all(column.place(header, self.path) is not None for column in self.columns)

    def _is_title(self, cells: Sequence[str], below: Sequence[str]) -> bool:
        """A title may be a word such as "Queries" too, above a header that has the usual names."""
        usual = {_simplified(column.names[0]) for column in self.columns}
        headers = (_cells(line, separator) for line in below[:5] for separator in _SEPARATORS)
        return not usual <= set(map(_simplified, cells)) and any(usual <= set(map(_simplified, h)) for h in headers)

    def _reader(self) -> Any:
        lines = itertools.islice(lines_of(self.path), self._start, None)
        return csv.reader(
            lines, delimiter=self._separator, quoting=self._quoting, strict=self._strict, skipinitialspace=True
        )

    def _find_quoting(self) -> None:
        """Many files with tabs quote nothing, so that a quotation mark is part of the text."""
        try:
            for _ in self._reader() if self._separator == "\t" else ():
                pass
        except csv.Error:
            self._quoting = csv.QUOTE_NONE

    def __iter__(self) -> Iterator[Row]:
        return ((line, cells) for line, cells, _ in self._whole_rows())

    def _whole_rows(self) -> Iterator[tuple[int, list[str], Any]]:
        """Each also with all its cells, or as its object."""
        self.empty_rows = 0
        return self._records() if self._is_json else self._rows()

    def write_part(self, path: Path, places: Collection[int]) -> None:
        """The rows at these places, from 0, with all their cells and in this table's own format."""
        rows = (whole for place, (*_, whole) in enumerate(self._whole_rows()) if place in places)
        with bl.atomic_write(path) as file:
            text = codecs.getwriter("utf-8")(file, "backslashreplace")  # which is JSON for half a character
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
                    yield line, [cells[place] if place < len(cells) else "" for place in self._places], cells
                line = self._start + reader.line_num + 1
        except csv.Error as error:
            raise bl.BilevelError(
                f"Line {line} of {self.path} cannot be read: {error}. Put a text that holds the separator or a "
                'quotation mark in quotation marks, and write each of its own as "".'
            ) from None

    def _records(self) -> Iterator[tuple[int, list[str], Any]]:
        for line, record in self._objects():
            if not isinstance(record, Mapping):
                raise bl.BilevelError(f"Record {line} of {self.path} is no object. Give each the keys {self._usual()}.")
            places = [column.place(list(record), self.path) for column in self.columns]
            if None in places:
                raise MissingColumnError(f"Record {line} of {self._missing(list(record))}")
            values = list(record.values())
            pairs = zip(places, self.columns, strict=True)
            yield line, [self._as_text(values[place or 0], line, column) for place, column in pairs], record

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
            place, cause = number or getattr(error, "lineno", 1), getattr(error, "msg", "it is nested too deeply")
            raise bl.BilevelError(
                f"Line {place} of {self.path} is no JSON ({cause}). "
                "Give one object on each line, or one list of objects."
            ) from None

    def _as_text(self, value: object, line: int, column: Column) -> str:
        if isinstance(value, list | dict) and not column.nested:
            raise bl.BilevelError(f"Record {line} of {self.path} has {str(value)[:40]} for a cell. Give one value.")
        if isinstance(value, str):
            return value.encode(errors="replace").decode()  # half of a pair of surrogates is no text
        return "" if value is None or value != value else json.dumps(value)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
