"""The reader of CSV and TSV files."""

import codecs
import csv
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from clevercsv.consistency import ConsistencyDetector
from clevercsv.dialect import SimpleDialect
from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from .columns import MAX_TITLE_ROWS, SAMPLE_ROWS, Column, find_header, is_above_table
from .formats import Reader, Record
from .lines import lines_of, name_and_suffix

_SEPARATORS, _NO_SEPARATOR = ",;\t|", "\x1f"
_SAMPLE_CHARACTERS, _MAX_CELL = 2**14, 2**26


class Delimited(Reader):
    """The reader of a text file whose cells are separated by commas, semicolons, tabs or bars.

    Args:
        strict: Whether a stray quotation mark is refused. In free text it may hide the rows after it.
    """

    unit, has_types = "Line", False

    def __init__(self, path: Path, columns: Sequence[Column], *, strict: bool) -> None:
        self._path, self._strict, self._suffix = path, strict, name_and_suffix(path)[1]
        csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
        lines = list(itertools.islice(lines_of(path), MAX_TITLE_ROWS + SAMPLE_ROWS))
        rows_from = cache(partial(_sample, lines))
        may_be_prose = self._suffix == ".txt" and len(columns) == 1  # Any of its lines may hold the word "text".
        if may_be_prose and not is_above_table(rows_from(0)[0], rows_from(0)[1:]):
            raise columns[0].missing_from([lines[0].strip()], path)
        self.title_rows = find_header(rows_from, 1 if may_be_prose else min(len(lines), MAX_TITLE_ROWS), columns, path)
        self._separator = _separator(lines[self.title_rows :])
        reader = _reader(lines[self.title_rows :], self._separator)
        self.header = [cell.strip() for cell in next(reader)]
        self._start = self.title_rows + reader.line_num

    def _body(self) -> Iterator[str]:
        return itertools.islice(lines_of(self._path), self._start, None)

    @cached_property
    def _quoting(self) -> Any:
        """Whether quotation marks enclose cells, or are a part of the text, as in many a TSV."""
        may_be_plain = self._separator in "\t|" or self._suffix == ".tsv"
        lines, copy = itertools.tee(self._body())
        reader, done = _reader(lines, self._separator, strict=self._strict), 0
        hidden_rows, has_line_breaks = "", False
        try:
            for _ in reader:
                spanned = list(filter(str.strip, itertools.islice(copy, reader.line_num - done)))
                if len(spanned) > (1 if may_be_plain else 2) and all(map(self._is_whole_row, spanned)):
                    hidden_rows = hidden_rows or f"{self._start + done + 1} to {self._start + reader.line_num}"
                elif len(spanned) > 1:
                    has_line_breaks = True
                done = reader.line_num
        except csv.Error:
            return csv.QUOTE_NONE if may_be_plain and not has_line_breaks else csv.QUOTE_MINIMAL
        is_plain = bool(hidden_rows) and self._separator in "\t|" and not has_line_breaks
        if hidden_rows and (may_be_plain or len(self.header) > 1):
            rank_zero_warn(
                f"Lines {hidden_rows} of {self._path} look like rows, and are also between quotation marks. They are "
                f"read as {'rows' if is_plain else 'one row'}. If that is wrong, save the table as .xlsx or JSON Lines."
            )
        return csv.QUOTE_NONE if is_plain else csv.QUOTE_MINIMAL

    def _is_whole_row(self, line: str) -> bool:
        return line.count(self._separator) == len(self.header) - 1 and not line.startswith(self._separator)

    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        reader = _reader(self._body(), self._separator, quoting=self._quoting, strict=self._strict)
        line, width, self.empty_rows = self._start + 1, len(self.header), 0
        try:
            for cells in reader:
                if any(map(str.strip, cells[width:])):
                    raise csv.Error(f"it has {len(cells)} cells, and the header {width}")
                if self._is_data(cells):
                    yield Record(line, self.header, cells[:width] + [""] * (width - len(cells)))
                line = self._start + reader.line_num + 1
        except csv.Error as error:
            raise bl.BilevelError(
                f"Line {line} of {self._path} cannot be read: {error}. Put a text that holds the separator or a "
                'quotation mark in quotation marks, and write each quotation mark inside it as "".'
            ) from None

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        with bl.atomic_write(path) as file:
            rows = itertools.chain([self.header], (record.values for record in self._part(indices)))
            csv.writer(codecs.getwriter("utf-8")(file), delimiter=self._separator).writerows(rows)


def _reader(lines: Iterable[str], separator: str, **options: Any) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, **options)


def _sample(lines: Sequence[str], start: int) -> list[list[str]]:
    """Returns the rows from a line on, as they are read if that line is the header."""
    reader = _reader(lines[start : start + SAMPLE_ROWS], _separator(lines[start:]))
    return [[cell.strip() for cell in row] for row in reader]


def _separator(lines: Sequence[str]) -> str:
    """Returns the separator of the first line. Of several, CleverCSV chooses by how well each fits the lines below."""
    dialects = [SimpleDialect(separator, '"', "") for separator in _SEPARATORS if separator in lines[0]]
    sample = "".join(lines[:SAMPLE_ROWS])[:_SAMPLE_CHARACTERS]
    scores = ConsistencyDetector().compute_consistency_scores(sample, dialects)
    return next((dialect.delimiter for dialect in ConsistencyDetector.get_best_dialects(scores)), "") or _NO_SEPARATOR
