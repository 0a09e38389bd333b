"""Writing a table in the format that its suffix names."""

import codecs
import datetime
import decimal
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import bilevel_lightning as bl

from ...extras import imported
from .cells import MAX_DIGITS, as_json, as_text, plain

Rows = Iterable[Sequence[Any]]

_UNWRITTEN_SUFFIXES = (".xls", ".xlsm", ".ods", ".arrow", ".feather", ".pkl", ".gz", ".bz2", ".xz", ".zst", ".zip")
_MAX_SHEET_ROWS, _MAX_SHEET_CELL = 2**20 - 1, 2**15 - 1
_BATCH_ROWS = 4096
# A workbook spells a control character as _x001B_, and so must escape a text that looks like that.
_ESCAPED_IN_SHEETS = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


class Writer:
    """Writes rows as CSV, or as TSV if that is the file's suffix. Its subclasses write the other formats."""

    keeps_types = False

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self.path, self.header = path, header

    def prepare(self, rows: Rows) -> None:
        """Takes rows like those that will be written, and refuses them now if the format cannot hold them."""

    def write(self, rows: Rows) -> None:
        """Replaces the file by the header and the rows, once it is complete."""
        texts = ([cell if type(cell) in (str, int) else as_text(cell) for cell in row] for row in rows)
        separator = "\t" if self.path.suffix.lower() == ".tsv" else ","
        bl.write_csv(self.path, itertools.chain([self.header], texts), separator=separator)


class _JsonWriter(Writer):
    keeps_types = True

    def write(self, rows: Rows) -> None:
        objects = (dict(zip(self.header, map(plain, row), strict=True)) for row in rows)
        write_json(self.path, objects, as_list=self.path.suffix.lower() == ".json")


def write_json(path: Path, objects: Iterable[object], *, as_list: bool) -> None:
    """Writes one object on each line, as JSON Lines or as one list."""
    with bl.atomic_write(path) as file:
        text = codecs.getwriter("utf-8")(file, "backslashreplace")  # JSON's escape for a lone surrogate
        text.write("[\n" if as_list else "")
        for index, content in enumerate(objects):
            text.write((",\n" if index else "") + as_json(content) if as_list else as_json(content) + "\n")
        text.write("\n]\n" if as_list else "")


class _ParquetWriter(Writer):
    keeps_types = True

    def prepare(self, rows: Rows) -> None:
        """Finds each column's type. A column whose cells have no type in common is written as text."""
        arrow = imported("pyarrow", "data")
        self._fields = [arrow.field(name, arrow.null()) for name in self.header]
        self._mixed = set[int]()
        for batch in _batches(rows):
            for index, cells in enumerate(batch):
                field = self._fields[index]
                try:
                    schemas = [arrow.schema([field]), arrow.schema([field.with_type(arrow.array(cells).type)])]
                    self._fields[index] = arrow.unify_schemas(schemas, promote_options="permissive").field(0)
                except (arrow.ArrowException, OverflowError, TypeError):
                    self._fields[index] = field.with_type(arrow.string())
                    self._mixed.add(index)

    def write(self, rows: Rows) -> None:
        arrow, parquet = imported("pyarrow", "data"), imported("pyarrow.parquet", "data")
        schema = arrow.schema(self._fields)
        with bl.atomic_write(self.path) as file, parquet.ParquetWriter(file, schema) as writer:
            for batch in _batches(rows):
                for index in self._mixed:
                    batch[index] = [None if cell is None else as_text(cell) for cell in batch[index]]
                writer.write_table(arrow.table(batch, schema=schema))


def _batches(rows: Rows) -> Iterator[list[list[Any]]]:
    """Yields the columns of each batch of rows."""
    remaining = iter(rows)
    while batch := list(itertools.islice(remaining, _BATCH_ROWS)):
        yield [
            [as_text(cell) if isinstance(cell, str) else plain(cell) for cell in cells]
            for cells in zip(*batch, strict=True)
        ]


class _WorkbookWriter(Writer):
    keeps_types = True

    def prepare(self, rows: Rows) -> None:
        imported("openpyxl", "data")
        for number, row in enumerate(rows, 1):
            if number > _MAX_SHEET_ROWS or any(len(str(_in_sheet(cell))) > _MAX_SHEET_CELL for cell in row):
                raise bl.BilevelError(
                    f"{self.path} cannot hold row {number:,}: a sheet takes {_MAX_SHEET_ROWS:,} rows, and a cell "
                    f"{_MAX_SHEET_CELL:,} characters. Write a .csv or a .parquet file."
                )

    def write(self, rows: Rows) -> None:
        openpyxl = imported("openpyxl", "data")
        workbook = openpyxl.Workbook(write_only=True)
        sheet = workbook.create_sheet()
        for row in itertools.chain([self.header], rows):
            cells = [openpyxl.cell.WriteOnlyCell(sheet, _in_sheet(value)) for value in row]
            for cell in cells:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula, and "#N/A" for an error
            sheet.append(cells)
        with bl.atomic_write(self.path) as file:
            workbook.save(file)


def _in_sheet(value: Any) -> Any:
    """Returns a value that a sheet holds exactly as it is, and any other as text."""
    match value := plain(value):
        case int() if abs(value) < 10**MAX_DIGITS:
            return value
        case float() | decimal.Decimal() if math.isfinite(value):
            return value
        case datetime.datetime() | datetime.time() if value.tzinfo is not None:
            pass
        case None | datetime.date() | datetime.time() | datetime.timedelta():
            return value
    return _ESCAPED_IN_SHEETS.sub(lambda match: f"_x{ord(match[0]):04X}_", as_text(value))


_WRITERS: dict[str, type[Writer]] = {
    ".json": _JsonWriter,
    ".jsonl": _JsonWriter,
    ".ndjson": _JsonWriter,
    ".parquet": _ParquetWriter,
    ".xlsx": _WorkbookWriter,
}


def writer_for(path: Path) -> type[Writer]:
    """Returns the writer of the format that the suffix names. A name such as /dev/stdout gets CSV."""
    if (suffix := path.suffix.lower()) in _UNWRITTEN_SUFFIXES:
        raise bl.BilevelError(
            f"{path} names a format that is not written. End it in .csv, .tsv, .json, .jsonl, .parquet or .xlsx."
        )
    return _WRITERS.get(suffix, Writer)
