"""Pretrained models with adapters, wrapped so that they encode rows and return a loss for each row."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

import bilevel_lightning as bl

from ..pretrained.backbone import Pretrained
from ..pretrained.base import NamedBase, OnNamedBase
from ..pretrained.causal_lm import is_generative, read_pretrained
from ..pretrained.hub import checksum, locate
from ..pretrained.lora import Lora, unwrapped
from ..pretrained.tokenization import TextTally
from .encoding import IGNORE_INDEX, Encoded, encode_causal, encode_seq2seq
from .rows import Row
from .trunk_cache import TrunkOutputCache

_LOGIT_SCALE = 10.0  # It multiplies the logits, because the features are normalised.

Group = dict[str, Tensor]
"""Rows of similar length, padded by a network's `collate`."""


def _padded(rows: Sequence[Sequence[int]], value: int, side: Any = "right") -> Tensor:
    return pad_sequence([torch.tensor(row, device="cpu") for row in rows], True, value, side)


def _with_scored(targets: Tensor) -> dict[str, Tensor]:
    """Returns the targets and the flat indices of the scored ones, which would otherwise cost a host-device sync."""
    return {"targets": targets, "scored": (targets.flatten() != IGNORE_INDEX).nonzero()[:, 0]}


def _select_scored(values: Tensor, group: Group) -> Tensor:
    """Returns the values at the positions whose tokens are scored."""
    return values[:, -group["targets"].shape[1] :].flatten(0, 1).index_select(0, group["scored"])


class _StopForward(Exception):
    """The exception that ends a forward pass just before the output layer."""


