"""The tokens of a row for a language model, which its tokenizer and chat template alone decide."""

from typing import Any, NamedTuple

from ..io.records.cells import as_json
from ..pretrained.causal_lm import PretrainedTokenizer
from ..pretrained.tokenization import shortened
from .messages import Row, Turn
from .templates import RenderedChat, shared_length

IGNORE_INDEX = -100


class Encoded(NamedTuple):
    """A row in the form that a network takes.

    Attributes:
        inputs: The tokens, or the text for an encoder.
        targets: The next token at each position, the answer's tokens, or the class index. A position that is not scored
            has `IGNORE_INDEX`.
        is_cut: Whether the row was truncated.
    """

    inputs: Any
    targets: Any
    is_cut: bool = False


def encode_causal(tokenizer: PretrainedTokenizer, row: Row, length: int) -> Encoded:
    """Encodes a row for a causal language model, with every answer scored that has no weight of 0.

    A row of more than `length` tokens loses its beginning, but keeps its start token.
    """
    row = _shortened(tokenizer, row, length)
    if tokenizer.inner.chat_template:
        chat = RenderedChat(tokenizer.inner, row)
        tokens, scored = chat.tokens, chat.scored(length)
    else:
        tokens, scored = _without_template(tokenizer, row)
    targets = [token if is_scored else IGNORE_INDEX for token, is_scored in zip(tokens, scored, strict=True)][1:]
    inputs, targets, is_cut = tokens[:-1][-length:], targets[-length:], len(targets) > length
    if is_cut and tokens[0] == tokenizer.start and any(target != IGNORE_INDEX for target in targets[1:]):
        inputs[0], targets[0] = tokens[0], IGNORE_INDEX  # What follows the cut cannot be predicted.
    return Encoded(inputs, targets, is_cut)


def encode_seq2seq(tokenizer: PretrainedTokenizer, row: Row, length: int) -> Encoded:
    """Encodes a row for an encoder-decoder model, whose input is all turns but the last.

    A long prompt loses its beginning and a long answer its end. Both keep the tokens that the tokenizer adds.
    """
    inner, options = tokenizer.inner, {"return_special_tokens_mask": True, "verbose": False}
    answer = inner(text_target=shortened(row.answer, inner, length), **options)
    targets = _cut(answer["input_ids"], answer["special_tokens_mask"], length, keep_end=False)
    row = _shortened(tokenizer, row, length)
    if inner.chat_template and len(row.turns) > 1:
        tokens = RenderedChat(inner, row).prompt_tokens()
        added = [tokens[0] == tokenizer.start] + [False] * (len(tokens) - 1)
    else:
        prompt = inner(_with_tools_as_text(row).prompt, **options)
        tokens, added = prompt["input_ids"], prompt["special_tokens_mask"]
    inputs = _cut(tokens, added, length, keep_end=True) or [tokenizer.start]
    return Encoded(inputs, targets or [tokenizer.start], max(len(tokens), len(answer["input_ids"])) > length)


def _cut(tokens: list[int], added: list[Any], length: int, *, keep_end: bool) -> list[int]:
    """Returns at most `length` tokens. Those that the tokenizer has added are the last to go."""
    by_priority = sorted(range(len(tokens)), key=lambda index: (not added[index], -index if keep_end else index))
    return [tokens[index] for index in sorted(by_priority[:length])]


def _shortened(tokenizer: PretrainedTokenizer, row: Row, length: int) -> Row:
    """Returns a row with the same last `length` tokens, in which no turn is costly to tokenize."""
    turns = [
        turn._replace(content=shortened(turn.content, tokenizer.inner, length, keep_end=True)) for turn in row.turns
    ]
    return row._replace(turns=turns)


def _with_tools_as_text(row: Row) -> Row:
    return Row([Turn("tools", as_json(row.tools)), *row.turns]) if row.tools else row


def _without_template(tokenizer: PretrainedTokenizer, row: Row) -> tuple[list[int], list[bool]]:
    """Returns the tokens of a row, and whether each is scored.

    Each turn is a line, which starts with its role if there are more than two. An answer ends with the end token.
    """
    turns, end = _with_tools_as_text(row).turns, tokenizer.inner.eos_token_id
    tokens, scored, prompt = [tokenizer.start], [False], ""
    for turn in turns:
        prompt += f"{turn.role}: " if len(turns) > 2 else ""
        if turn.role != "assistant":
            prompt += f"{turn.text}\n"
            continue
        exchange = tokenizer.encode(prompt + turn.text).tolist() + ([] if end is None else [end])
        unscored = shared_length(tokenizer.encode(prompt).tolist(), exchange) if turn.is_scored else len(exchange)
        tokens, prompt = tokens + exchange, ""
        scored += [False] * unscored + [True] * (len(exchange) - unscored)
    return tokens, scored
