"""The reader of fine-tuning data: prompts and answers, chats, or texts and labels."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import bilevel_lightning as bl

from ..io.records.columns import LABEL, TEXT, Column, MissingColumnError, listed
from ..io.records.formats import Arrow
from ..io.records.tables import Source, Table
from .messages import Cell, Row, RowError, Turn, parse_chat, parse_labelled, parse_prompt, spelled_chat

__all__ = ["FORMATS", "Format", "Row", "RowFile", "RowStream", "Turn", "Unparsed", "changed_pool", "read_rows"]

_MESSAGES = Column(("messages", "conversations", "conversation"), nested=True)
_PROMPT = Column(("prompt", "question", "instruction", "input", "query"), nested=True)
_ANSWER = Column(("answer", "completion", "response", "output", "target"), nested=True)
_SYSTEM, _TOOLS, _HISTORY, _CONTEXT, _INPUT = (
    Column(names, nested=True, optional=True)
    for names in (("system", "system_prompt"), ("tools",), ("history",), ("context",), ("input",))
)
_INSTRUCTION = replace(_PROMPT, names=["instruction"])


class Format(NamedTuple):
    """A form of table: the kind of its rows, its columns, and the function that makes a row of their cells."""

    kind: str
    columns: Sequence[Column]
    parse: Callable[..., Row]


FORMATS = (
    Format("chats", [_MESSAGES, _SYSTEM, _TOOLS], parse_chat),
    Format("prompts", [_INSTRUCTION, _ANSWER, _SYSTEM, _TOOLS, _HISTORY, _INPUT, _CONTEXT], parse_prompt),
    Format("prompts", [_PROMPT, _ANSWER, _SYSTEM, _TOOLS, _HISTORY, _CONTEXT], parse_prompt),
    Format("labels", [Column(TEXT), Column(LABEL)], parse_labelled),
)

Unparsed = tuple[int, list[Any]]
"""A row's number as the user sees it, and its cells."""


class RowStream:
    """An iterable over the rows of a table. Each pass reads the table again, and holds one row at a time.

    Args:
        source: A file's path, or a table in memory.
        setting: The config key that error messages name.
        formats: The forms that the table may have. The first that fits its header or its first record is taken.

    Attributes:
        table: The table.
        kind: "chats", "prompts" or "labels".
    """

    def __init__(self, source: Source, setting: str, formats: Sequence[Format] = FORMATS) -> None:
        self.table, (self.kind, _, self._parse) = _opened(source, setting, formats)
        if next(self.unparsed(), None) is None:
            raise bl.BilevelError(f"{self.table.name} is empty. Give `{setting}` a table with at least one row.")

    def __iter__(self) -> Iterator[Row]:
        return map(self.parse, self.unparsed())

    def unparsed(self) -> Iterator[Unparsed]:
        """Yields what `parse` takes, so that rows can be counted or skipped cheaply."""
        return self.table.values()

    def parse(self, unparsed: Unparsed) -> Row:
        """Returns the row, or raises an error that says where it is and what it lacks."""
        number, values = unparsed
        cells = [self._cell(number, value, column) for value, column in zip(values, self.table.columns, strict=True)]
        try:
            return self._parse(*cells)
        except RowError as error:
            raise bl.BilevelError(f"{self.table.location(number)} {error}") from None

    def _cell(self, number: int, value: Any, column: Column) -> Cell:
        text, reader = self.table.text(number, value, column), self.table.reader
        if isinstance(value, list | tuple | dict):
            # Arrow gives each object the keys of all objects in its column.
            return json.loads(text, object_hook=_without_nulls if isinstance(reader, Arrow) else None)
        return spelled_chat(text) if column.nested and not reader.has_types else text


def _without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _opened(source: Source, setting: str, formats: Sequence[Format]) -> tuple[Table, Format]:
    if isinstance(source, Path) and not source.is_file():
        raise bl.BilevelError(
            f"`{setting}` is {source}, which is no file. Give a table, such as a JSONL or a CSV file."
        )
    for form in formats:
        try:
            return Table(source, form.columns), form
        except MissingColumnError as error:
            header = error.header
    raise bl.BilevelError(
        f"{source if isinstance(source, Path) else f'`{setting}`'} has no known columns; its columns are "
        f"{listed(header)}. Give each row `prompt` and `answer`, or `messages`, or `text` and `label`."
    )


class RowFile(NamedTuple):
    """All rows of one table. `kind` is "chats", "prompts" or "labels", and `notes` name the unused columns."""

    table: Table
    kind: str
    rows: list[Row]
    notes: list[str]


def read_rows(source: Source, setting: str, formats: Sequence[Format] = FORMATS) -> RowFile:
    """Returns all rows of a table. The arguments are those of `RowStream`."""
    stream = RowStream(source, setting, formats)
    return RowFile(stream.table, stream.kind, list(stream), stream.table.describe_unused())


def changed_pool(name: str) -> bl.BilevelError:
    """Returns the error for a pool that was edited during a run."""
    return bl.BilevelError(
        f"{name} has changed since the run began, so its rows are no longer those that were scored. Restore it and run "
        "the same command again, or start a new run in another folder."
    )
