"""The columns that are requested from a table, and the header in which they are found."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import bilevel_lightning as bl

# The usual names of a table's columns.
TEXT = ("text", "sentence", "utterance", "content", "message", "query")
LABEL = ("label", "class", "category", "intent")
FILE = ("filename", "path", "file", "image", "filepath", "image_path", "image_name")

MAX_TITLE_ROWS, SAMPLE_ROWS = 30, 20
_NEARBY_ROWS, _SHOWN_COLUMNS = 5, 20
Grid = Sequence[Sequence[str]]


class MissingColumnError(bl.BilevelError):
    """The error for a table that lacks a requested column. `header` has the names of those that it has."""

    header: Sequence[str] = ()


@dataclass(frozen=True)
class Column:
    """A column that is requested from a table.

    Attributes:
        names: The column's usual name, followed by alternatives that count where the usual name is absent.
        setting: The option with which a user names another column, if there is one.
        nested: Whether a cell may be a list or an object, which is then returned as JSON.
        optional: Whether the table or a row may lack the column. Its cell is then empty.
    """

    names: Sequence[str]
    setting: str = ""
    nested: bool = False
    optional: bool = False

    def named(self, name: str | None) -> "Column":
        """Returns this column with `name` as its only name, or unchanged if no name is given."""
        return replace(self, names=[name]) if name else self

    def is_in(self, header: Sequence[str]) -> bool:
        """Returns whether the header has one of the column's names."""
        return not {*map(_normalized, self.names)}.isdisjoint(map(_normalized, header))

    def index_in(self, header: Sequence[str], source: object) -> int | None:
        """Returns the column's index in the header, or `None` if it is absent. An ambiguous header is refused."""
        for matches in (
            lambda cell: cell == self.names[0] and len(self.names) == 1,
            lambda cell: _normalized(cell) == _normalized(self.names[0]),
            lambda cell: self.is_in([cell]),
        ):
            indices = [index for index, cell in enumerate(header) if matches(cell)]
            if len(indices) > 1:
                remedy = f"Name one with `{self.setting}`, or rename the other" if self.setting else "Keep one"
                raise bl.BilevelError(f"{source} has the columns {[header[index] for index in indices]}. {remedy}.")
            if indices:
                return indices[0]
        return None

    def required_in(self, header: Sequence[str], source: object) -> int:
        """Returns the column's index in the header, or raises an error that names the columns that there are."""
        if (index := self.index_in(header, source)) is None:
            raise self.missing_from(header, source)
        return index

    def missing_from(self, header: Sequence[str], source: object, advice: str = "") -> MissingColumnError:
        """Returns the error for a header that lacks the column."""
        remedy = f"Name the right one with `{self.setting}`, or give" if self.setting else "Give"
        error = MissingColumnError(
            f"{source} has no column `{self.names[0]}`; its columns are {listed(header)}. "
            f"{remedy} it a header with that name.{advice}"
        )
        error.header = header
        return error


def listed(header: Sequence[str]) -> str:
    """Returns the names of a header's columns, for a message."""
    names = [repr(name[:30]) for name in header if name]
    return ", ".join(names[:_SHOWN_COLUMNS] or ["none"]) + (", …" if len(names) > _SHOWN_COLUMNS else "")


def _normalized(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name))).casefold() or name


def find_header(rows_from: Callable[[int], Grid], count: int, columns: Sequence[Column], source: object) -> int:
    """Returns the index of the header among the first `count` rows. The rows above it are a title.

    `rows_from` returns the row at an index, followed by a sample of those below it.
    """
    headers = _possible_headers(rows_from, count, columns)
    if (index := next(headers, None)) is None:
        samples = map(rows_from, range(min(count, _NEARBY_ROWS)))
        widest = max(samples, key=lambda rows: (any(rows[0]) and is_above_table(rows[0], rows[1:]), _span(rows[0])))[0]
        column = next((column for column in columns if not column.is_in(widest)), columns[0])
        raise column.missing_from(widest, source, " If that row is a title, leave an empty row below it.")
    if _width(rows_from(index)[0]) == 1:  # A title such as "Message" fits too.
        for later in _possible_headers(rows_from, min(count, index + 1 + _NEARBY_ROWS), columns):
            if _width(rows_from(later)[0]) > 1 and any(map(any, rows_from(later)[1:])):
                return later
    return index


def _possible_headers(rows_from: Callable[[int], Grid], count: int, columns: Sequence[Column]) -> Iterator[int]:
    """Yields the indices of the rows that name the columns, and are no data."""
    above: list[Sequence[str]] = []
    for index in range(count):
        row, *below = rows_from(index)
        # One name may be a cell of data by chance, as "text" is in a column of types. Two names are not.
        if all(column.is_in(row) for column in columns) and (
            len(columns) > 1 or not any(map(any, above)) or _stands_out(row, above, below, columns[0])
        ):
            yield index
        above.append(row)


def _stands_out(row: Sequence[str], above: Grid, below: Grid, column: Column) -> bool:
    """Returns whether a row that has the column's name is a header below a title, and not a row of data."""
    if not is_above_table(row, below):
        return False
    if all(_span(other) < _span(row) and not column.is_in(other) for other in above):
        return True
    position = next(position for position, cell in enumerate(row) if column.is_in([cell]))
    if any(_width(other) > 1 and other != row and row[position] in other[position:][:1] for other in (*above, *below)):
        return False
    is_set_off = not any(above[-1]) and any(map(any, below[:1]))
    usual = Column([*column.names, *TEXT, *LABEL, *FILE, "id"])
    return is_set_off or sum(usual.is_in([cell]) for cell in row) > 1 or len(above) == _width(row) == 1


def is_above_table(row: Sequence[str], below: Grid) -> bool:
    """Returns whether most rows below have as many cells as this one, which lines of prose do not."""
    rows = list(filter(any, below))
    return 2 * sum(len(other) >= _width(row) for other in rows) >= len(rows)


def _width(row: Sequence[str]) -> int:
    """Returns the number of cells that are filled."""
    return sum(map(bool, row))


def _span(row: Sequence[str]) -> int:
    """Returns the number of cells up to the last that is filled. pandas gives its first column no name."""
    return max((position for position, cell in enumerate(row, 1) if cell), default=0)
