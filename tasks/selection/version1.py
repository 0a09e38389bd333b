"""The rows and the tokens of the first version of `SelectionData`, with which a run that began on them goes on.

That version left out tools, weights and context, and tokenized each turn apart. Other tokens would change the run's
losses in its middle, so nothing here may change.
"""

import json
from collections.abc import Sequence
from typing import Any

from ..io.records.columns import LABEL, TEXT, Column
from .encoding import IGNORE_INDEX, Encoded
from .messages import Row, RowError, Turn
from .networks import EncoderDecoder, Network, TextClassifier
from .rows import Format
from .templates import shared_length

_ROLES = {"human": "user", "gpt": "assistant"}
_ANSWER = Column(("answer", "completion", "response", "output", "target"))


def _parse_pair(*cells: str) -> Row:
    *parts, answer = (cell.strip() for cell in cells)
    return Row([Turn("user", "\n\n".join(filter(None, parts))), Turn("assistant", answer)])


def _parse_chat(cell: Any) -> Row:
    turns = []
    try:
        for message in json.loads(cell) if isinstance(cell, str) else cell:
            role = message.get("role", message.get("from")).lower()
            content = message.get("content", message.get("value")) or ""
            content = "".join(part["text"] for part in content) if isinstance(content, list) else content
            turns.append(Turn(_ROLES.get(role, role), content.strip()))
        while turns[-1].role != "assistant":
            turns.pop()
    except (ValueError, TypeError, AttributeError, LookupError):
        raise RowError("is no chat of the checkpoint's run. Give the table with which that run began.") from None
    return Row(turns)


FORMATS = (
    Format("chats", [Column(("messages", "conversations", "conversation"), nested=True)], _parse_chat),
    Format("prompts", [Column(["instruction"]), Column(["input"]), _ANSWER], _parse_pair),
    Format("prompts", [Column(("prompt", "question", "instruction", "input", "query")), _ANSWER], _parse_pair),
    Format("labels", [Column(TEXT), Column(LABEL)], _parse_pair),
)


def content_of(rows: Sequence[Row]) -> list[Any]:
    """Returns what the fingerprint covers of the rows."""
    return [[[(turn.role, turn.content) for turn in row.turns]] for row in rows]


def encode(network: Network, row: Row, length: int, classes: dict[str, int]) -> Encoded:
    if isinstance(network, TextClassifier):
        return network.encode(row, length, classes)
    tokenizer = network.tokenizer
    end = [] if tokenizer.inner.eos_token_id is None else [tokenizer.inner.eos_token_id]
    if isinstance(network, EncoderDecoder):
        prompt, answer = (tokenizer.encode(text).tolist() + end for text in (row.prompt, row.answer))
        return Encoded(prompt[-length:], answer[:length], max(len(prompt), len(answer)) > length)
    segments = _by_template(tokenizer, row) if tokenizer.inner.chat_template else _as_lines(tokenizer, row, end)
    tokens = [tokenizer.start, *(token for segment, _ in segments for token in segment)]
    targets = [token if is_answer else IGNORE_INDEX for segment, is_answer in segments for token in segment]
    return Encoded(tokens[:-1][-length:], targets[-length:], len(targets) > length)


def _as_lines(tokenizer: Any, row: Row, end: list[int]) -> list[tuple[list[int], bool]]:
    segments = []
    for turn in row.turns:
        if len(row.turns) > 2:
            segments.append((tokenizer.encode(f"{turn.role}: ").tolist(), False))
        if turn.role == "assistant":
            segments.append((tokenizer.encode(turn.content).tolist() + end, True))
        else:
            segments.append((tokenizer.encode(f"{turn.content}\n").tolist(), False))
    return segments


def _by_template(tokenizer: Any, row: Row) -> list[tuple[list[int], bool]]:
    messages, segments, rendered = [turn.as_message() for turn in row.turns], list[tuple[list[int], bool]](), ""
    for index in (index for index, turn in enumerate(row.turns) if turn.role == "assistant" and index):
        for count, is_answer in ((index, False), (index + 1, True)):
            text = tokenizer.inner.apply_chat_template(
                messages[:count], tokenize=False, add_generation_prompt=not is_answer
            )
            tokens = tokenizer.inner.encode(
                text[shared_length(rendered, text) :], add_special_tokens=False, verbose=False
            )
            segments.append((tokens[1:] if not segments and tokens[:1] == [tokenizer.start] else tokens, is_answer))
            rendered = text
    return segments
