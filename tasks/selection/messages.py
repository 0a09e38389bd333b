"""A row of fine-tuning data as a chat, and the parsers that make one of a table's cells."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..io.records.cells import as_json

_ROLES = {"human": "user", "gpt": "assistant", "observation": "tool", "function": "tool"}  # ShareGPT's and OpenAI's

Cell = Any
"""A cell's text, or the list or the object that it holds."""


class Turn(NamedTuple):
    """One message of a chat.

    Attributes:
        role: Who speaks.
        content: What is said.
        fields: What else the chat template gets, such as `tool_calls` or `reasoning_content`.
        weight: 0 for an answer that is only context, and is not scored.
    """

    role: str
    content: str
    fields: Mapping[str, Any] | None = None
    weight: int = 1

    @property
    def is_scored(self) -> bool:
        return self.role == "assistant" and self.weight != 0

    @property
    def calls(self) -> Sequence[Mapping[str, Any]]:
        return (self.fields or {}).get("tool_calls", ())

    @property
    def text(self) -> str:
        """The content, followed by a line of JSON for each tool call."""
        return "\n".join(filter(None, [self.content, *(as_json(call.get("function", call)) for call in self.calls)]))

    def as_message(self) -> dict[str, Any]:
        return {"role": self.role, "content": self.content, **(self.fields or {})}


class Row(NamedTuple):
    """One training example, as a chat that ends in a scored answer, with the tools that the model may call.

    A prompt or a text is a user turn, and its answer or label an assistant turn.
    """

    turns: Sequence[Turn]
    tools: Sequence[Mapping[str, Any]] = ()

    @property
    def prompt(self) -> str:
        """All turns but the last, as plain text."""
        return "\n".join(turn.text for turn in self.turns[:-1])

    @property
    def answer(self) -> str:
        """The last turn, as plain text."""
        return self.turns[-1].text


class RowError(Exception):
    """The error for cells that make no row. Its message continues a sentence that starts with the row's location."""


def parse_labelled(text: str, label: str) -> Row:
    if not label.strip():
        raise RowError("has no label. Give it one, or remove the row.")
    return Row([Turn("user", text.strip()), Turn("assistant", label.strip())])


def parse_chat(messages: Cell, system: Cell, tools: Cell) -> Row:
    return _row(_turns(_decoded(messages) or []), system, tools)


def parse_prompt(prompt: Cell, answer: Cell, system: Cell, tools: Cell, history: Cell, *context: Cell) -> Row:
    """Parses a prompt and its answer, each a text or a list of messages. The context is added to the last question."""
    turns = [Turn("user", prompt.strip())] if isinstance(prompt, str) else _turns(prompt)
    if isinstance(earlier := _decoded(history), list):
        turns = [turn for entry in earlier for turn in _exchange(entry)] + turns
    else:  # It is no dialogue, but a text such as a patient's history.
        context = *context, history
    if passages := [*filter(None, map(_joined, context))]:
        last = max((index for index, turn in enumerate(turns) if turn.role == "user"), default=None)
        if last is None:
            raise RowError("has a context, and no message of the user's to add it to. Give it one.")
        turns[last] = turns[last]._replace(content="\n\n".join(filter(None, [turns[last].content, *passages])))
    return _row(
        turns + ([Turn("assistant", answer.strip())] if isinstance(answer, str) else _turns(answer)), system, tools
    )


def is_chat(value: object) -> bool:
    """Returns whether this is a list of messages."""
    return isinstance(value, list) and all(
        isinstance(message, dict) and isinstance(message.get("role", message.get("from")), str) for message in value
    )


def spelled_chat(text: str) -> Cell:
    """Returns the messages that a text spells as JSON, as a cell of a CSV file may, or else the text."""
    return messages if (messages := _decoded(text)) and is_chat(messages) else text


