"""The tokens of a row for a language model, which its tokenizer alone decides."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import bilevel_lightning as bl

from ..extras import first_line
from ..pretrained.causal_lm import PretrainedTokenizer
from ..pretrained.tokenization import shortened
from .rows import Row, Turn

IGNORE_INDEX = -100


class Encoded(NamedTuple):
    """A row in the form that a network takes.

    Attributes:
        inputs: The tokens, or the text for an encoder.
        targets: The next token at each position, the answer's tokens, or the class index.
        is_cut: Whether the row was truncated.
    """

    inputs: Any
    targets: Any
    is_cut: bool = False


def encode_causal(tokenizer: PretrainedTokenizer, row: Row, length: int) -> Encoded:
    tokens, targets = [tokenizer.start], []
    turns = [Turn(role, _shortened(tokenizer, content, length)) for role, content in row.turns]
    for part, is_answer in _segments(tokenizer, turns):
        tokens += part
        targets += part if is_answer else [IGNORE_INDEX] * len(part)
    return Encoded(tokens[:-1][-length:], targets[-length:], len(targets) > length)


def _segments(tokenizer: PretrainedTokenizer, turns: Sequence[Turn]) -> list[tuple[list[int], bool]]:
    """Returns the segments of a chat as tokens, each with whether it is an answer."""
    if tokenizer.inner.chat_template:
        return _template_segments(tokenizer, [turn._asdict() for turn in turns])
    parts = []
    for role, content in turns:
        if len(turns) > 2:
            parts.append((_tokens(tokenizer, f"{role}: "), False))
        parts.append(
            (_tokens(tokenizer, content) + _end(tokenizer), True)
            if role == "assistant"
            else (_tokens(tokenizer, f"{content}\n"), False)
        )
    return parts


def _template_segments(tokenizer: PretrainedTokenizer, messages: list[dict[str, str]]) -> list[tuple[list[int], bool]]:
    """Splits a chat by the model's chat template. An answer is what the template appends to its prompt."""
    inner, parts, rendered = tokenizer.inner, [], ""
    for index in (index for index, message in enumerate(messages) if message["role"] == "assistant" and index):
        for count, is_answer in ((index, False), (index + 1, True)):
            try:
                text = inner.apply_chat_template(messages[:count], tokenize=False, add_generation_prompt=not is_answer)
            except Exception as error:  # A template may raise any exception.
                raise bl.BilevelError(
                    f"The model's chat template refuses a row ({first_line(error)}). Mend it."
                ) from None
            added = text[sum(1 for _ in itertools.takewhile(bool, map(operator.eq, rendered, text))) :]
            parts.append((inner.encode(added, add_special_tokens=False, verbose=False), is_answer))
            rendered = text
    if not parts:
        raise bl.BilevelError("A chat has an answer and nothing before it. Give it a message of the user's.")
    first, _ = parts[0]
    del first[: first[:1] == [tokenizer.start]]  # `encode` adds the start token itself.
    return parts


def encode_seq2seq(tokenizer: PretrainedTokenizer, row: Row, length: int) -> Encoded:
    texts = _shortened(tokenizer, row.prompt, length), _shortened(tokenizer, row.answer, length, keep_end=False)
    prompt, answer = (_tokens(tokenizer, text) + _end(tokenizer) for text in texts)
    return Encoded(prompt[-length:], answer[:length], max(len(prompt), len(answer)) > length)


def _tokens(tokenizer: PretrainedTokenizer, text: str) -> list[int]:
    return tokenizer.encode(text).tolist()


def _end(tokenizer: PretrainedTokenizer) -> list[int]:
    end = tokenizer.inner.eos_token_id
    return [] if end is None else [end]


def _shortened(tokenizer: PretrainedTokenizer, text: str, length: int, *, keep_end: bool = True) -> str:
    return shortened(text, tokenizer.inner, length, keep_end=keep_end)