class _LanguageModel(OnNamedBase, ABC):
    """A pretrained language model with LoRA adapters, whose loss covers only the tokens of answers."""

    with_encoder = False

    def __init__(self, name: str, revision: str | None, lora: Lora) -> None:
        super().__init__()
        model, self.tokenizer, location = read_pretrained(name, revision, with_encoder=self.with_encoder)
        base_checksum = checksum(model.parameters())
        model.to(torch.bfloat16 if lora.base == "bfloat16" else torch.float32)
        self.model = lora.added_to(model, "SEQ_2_SEQ_LM" if self.with_encoder else "CAUSAL_LM").eval()
        self.base = NamedBase.at(location, base_checksum, set(self.model.state_dict()), self.model)
        self.max_length = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        tokens = torch.arange(1, 7, device="cpu").view(2, 3)
        example = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "targets": tokens}
        self.trunk = TrunkOutputCache(self.model, lambda: self.model(**self._inputs(example), use_cache=False).logits)

    def tally(self, length: int) -> TextTally:
        return TextTally(self.base.name, self.tokenizer.inner, length)

    def forward(self, groups: Sequence[Group], key: str | None = None) -> Tensor:
        """Returns each row's mean loss over its scored tokens, in the order of the groups.

        A later call with the same `key` must have the same groups, and reuses the frozen blocks' outputs.
        """
        logits = self._logits(groups, key)
        logits = logits.float() if logits.itemsize < 4 else logits
        labels = torch.cat([group["targets"].flatten()[group["scored"]] for group in groups])
        losses = F.cross_entropy(logits, labels, reduction="none").split([len(group["scored"]) for group in groups])
        means = []
        for group, token_losses in zip(groups, losses, strict=True):
            targets = group["targets"]
            by_position = (
                token_losses.new_zeros(targets.numel()).index_copy(0, group["scored"], token_losses).view_as(targets)
            )
            means.append(by_position.sum(1) / (targets != IGNORE_INDEX).sum(1))
        return torch.cat(means)

    def _logits(self, groups: Sequence[Group], key: str | None) -> Tensor:
        """Returns the logits of the scored tokens of all groups.

        The output layer is the largest, so it runs only once. The passes of all groups but the last stop just before
        it, and the last pass feeds it every group's hidden states. Whatever the model then does to its logits thus
        applies to all groups.
        """
        hidden: list[Tensor] = []

        def before_last_layer(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
            hidden.append(_select_scored(inputs[0], groups[len(hidden)]))
            if len(hidden) < len(groups):
                raise _StopForward
            return torch.cat(hidden)[None]

        last_layer, logits = unwrapped(self.model).get_output_embeddings() or nn.Identity(), []
        with last_layer.register_forward_pre_hook(before_last_layer):
            for index, group in enumerate(groups):
                with suppress(_StopForward), self.trunk.caching(key and (key, index)):
                    logits.append(self.model(**self._inputs(group), use_cache=False).logits)
        # A model may use the output layer's weight directly, and then the hook never runs.
        return logits[0][0] if hidden else torch.cat(list(map(_select_scored, logits, groups)))

    @abstractmethod
    def _inputs(self, group: Group) -> dict[str, Any]:
        """Returns the model's keyword arguments for a group."""


class CausalModel(_LanguageModel):
    """A causal language model. Every answer of a chat is scored, and a long row is truncated at the start."""

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        return encode_causal(self.tokenizer, row, length)

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        """Pads the rows on the left, so that only the last positions need logits over the whole vocabulary."""
        mask, targets = (
            _padded([[1] * len(row.inputs) for row in rows], 0, "left"),
            _padded([row.targets for row in rows], IGNORE_INDEX, "left"),
        )
        first = int((targets != IGNORE_INDEX).any(0).int().argmax())
        return {
            "input_ids": _padded([row.inputs for row in rows], 0, "left"),
            "attention_mask": mask,
            **_with_scored(targets[:, first:]),
        }

    def _inputs(self, group: Group) -> dict[str, Any]:
        accepted, mask = inspect.signature(type(unwrapped(self.model)).forward).parameters, group["attention_mask"]
        options = {"position_ids": (mask.cumsum(1) - 1).clamp_min(0), "logits_to_keep": group["targets"].shape[1]}
        options = {name: value for name, value in options.items() if name in accepted}
        return {"input_ids": group["input_ids"], "attention_mask": mask, **options}


class EncoderDecoder(_LanguageModel):
    """An encoder-decoder model, whose input is all turns but the last."""

    with_encoder = True

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        return encode_seq2seq(self.tokenizer, row, length)

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        inputs = {
            "input_ids": _padded([row.inputs for row in rows], 0),
            "attention_mask": _padded([[1] * len(row.inputs) for row in rows], 0),
        }
        return inputs | _with_scored(_padded([row.targets for row in rows], IGNORE_INDEX))

    def _inputs(self, group: Group) -> dict[str, Any]:
        model, targets = unwrapped(self.model), group["targets"]
        if hasattr(model, "prepare_decoder_input_ids_from_labels"):  # mBART, for one, starts with the last token.
            shifted = model.prepare_decoder_input_ids_from_labels(labels=targets)
        else:
            start = torch.full_like(targets[:, :1], model.config.decoder_start_token_id)
            shifted = torch.cat([start, targets[:, :-1].clamp_min(0)], 1)
        return {
            "input_ids": group["input_ids"],
            "attention_mask": group["attention_mask"],
            "decoder_input_ids": shifted,
        }


class TextClassifier(nn.Module):
    """A text encoder with a linear head, which starts at 0 and gets its size from the data or a checkpoint."""

    max_length = None

    def __init__(self, name: str, revision: str | None, lora: Lora) -> None:
        super().__init__()
        if lora != Lora(lora.rank, blocks=lora.blocks):
            raise bl.BilevelError(
                f"{name} is an encoder, of whose `lora` only `rank` and `blocks` can be set. Leave the rest out."
            )
        self.encoder = Pretrained(name, "lora", blocks=lora.blocks, rank=lora.rank, revision=revision)
        self.encoder.require("texts")
        self.head = nn.Parameter(torch.zeros(1, self.encoder.embed(["a"]).shape[1]))
        self.trunk = TrunkOutputCache(self.encoder, partial(self.encoder, self.encoder.library.example()))

    def resize_head(self, classes: int) -> None:
        if len(self.head) != classes:
            self.head.data = self.head.new_zeros(classes, self.head.shape[1])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.resize_head(len(state_dict.get(f"{prefix}head", self.head)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def tally(self, length: int) -> TextTally:
        return self.encoder.tally()

    def encode(self, row: Row, length: int, classes: dict[str, int]) -> Encoded:
        return Encoded(row.prompt, classes[row.answer], bool(self.encoder.tally().add([row.prompt]).cut))

    def collate(self, rows: Sequence[Encoded]) -> dict[str, Tensor]:
        targets = torch.tensor([row.targets for row in rows], device="cpu")
        return self.encoder.preprocess([row.inputs for row in rows]) | {"targets": targets}

    def forward(self, groups: Sequence[Group], key: str | None = None) -> Tensor:
        """Returns each row's cross-entropy, in the order of the groups. `key` acts as for a language model."""
        parts = []
        for index, group in enumerate(groups):
            with self.trunk.caching(key and (key, index)):
                parts.append(self.encoder({name: part for name, part in group.items() if name != "targets"}))
        features = torch.cat(parts)
        targets = torch.cat([group["targets"] for group in groups])
        return F.cross_entropy(_LOGIT_SCALE * F.normalize(features) @ self.head.T, targets, reduction="none")


Network = CausalModel | EncoderDecoder | TextClassifier


def network_for(name: str, revision: str | None, lora: Lora) -> Network:
    """Returns the wrapper that suits the architecture of the named model."""
    location = locate(name, revision)
    config = location.settings()
    network: Network
    if config.get("is_encoder_decoder"):
        network = EncoderDecoder(name, location.revision, lora)
    elif not is_generative(config):
        network = TextClassifier(name, location.revision, lora)
    else:
        network = CausalModel(name, location.revision, lora)
    # It was given the commit, so that the Hub is asked once.
    (network.encoder if isinstance(network, TextClassifier) else network).base.requested = revision
    return network