def _decoded(cell: Cell) -> Cell:
    """Returns the list or the object that a cell spells as JSON, or else the cell."""
    try:
        return json.loads(cell) if isinstance(cell, str) and cell.lstrip()[:1] in ("[", "{") else cell
    except (ValueError, RecursionError):
        return cell


def _joined(cell: Cell) -> str:
    """Returns the text of a cell, in which the items of a list are paragraphs."""
    parts = cell if isinstance(cell, list) else [cell]
    return "\n\n".join(part.strip() if isinstance(part, str) else as_json(part) for part in parts)


def _row(turns: list[Turn], system: Cell, tools: Cell) -> Row:
    """Returns the row, without the turns after the last scored answer, which contribute nothing to the loss."""
    has_answer = any(turn.role == "assistant" for turn in turns)
    while turns and not turns[-1].is_scored:
        turns.pop()
    if has_answer and not turns:
        raise RowError("has only answers with `weight` 0. Give one of them 1, or remove the row.")
    if not turns or not turns[-1].text.strip():
        raise RowError("has no answer. Give it one, or remove the row.")
    if system := _joined(system):
        if turns[0].role != "system":
            turns.insert(0, Turn("system", system))
        elif system not in turns[0].content:
            turns[0] = turns[0]._replace(content=f"{system}\n\n{turns[0].content}")
    return Row(turns, _objects(tools, "tools"))


def _objects(cell: Cell, name: str) -> Sequence[dict[str, Any]]:
    """Returns the objects of a list, of which the whole or each item may be spelled as JSON."""
    if not (found := _decoded(cell)):
        return ()
    objects = [*map(_decoded, found)] if isinstance(found, list) else [found]
    if not all(isinstance(item, dict) for item in objects):
        raise RowError(f"has {str(cell)[:40]} for its `{name}`. Give a list of JSON objects.")
    return objects


def _exchange(entry: Cell) -> list[Turn]:
    """Returns the turns of one entry of a `history`, which is a message, or a question with its answer."""
    if is_chat([entry]):
        return _turns([entry])
    if not (isinstance(entry, list) and len(entry) == 2 and all(isinstance(text, str) for text in entry)):
        raise RowError(f"has {str(entry)[:40]} in its `history`. Give messages, or pairs of a question and an answer.")
    return [Turn("user", entry[0]), Turn("assistant", entry[1])]


def _turns(messages: Cell) -> list[Turn]:
    if not is_chat(messages):
        raise RowError(
            f"is no chat: it has {str(messages)[:40]}. Give a list of messages, each with `role` and `content`."
        )
    return [_turn({key: value for key, value in message.items() if value is not None}) for message in messages]


def _turn(fields: dict[str, Any]) -> Turn:
    role, content = fields.pop("role", fields.pop("from", "")).lower(), fields.pop("content", fields.pop("value", ""))
    if role == "function_call":  # ShareGPT's form of a tool call
        role, content, fields["function_call"] = "assistant", "", content
    functions = _objects(fields.pop("function_call", None), "function_call")
    calls = (
        *_objects(fields.pop("tool_calls", None), "tool_calls"),
        *({"type": "function", "function": function} for function in functions),
    )
    if calls:
        fields["tool_calls"] = [*calls]
    if (weight := fields.pop("weight", 1)) not in (0, 1):
        raise RowError(f"has a message with the `weight` {weight!r}. Give 0 for an answer that is only context, or 1.")
    role = _ROLES.get(role, role)
    return Turn(role, _content(content, role), fields or None, int(weight))


def _content(content: Cell, role: str) -> str:
    """Returns a message's text, which may come in parts. A tool's result may be any JSON value."""
    if isinstance(content, str):
        return content
    if isinstance(content, list):
        texts = [part.get("text") if isinstance(part, dict) else None for part in content]
        if all(isinstance(text, str) for text in texts):
            return "".join(map(str, texts))
        if role != "tool":
            raise RowError("has a message with a part that is no text, such as an image. Only text can be scored.")
    return as_json(content)
