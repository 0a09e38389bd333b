"""A chat as a model's chat template renders it, and the search for the tokens of its answers."""

import difflib
import itertools
import operator
import re
from collections.abc import Sequence
from typing import Any

import bilevel_lightning as bl

from ..extras import first_line
from .messages import Row

_GENERATION_BLOCK = re.compile(r"\{%[-+]?\s*generation\s*[-+]?%\}")
_PRIVATE_USE = 0xE000


def shared_length(first: Sequence[Any], second: Sequence[Any]) -> int:
    """Returns the length of the common prefix of two texts, or of two lists of tokens."""
    return next(itertools.compress(itertools.count(), map(operator.ne, first, second)), min(len(first), len(second)))


class RenderedChat:
    """A whole chat, rendered and tokenized once by `apply_chat_template`.

    A template may render a turn differently once others follow it, so the tokens are never joined from pieces. Other
    renderings only tell where the answers are. None is searched for a marker or for the user's text, so no text can
    pass for either.

    Attributes:
        tokens: The tokens of the whole chat.
    """

    def __init__(self, tokenizer: Any, row: Row) -> None:
        self._tokenizer, self._row = tokenizer, row
        self._messages, self._tools = [turn.as_message() for turn in row.turns], [*row.tools] or None
        try:
            self._template = tokenizer.get_chat_template(None, self._tools)
            self._text = self._applied(self._messages, tokenize=False)
        except Exception as error:  # A template may raise any exception.
            roles = ", ".join(f"`{role}`" for role in dict.fromkeys(turn.role for turn in row.turns))
            raise self._refusal(f"raises an error ({first_line(error)}) for a chat with the roles {roles}") from None
        self._require_all_rendered()
        self._plain_tokens = self._encoded(self._text)
        # A tokenizer may ask that special tokens in the messages be encoded as ordinary text.
        self.tokens = (
            self._applied(self._messages)["input_ids"] if tokenizer.sanitize_control_tokens else self._plain_tokens
        )

    def _applied(self, messages: list[dict[str, Any]], **options: Any) -> Any:
        return self._tokenizer.apply_chat_template(
            messages, tools=self._tools, tokenizer_kwargs={"verbose": False}, **options
        )

    def _rendered(self, messages: list[dict[str, Any]], *, add_generation_prompt: bool = False) -> str:
        """Returns the text of a part or a variant of the chat, or "" if the template refuses that."""
        try:
            return self._applied(messages, tokenize=False, add_generation_prompt=add_generation_prompt)
        except Exception:
            return ""

    def _encoded(self, text: str) -> list[int]:
        return self._tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _refusal(self, cause: str) -> bl.BilevelError:
        return bl.BilevelError(
            f"The model's chat template {cause}, in the row that starts with {self._row.turns[0].text[:60]!r}. Change "
            "or remove such rows, or choose a model whose template takes them."
        )

    def _require_all_rendered(self) -> None:
        """Raises if the template leaves out the tools, the calls, or all messages of a further role."""
        for name, is_given in (("tools", self._tools), ("tool_calls", any(turn.calls for turn in self._row.turns))):
            if is_given and name not in self._template:
                raise self._refusal(f"leaves out `{name}`")
        for role in sorted({turn.role for turn in self._row.turns} - {"user", "assistant"}):
            changed = [
                message | {"content": f"{message['content']}."} if message["role"] == role else message
                for message in self._messages
            ]
            if self._rendered(changed) == self._text:
                raise self._refusal(f"leaves out the messages with the role `{role}`")

    def prompt_tokens(self) -> list[int]:
        """Returns the tokens after which a model writes the last answer."""
        return self._applied(self._messages[:-1], add_generation_prompt=True)["input_ids"]

    def scored(self, length: int) -> list[bool]:
        """Returns for each token whether it is part of a scored answer. Only the last `length` need to be right."""
        turns, count = self._row.turns, len(self._plain_tokens)
        is_marked = self._tokenizer.is_fast and bool(_GENERATION_BLOCK.search(self._template))
        scored = self._marked() if is_marked else [False] * count
        for index in reversed(range(len(turns))):
            if turns[index].role != "assistant" or turns[index].is_scored == is_marked:
                continue
            start, end = self._span(index)
            if is_marked and (index == 0 or turns[index - 1].role != "assistant"):  # The block may include a header.
                start -= len([*itertools.takewhile(bool, reversed(scored[:start]))])
            scored[start:end] = [turns[index].is_scored] * (end - start)
            if start < count - length:
                break
        scored = scored if self.tokens == self._plain_tokens else _aligned(scored, self._plain_tokens, self.tokens)
        if not any(scored[1:][-length:]):
            raise self._refusal(f"gives no token of an answer among the last {length}")
        return scored

    def _marked(self) -> list[bool]:
        """Returns for each token whether it is in one of the template's `generation` blocks."""
        return [*map(bool, self._applied(self._messages, return_assistant_tokens_mask=True)["assistant_masks"])]

    def _span(self, index: int) -> tuple[int, int]:
        """Returns the range of an answer's tokens, which is what the template appends to its prompt for that answer."""
        prompt = self._rendered(self._messages[:index], add_generation_prompt=True)
        is_last = index == len(self._messages) - 1
        answered = self._text if is_last else self._rendered(self._messages[: index + 1])
        start, end = len(prompt), len(answered)
        has_start, has_end = (bool(text) and self._text.startswith(text) for text in (prompt, answered))
        if has_start and has_end:
            return self._tokens_before(start), self._tokens_before(end, partly=True)
        first, last, closed = self._probed(index)
        if has_end:
            return self._tokens_before(first), self._tokens_before(end, partly=True)
        # The closing marker may share its first characters with what follows it, so a token counts only if whole.
        end = max(self._tokens_before(closed), self._tokens_before(min(last + 1, closed), partly=True))
        return self._tokens_before(start if has_start else first), end

    def _probed(self, index: int) -> tuple[int, int, int]:
        """Returns where in the text an answer starts, where its content ends, and where its turn ends.

        It is for a template that rewrites history. The answer is replaced by a character that the chat does not have.
        The text then differs from the answer's start on, and the turn ends with what follows that character both in the
        whole chat and in one that ends there.
        """
        mark = next(char for char in map(chr, itertools.count(_PRIVATE_USE)) if char not in self._text)
        calls = self._row.turns[index].calls
        probe: dict[str, Any] = {"role": "assistant", "content": mark} | ({"tool_calls": calls} if calls else {})
        probes = [probe]
        if calls:  # Some templates leave out the content of a message that calls a tool.
            function = calls[0].get("function", calls[0])
            renamed = {**function, "name": mark + str(function.get("name", ""))[1:]}
            call = {**calls[0], "function": renamed} if "function" in calls[0] else renamed
            probes.append(probe | {"content": "", "tool_calls": [call, *calls[1:]]})
        for probe in probes:
            messages = [*self._messages[:index], probe, *self._messages[index + 1 :]]
            before, found, after = self._rendered(messages).partition(mark)
            if found:
                closing = self._rendered(messages[: index + 1]).partition(mark)[2]
                last = len(self._text) - len(after)
                return shared_length(before, self._text), last, last + shared_length(closing, after)
        raise self._refusal("leaves out an answer")

    def _tokens_before(self, position: int, *, partly: bool = False) -> int:
        """Returns the number of tokens before a character. With `partly`, one that reaches past it counts too."""
        if position == len(self._text):
            return len(self._plain_tokens)
        tokens = self._encoded(self._text[:position])
        shared = shared_length(tokens, self._plain_tokens)
        return shared + (partly and shared < len(tokens))


def _aligned(flags: list[bool], tokens: list[int], others: list[int]) -> list[bool]:
    """Returns the flags of `tokens` for `others`, which spell the same text and differ in a few places."""
    aligned = []
    for tag, start, end, first, last in difflib.SequenceMatcher(None, tokens, others, autojunk=False).get_opcodes():
        aligned += flags[start:end] if tag == "equal" else [flags[min(start, len(flags) - 1)]] * (last - first)
    return aligned
