"""What a tokenizer loses of a text: all that lies beyond the model's length, and all that its vocabulary lacks."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from lightning.pytorch.utilities import rank_zero_warn

_MARGIN = 128  # Near a cut, up to this many tokens may differ from those of the whole text.
_MAX_CHARACTERS = 2**18  # in one call of a tokenizer, which needs some hundred bytes for each
_LONG_RUNS = re.compile(r"(\s{128})\s+|(\S{128})\S+")
_TEXTS_IN_A_CALL = 64


def shortened(text: str, tokenizer: Any, length: int, *, keep_end: bool = False) -> str:
    """Returns a part of the text that has the same first `length` tokens, or the last ones, and some more.

    A tokenizer truncates only after it has tokenized the whole text. Here it sees a growing part, until that has enough
    tokens. Long runs that make no difference to the tokens, such as white space, are squeezed on the way.
    """
    encode = partial(tokenizer.encode, add_special_tokens=False, verbose=False)
    size, limit = 8 * (length + _MARGIN), max(_MAX_CHARACTERS, 32 * length)
    while len(text) > size:
        part = text[-size:] if keep_end else text[:size]
        if len(tokens := encode(part)) > length + _MARGIN:
            return part
        if size < limit:
            size = min(4 * size, limit)
        elif len(squeezed := _LONG_RUNS.sub(r"\1\2", part)) < size // 2 and encode(squeezed) == tokens:
            text = text[:-size] + squeezed if keep_end else squeezed + text[size:]
        else:
            return part
    return text


@dataclass
class TextTally:
    """Counts the texts that a model cannot read in full.

    Attributes:
        name: The model's name.
        tokenizer: Its tokenizer of transformers. With `None`, as for a model of images, nothing is counted.
        length: The greatest number of tokens that it takes.
        prompt: The prefix of each text.
        total: The number of texts so far.
        cut: How many of them are truncated.
        unknown: In how many of them most characters become the unknown token, or are dropped.
        example: The start of the first such text.
    """

    name: str
    tokenizer: Any
    length: int
    prompt: str = ""
    total: int = 0
    cut: int = 0
    unknown: int = 0
    example: str = ""

    def add(self, texts: Iterable[Any]) -> Self:
        """Counts these texts too."""
        pending = iter(() if self.tokenizer is None else texts)
        while chunk := [*itertools.islice(pending, _TEXTS_IN_A_CALL)]:
            keep_end = self.tokenizer.truncation_side == "left"
            parts = [shortened(text, self.tokenizer, self.length, keep_end=keep_end) for text in chunk]
            rows = self.tokenizer([self.prompt + part for part in parts], verbose=False)["input_ids"]
            unknown_id = self.tokenizer.unk_token_id
            for text, part, tokens in zip(chunk, parts, rows, strict=True):
                self.total += 1
                self.cut += len(tokens) > self.length or len(part) < len(text)
                # A tokenizer that has no unknown token may drop what it does not know.
                if (unknown_id is None or unknown_id in tokens) and self._is_unknown(part, tokens):
                    self.unknown += 1
                    self.example = self.example or part.strip()[:30]
        return self

    def _is_unknown(self, text: str, tokens: list[int]) -> bool:
        """Compares characters and not tokens, because one unknown token may stand for a whole sentence."""
        unknown_id = self.tokenizer.unk_token_id
        known = self.tokenizer.decode([token for token in tokens if token != unknown_id], skip_special_tokens=True)
        return 2 * (_visible(known) - _visible(self.prompt)) < _visible(text)

    def warn_of_unknown(self, role: str = "") -> None:
        """Warns if any text was mostly unknown. `role` says which texts these are, such as "query"."""
        if self.unknown:
            rank_zero_warn(
                f"{self.name} cannot read {self.unknown:,} of the {self.total:,} {role and role + ' '}texts, such as "
                f"{self.example!r}: most of their characters become unknown tokens, so it cannot tell them apart. "
                "Choose a model whose vocabulary has their language, such as a multilingual one."
            )

    def report(self, role: str = "") -> list[str]:
        """Warns of the unknown texts, and returns a message that counts the truncated ones, if there are any."""
        self.warn_of_unknown(role)
        texts = f"{self.cut:,} {role and role + ' '}{'text was' if self.cut == 1 else 'texts were'}"
        return [f"{texts} cut to the model's length of {self.length} tokens."] if self.cut else []


def _visible(text: str) -> int:
    return sum(map(len, text.split()))
