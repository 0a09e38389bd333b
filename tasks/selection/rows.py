"""The reader of fine-tuning data: prompts and answers, chats, or texts and labels."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import bilevel_lightning as bl

from ..io.records.columns import LABEL, TEXT, Column, MissingColumnError, listed
from ..io.records.tables import Source, Table

_MAX_ROWS = 1_000_000
_ROLES = {"human": "user", "gpt": "assistant"}  # ShareGPT's names for the roles
_PROMPT = Column(("prompt", "question", "instruction", "input", "query"))
_ANSWER = Column(("answer", "completion", "response", "output", "target"))


class Turn(NamedTuple):
    """One message of a chat."""

    role: str
    content: str


class Row(NamedTuple):
    """One training example, as a chat. A prompt or a text is a user turn, and its answer or label an assistant turn."""

    turns: Sequence[Turn]

    @property
    def prompt(self) -> str:
        return "\n".join(turn.content for turn in self.turns[:-1])

    @property
    def answer(self) -> str:
        return self.turns[-1].content


def _parse_pair(*cells: str) -> Row:
    *parts, answer = (cell.strip() for cell in cells)
    return Row([Turn("user", "\n\n".join(filter(None, parts))), Turn("assistant", answer)])


def _parse_chat(cell: str) -> Row:
    """Parses a chat, and drops the turns after the last answer, which contribute nothing to the loss."""
    turns = []
    for message in json.loads(cell or "[]") or []:
        role, content = message.get("role", message.get("from")), message.get("content", message.get("value")) or ""
        if isinstance(content, list):
            content = "".join(part["text"] for part in content)
        turns.append(Turn(_ROLES.get(role.lower(), role.lower()), content.strip()))
    while turns and turns[-1].role != "assistant":
        turns.pop()
    return Row(turns or [Turn("assistant", "")])


_FORMATS: Sequence[tuple[str, Sequence[Column], Callable[..., Row]]] = (
    ("chats", [Column(("messages", "conversations", "conversation"), nested=True)], _parse_chat),
    ("prompts", [Column(["instruction"]), Column(["input"]), _ANSWER], _parse_pair),
    ("prompts", [_PROMPT, _ANSWER], _parse_pair),
    ("labels", [Column(TEXT), Column(LABEL)], _parse_pair),
)


class RowFile(NamedTuple):
    """The rows of one file. `kind` is "chats", "prompts" or "labels"."""

    table: Table
    kind: str
    rows: list[Row]


def read_rows(source: Source, setting: str) -> RowFile:
    """Returns the rows of a table. `setting` is the config key that error messages name."""
    kind, table, parse = _detect_format(source, setting)
    rows = []
    for line, cells in table:
        try:
            row = parse(*cells)
        except (ValueError, TypeError, AttributeError, KeyError):
            raise bl.BilevelError(
                f"{table.location(line)} is no chat. Give a list of messages, each with `role` and `content`."
            ) from None
        if not row.answer:
            what = "label" if kind == "labels" else "answer"
            raise bl.BilevelError(f"{table.location(line)} has no {what}. Give it one, or remove the row.")
        rows.append(row)
        if len(rows) > _MAX_ROWS:
            raise bl.BilevelError(f"{table.name} has more than {_MAX_ROWS:,} rows. Score it in parts.")
    if not rows:
        raise bl.BilevelError(f"{table.name} is empty. Give `{setting}` a table with at least one row.")
    return RowFile(table, kind, rows)


def _detect_format(source: Source, setting: str) -> tuple[str, Table, Callable[..., Row]]:
    """Returns the table's kind, the table and its row parser, as told by its header or its first record."""
    if isinstance(source, Path) and not source.is_file():
        raise bl.BilevelError(
            f"`{setting}` is {source}, which is no file. Give a table, such as a JSONL or a CSV file."
        )
    for kind, columns, parse in _FORMATS:
        try:
            return kind, Table(source, columns), parse
        except MissingColumnError as error:
            header = error.header
    raise bl.BilevelError(
        f"{source if isinstance(source, Path) else f'`{setting}`'} has no known columns; its columns are "
        f"{listed(header)}. Give each row `prompt` and `answer`, or `messages`, or `text` and `label`."
    )
