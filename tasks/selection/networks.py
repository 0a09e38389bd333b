"""A hub's model with adapters, as something that encodes rows and gives a loss for each."""

import inspect
import itertools
import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import bilevel_lightning as bl

from ..extras import first_line, imported
from ..pretrained.backbone import Pretrained
from ..pretrained.base import NamedBase, OnNamedBase
from ..pretrained.causal_lm import read_pretrained
from ..pretrained.hub import checksum, locate
from ..pretrained.lora import Lora, unwrapped
from .rows import Row, Turn
from .trunk_cache import TrunkMemory

_UNSCORED = -100
_SCALE = 10.0  # on features of length 1

Group = dict[str, Tensor]
"""Rows of about one length, as a network's `collate` has padded them."""


class Encoded(NamedTuple):
    """
    Attributes:
        inputs: Tokens, or a text.
        targets: The token that should follow each, an answer's tokens, or a class.
        is_cut: Whether the row was too long.
    """

    inputs: Any
    targets: Any
    is_cut: bool = False


def _padded(rows: Sequence[Sequence[int]], value: int, side: Any = "right") -> Tensor:
    return pad_sequence([torch.tensor(row, device="cpu") for row in rows], True, value, side)


def _with_scored(targets: Tensor) -> dict[str, Tensor]:
    """Adds the flat places of the tokens that count, which a pass could not find without a wait for the device."""
    return {"targets": targets, "scored": (targets.flatten() != _UNSCORED).nonzero()[:, 0]}


def _scored_alone(values: Tensor, group: Group) -> Tensor:
    return values[:, -group["targets"].shape[1] :].flatten(0, 1).index_select(0, group["scored"])


class _Stopped(Exception):
    pass


