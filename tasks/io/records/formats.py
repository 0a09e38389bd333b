"""The interface of a table's reader, and the readers of Parquet, of workbooks and of tables in memory."""

import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from ...extras import imported
from .cells import as_text, plain
from .columns import MAX_TITLE_ROWS, SAMPLE_ROWS, Column, MissingColumnError, find_header
from .lines import damaged
from .writing import write_json, writer_for

IN_MEMORY = "the table"
_BATCH_ROWS, _WRITTEN_ROWS = 256, 4096


class Record(NamedTuple):
    """A row of a table: its number as the user sees it, and the names and the values of its cells."""

    number: int
    names: Sequence[str]
    values: Sequence[Any]


class Reader(ABC):
    """Yields the rows of a table in one format.

    Attributes:
        header: The names of the columns, or those of the first record if each has its own.
        unit: What the number of a row counts.
        has_types: Whether the format tells a number from a text.
        class_names: The names of the classes, for each column that holds their indices.
        title_rows: The number of rows above the header.
        empty_rows: The number of empty rows that the last pass skipped.
    """

    header: Sequence[str]
    unit, has_types = "Row", True
    class_names: Mapping[str, Sequence[str]] = {}
    title_rows = empty_rows = 0

    @abstractmethod
    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        """Yields the rows. If the `needed` columns are named, it may leave the others out."""

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        """Writes the rows with these zero-based indices, with all their cells."""
        objects = (dict(zip(names, map(plain, values), strict=True)) for _, names, values in self._part(indices))
        write_json(path, objects, as_list=False)

    def _part(self, indices: Collection[int]) -> Iterator[Record]:
        return (record for index, record in enumerate(self.records()) if index in indices)

    def _is_data(self, cells: Sequence[str]) -> bool:
        """Returns whether a row of a sheet is neither empty nor a repeat of the header, and counts the empty ones."""
        if not any(map(str.strip, cells)) and (len(self.header) > 1 or not cells):
            self.empty_rows += 1
            return False
        return len(cells) == 1 or [cell.strip().lstrip("\ufeff") for cell in cells] != self.header


class Columns(Reader):
    """The reader of a dict of columns."""

    def __init__(self, header: Iterable[object], columns: Iterable[Any], source: object = IN_MEMORY) -> None:
        self.header, self._columns = [*map(str, header)], list[list[Any]]()
        for name, cells in zip(self.header, columns, strict=True):
            if isinstance(cells, str) or not isinstance(cells, Iterable):
                raise bl.BilevelError(f"The column {name!r} of {source} is one value. Give each column a list.")
            self._columns.append(list(cells.values() if isinstance(cells, Mapping) else cells))
        if len({*map(len, self._columns)}) > 1:
            lengths = dict(zip(self.header, map(len, self._columns), strict=True))
            raise bl.BilevelError(f"The columns of {source} have the lengths {lengths}. Give each a cell in every row.")

    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        return (Record(number, self.header, row) for number, row in enumerate(zip(*self._columns, strict=True), 1))


class Arrow(Reader):
    """The reader of an Arrow table, which is also what a Hugging Face data set holds."""

    def __init__(self, schema: Any, table: Any) -> None:
        self.header, self._table = schema.names, table
        features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
        self.class_names = {
            name: feature["names"]
            for name, feature in features.items()
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel"
        }

    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        names, numbers = [*dict.fromkeys(needed or self.header)], itertools.count(1)
        for batch in self._batches(names):
            for row in zip(*(batch[name].to_pylist() for name in names), strict=True):
                yield Record(next(numbers), names, row)

    def _batches(self, names: Sequence[str]) -> Iterator[Any]:
        return (self._table[start : start + _BATCH_ROWS] for start in range(0, len(self._table), _BATCH_ROWS))


class Parquet(Arrow):
    """The reader of a Parquet file, which streams only the columns that are needed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._opened() as file:
            super().__init__(file.schema_arrow, None)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = imported("pyarrow.parquet", "data")
        try:
            with parquet.ParquetFile(self._path) as file:
                yield file
        except Exception as error:  # Arrow raises many types of error
            raise damaged(self._path, error) from None

    def _batches(self, names: Sequence[str] | None, size: int = _BATCH_ROWS) -> Iterator[Any]:
        with self._opened() as file:
            yield from file.iter_batches(size, columns=names)

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        with self._opened() as file:
            schema, numbers = file.schema_arrow, itertools.count()
        with (
            bl.atomic_write(path) as output,
            imported("pyarrow.parquet", "data").ParquetWriter(output, schema) as writer,
        ):
            for batch in self._batches(None, _WRITTEN_ROWS):
                writer.write_batch(batch.filter([next(numbers) in indices for _ in range(len(batch))]))


class Workbook(Reader):
    """The reader of the first visible sheet of an .xlsx file that has the columns."""

    def __init__(self, path: Path, columns: Sequence[Column]) -> None:
        fitting, errors = {}, []
        for name, rows in _sheets(path).items():
            rows_from = partial(_sample, rows)
            try:
                index = find_header(rows_from, min(len(rows), MAX_TITLE_ROWS), columns, path)
                fitting[name] = index, rows_from(index)[0], rows
            except MissingColumnError as error:
                errors.append(error)
        if not fitting:
            raise errors[0] if errors else empty(path, columns)
        if len(fitting) > 1:
            rank_zero_warn(f"{path} has a table in each of the sheets {[*fitting]}, and only the first is read.")
        self.title_rows, self.header, self._rows = next(iter(fitting.values()))

    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        self.empty_rows = 0
        for number, row in enumerate(self._rows[self.title_rows + 1 :], self.title_rows + 2):
            if self._is_data([*map(as_text, row)]):
                yield Record(number, self.header, row)

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        writer_for(path)(path, self.header).write(record.values for record in self._part(indices))


def _sample(rows: list[list[Any]], start: int) -> list[list[str]]:
    return [[as_text(cell).strip() for cell in row] for row in rows[start : start + SAMPLE_ROWS]]


def _sheets(path: Path) -> dict[str, list[list[Any]]]:
    """Returns the rows of each visible sheet that has any."""
    calamine = imported("python_calamine", "data")
    try:
        with calamine.CalamineWorkbook.from_path(path) as workbook:
            sheets = {
                sheet.name: workbook.get_sheet_by_name(sheet.name, load_merged_cells=False).to_python(
                    skip_empty_area=False
                )
                for sheet in workbook.sheets_metadata
                if (sheet.typ, sheet.visible) == (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
            }
    except (calamine.CalamineError, OSError) as error:
        raise damaged(path, error) from None
    return {name: [[*map(_from_sheet, row)] for row in rows] for name, rows in sheets.items() if rows}


def _from_sheet(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():  # a sheet holds every number as a float
        return int(value)
    return None if value == "" else value


def empty(path: Path, columns: Sequence[Column]) -> bl.BilevelError:
    """Returns the error for a file that has not even a header."""
    header = ",".join(column.names[0] for column in columns)
    return bl.BilevelError(f"{path} is empty. Give it a header, such as `{header}`, and rows below that.")
