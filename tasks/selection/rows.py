"""A file of fine-tuning data: prompts and answers, chats, or texts and labels."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import bilevel_lightning as bl

from ..io.records.labelled import LABEL, TEXT
from ..io.records.tables import Column, MissingColumnError, Table

MOST_ROWS = 1_000_000
_ROLES = {"human": "user", "gpt": "assistant"}  # as ShareGPT's files have them
_PROMPT = Column(("prompt", "question", "instruction", "input", "query"))
_ANSWER = Column(("answer", "completion", "response", "output", "target"))


class Turn(NamedTuple):
    role: str
    content: str


class Row(NamedTuple):
    """A prompt or a text is one turn of the user's, and its answer or label one of the assistant's."""

    turns: Sequence[Turn]

    @property
    def prompt(self) -> str:
        return "\n".join(turn.content for turn in self.turns[:-1])

    @property
    def answer(self) -> str:
        return self.turns[-1].content


def _pair(*cells: str) -> Row:
    *parts, answer = (cell.strip() for cell in cells)
    return Row([Turn("user", "\n\n".join(filter(None, parts))), Turn("assistant", answer)])


def _chat(cell: str) -> Row:
    """What follows the last answer teaches nothing."""
    turns = []
    for message in json.loads(cell or "[]") or []:
        role, content = message.get("role", message.get("from")), message.get("content", message.get("value")) or ""
        if isinstance(content, list):
            content = "".join(part["text"] for part in content)
        turns.append(Turn(_ROLES.get(role.lower(), role.lower()), content.strip()))
    while turns and turns[-1].role != "assistant":
        turns.pop()
    return Row(turns or [Turn("assistant", "")])


_FORMS: Sequence[tuple[str, Sequence[Column], Callable[..., Row]]] = (
    ("chats", [Column(("messages", "conversations", "conversation"), nested=True)], _chat),
    ("prompts", [Column(["instruction"]), Column(["input"]), _ANSWER], _pair),
    ("prompts", [_PROMPT, _ANSWER], _pair),
    ("labels", [Column(TEXT), Column(LABEL)], _pair),
)


class RowFile(NamedTuple):
    """`kind` is "chats", "prompts" or "labels"."""

    table: Table
    kind: str
    rows: list[Row]


def read_rows(path: Path, setting: str) -> RowFile:
    kind, table, build = _form_of(path, setting)
    rows = []
    for line, cells in table:
        try:
            row = build(*cells)
        except (ValueError, TypeError, AttributeError, KeyError):
            raise bl.BilevelError(
                f"The row in line {line} of {path} is no chat. Give a list of messages, each with `role` and `content`."
            ) from None
        if not row.answer:
            what = "label" if kind == "labels" else "answer"
            raise bl.BilevelError(f"The row in line {line} of {path} has no {what}. Give it one, or remove the row.")
        rows.append(row)
        if len(rows) > MOST_ROWS:
            raise bl.BilevelError(f"{path} has more than {MOST_ROWS:,} rows. Score it in parts.")
    if not rows:
        raise bl.BilevelError(f"{path} is empty. Give `{setting}` a file with at least one row.")
    return RowFile(table, kind, rows)


def _form_of(path: Path, setting: str) -> tuple[str, Table, Callable[..., Row]]:
    """By its header, or its first record."""
    if not path.is_file():
        raise bl.BilevelError(f"`{setting}` is {path}, which is no file. Give a JSONL or a CSV file.")
    for kind, columns, build in _FORMS:
        try:
            next(iter(table := Table(path, columns)), None)
        except MissingColumnError:
            continue
        return kind, table, build
    raise bl.BilevelError(
        f"{path} has no known columns. Give each row `prompt` and `answer`, or `messages`, or `text` and `label`."
    )