class _LanguageModel(OnNamedBase):
    with_encoder = False

    def __init__(self, name: str, revision: str | None, lora: Lora) -> None:
        super().__init__()
        model, self.tokenizer, revision = read_pretrained(name, revision, with_encoder=self.with_encoder)
        as_read = checksum(model.parameters())
        model.to(torch.bfloat16 if lora.base == "bfloat16" else torch.float32)
        self.model = lora.added_to(model, "SEQ_2_SEQ_LM" if self.with_encoder else "CAUSAL_LM").eval()
        self.base = NamedBase(name, revision, as_read, set(self.model.state_dict()))
        self.longest = getattr(model.config, "max_position_embeddings", None)
        end = self.tokenizer.inner.eos_token_id
        self._end = [] if end is None else [end]
        tokens = torch.arange(1, 7, device="cpu").view(2, 3)
        example = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "targets": tokens}
        self.trunk = TrunkMemory(self.model, lambda: self.model(**self._inputs(example), use_cache=False).logits)

    def _tokens(self, text: str) -> list[int]:
        return self.tokenizer.encode(text).tolist()

    def forward(self, groups: Sequence[Group], key: str | None = None) -> Tensor:
        """Gives each row's mean loss over its own scored tokens, one group of rows after another.

        A later call with the same `key` must have the same groups, and takes the frozen blocks' outputs from this one.
        """
        scores = self._scores(groups, key)
        scores = scores.float() if scores.itemsize < 4 else scores
        wanted = torch.cat([group["targets"].flatten()[group["scored"]] for group in groups])
        losses = F.cross_entropy(scores, wanted, reduction="none").split([len(group["scored"]) for group in groups])
        means = []
        for group, own in zip(groups, losses, strict=True):
            targets = group["targets"]
            by_place = own.new_zeros(targets.numel()).index_copy(0, group["scored"], own).view_as(targets)
            means.append(by_place.sum(1) / (targets != _UNSCORED).sum(1))
        return torch.cat(means)

    def _scores(self, groups: Sequence[Group], key: str | None) -> Tensor:
        """The last layer is the largest, so it runs once, on the scored tokens of all groups.

        The other groups' passes stop before it. What the model does to its scores afterwards thus reaches them all.
        """
        hidden: list[Tensor] = []

        def before_last_layer(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
            hidden.append(_scored_alone(inputs[0], groups[len(hidden)]))
            if len(hidden) < len(groups):
                raise _Stopped
            return torch.cat(hidden)[None]

        last_layer, scores = unwrapped(self.model).get_output_embeddings() or nn.Identity(), []
        with last_layer.register_forward_pre_hook(before_last_layer):
            for place, group in enumerate(groups):
                with suppress(_Stopped), self.trunk.recalling(key and (key, place)):
                    scores.append(self.model(**self._inputs(group), use_cache=False).logits)
        # A model may read that layer's weight itself, and never call it.
        return scores[0][0] if hidden else torch.cat(list(map(_scored_alone, scores, groups)))

    def _inputs(self, group: Group) -> dict[str, Any]:
        raise NotImplementedError


class CausalModel(_LanguageModel):
    """Every answer of a chat is scored. A row that is too long loses its start."""

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        tokens, targets = [self.tokenizer.start], []
        for part, is_answer in self._parts(row.turns):
            tokens += part
            targets += part if is_answer else [_UNSCORED] * len(part)
        return Encoded(tokens[:-1][-length:], targets[-length:], len(targets) > length)

    def _parts(self, turns: Sequence[Turn]) -> list[tuple[list[int], bool]]:
        if self.tokenizer.inner.chat_template:
            return self._by_template([turn._asdict() for turn in turns])
        parts = []
        for role, content in turns:
            if len(turns) > 2:
                parts.append((self._tokens(f"{role}: "), False))
            parts.append(
                (self._tokens(content) + self._end, True)
                if role == "assistant"
                else (self._tokens(f"{content}\n"), False)
            )
        return parts

    def _by_template(self, messages: list[dict[str, str]]) -> list[tuple[list[int], bool]]:
        """An answer is what the template adds to the prompt for it."""
        inner, parts, done = self.tokenizer.inner, [], ""
        for place in (place for place, message in enumerate(messages) if message["role"] == "assistant" and place):
            for count, is_answer in ((place, False), (place + 1, True)):
                try:
                    text = inner.apply_chat_template(
                        messages[:count], tokenize=False, add_generation_prompt=not is_answer
                    )
                except Exception as error:  # a template raises what it likes
                    raise bl.BilevelError(
                        f"The model's chat template refuses a row ({first_line(error)}). Mend it."
                    ) from None
                added = text[sum(1 for _ in itertools.takewhile(bool, map(operator.eq, done, text))) :]
                parts.append((inner.encode(added, add_special_tokens=False, verbose=False), is_answer))
                done = text
        if not parts:
            raise bl.BilevelError("A chat has an answer and nothing before it. Give it a message of the user's.")
        first, _ = parts[0]
        del first[: first[:1] == [self.tokenizer.start]]  # `encode` puts it there too
        return parts

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        """The padding comes first, so that only the last places need scores for the whole vocabulary."""
        mask, targets = (
            _padded([[1] * len(row.inputs) for row in rows], 0, "left"),
            _padded([row.targets for row in rows], _UNSCORED, "left"),
        )
        first = int((targets != _UNSCORED).any(0).int().argmax())
        return {
            "input_ids": _padded([row.inputs for row in rows], 0, "left"),
            "attention_mask": mask,
            **_with_scored(targets[:, first:]),
        }

    def _inputs(self, group: Group) -> dict[str, Any]:
        takes, mask = inspect.signature(type(unwrapped(self.model)).forward).parameters, group["attention_mask"]
        options = {"position_ids": (mask.cumsum(1) - 1).clamp_min(0), "logits_to_keep": group["targets"].shape[1]}
        options = {name: value for name, value in options.items() if name in takes}
        return {"input_ids": group["input_ids"], "attention_mask": mask, **options}


class EncoderDecoder(_LanguageModel):
    """All but the last turn are its input."""

    with_encoder = True

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        prompt, answer = (self._tokens(text) + self._end for text in (row.prompt, row.answer))
        return Encoded(prompt[-length:], answer[:length], max(len(prompt), len(answer)) > length)

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        inputs = {
            "input_ids": _padded([row.inputs for row in rows], 0),
            "attention_mask": _padded([[1] * len(row.inputs) for row in rows], 0),
        }
        return inputs | _with_scored(_padded([row.targets for row in rows], _UNSCORED))

    def _inputs(self, group: Group) -> dict[str, Any]:
        start = torch.full_like(group["targets"][:, :1], self.model.config.decoder_start_token_id)
        before = torch.cat([start, group["targets"][:, :-1].clamp_min(0)], 1)
        return {"input_ids": group["input_ids"], "attention_mask": group["attention_mask"], "decoder_input_ids": before}


class TextClassifier(nn.Module):
    """A linear head on an encoder's features. It starts at 0, and gets its size from the data or a checkpoint."""

    longest = None

    def __init__(self, name: str, revision: str | None, lora: Lora) -> None:
        super().__init__()
        if lora != Lora(lora.rank, blocks=lora.blocks):
            raise bl.BilevelError(
                f"{name} is an encoder, of whose `lora` only `rank` and `blocks` can be set. Leave the rest out."
            )
        self.encoder = Pretrained(name, "lora", blocks=lora.blocks, rank=lora.rank, revision=revision)
        self.encoder.require("texts")
        self.head = nn.Parameter(torch.zeros(1, self.encoder.embed(["a"]).shape[1]))
        self.trunk = TrunkMemory(self.encoder, partial(self.encoder, self.encoder.library.example()))

    def make_room(self, classes: int) -> None:
        if len(self.head) != classes:
            self.head.data = self.head.new_zeros(classes, self.head.shape[1])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self.make_room(len(state_dict.get(f"{prefix}head", self.head)))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def encode(self, row: Row, length: int, classes: dict[str, int]) -> Encoded:
        return Encoded(row.prompt, classes[row.answer], bool(self.encoder.count_cut([row.prompt])))

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        targets = torch.tensor([row.targets for row in rows], device="cpu")
        return self.encoder.preprocess([row.inputs for row in rows]) | {"targets": targets}

    def forward(self, groups: Sequence[Group], key: str | None = None) -> Tensor:
        """As a language model's."""
        parts = []
        for place, group in enumerate(groups):
            with self.trunk.recalling(key and (key, place)):
                parts.append(self.encoder({name: part for name, part in group.items() if name != "targets"}))
        features = torch.cat(parts)
        targets = torch.cat([group["targets"] for group in groups])
        return F.cross_entropy(_SCALE * F.normalize(features) @ self.head.T, targets, reduction="none")


Network = CausalModel | EncoderDecoder | TextClassifier


def network_for(name: str, revision: str | None, lora: Lora) -> Network:
    config = locate(name, revision).settings()
    if config.get("is_encoder_decoder"):
        return EncoderDecoder(name, revision, lora)
    causal = imported("transformers.models.auto.modeling_auto").MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
    generates = not set(config.get("architectures") or ()).isdisjoint(causal)
    return (CausalModel if generates else TextClassifier)(name, revision, lora)
