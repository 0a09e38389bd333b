"""Pretrained models with adapters, wrapped so that they encode rows and return a loss for each row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from ..pretrained.backbone import Pretrained
from ..pretrained.base import NamedBase, OnNamedBase
from ..pretrained.causal_lm import is_generative, read_pretrained
from ..pretrained.hub import checksum, locate
from ..pretrained.lora import Lora, unwrapped
from ..pretrained.tokenization import TextTally
from ..pretrained.trunk import blocks_in_order
from .encoding import IGNORE_INDEX, Encoded, encode_causal, encode_seq2seq
from .packing import Group, mask_within_rows, only_scored, pack, padded, scored_targets, select_scored
from .rows import Row
from .trunk_cache import TrunkOutputCache

_LOGIT_SCALE = 10.0  # It multiplies the logits, because the features are normalised.
# After these layers of the last block no position reads another, so they are needed only at the scored positions.
_FINAL_LAYERS = "mlp", "attn.c_proj", "self_attn.q_proj", "self_attn.o_proj"
_MAX_PACKED_WIDTH = 4096
# The rows on which a model shows which shortcuts it bears. The last two share a sequence if they are packed.
_EXAMPLES = (
    Encoded([1, 2, 3, 4, 5], [IGNORE_INDEX, IGNORE_INDEX, 4, 5, 6]),
    Encoded([6, 5, 4], [IGNORE_INDEX, 4, 3]),
    Encoded([3, 1], [1, 2]),
)


class _StopForward(Exception):
    """The exception that ends a forward pass just before the output layer."""


class _LanguageModel(OnNamedBase, ABC):
    """A pretrained language model with or without LoRA adapters, whose loss covers only the tokens of answers."""

    with_encoder = False

    def __init__(self, name: str, revision: str | None, lora: Lora | None) -> None:
        super().__init__()
        model, self.tokenizer, location = read_pretrained(name, revision, with_encoder=self.with_encoder)
        base_checksum = checksum(model.parameters())
        model.to(torch.bfloat16 if lora and lora.base == "bfloat16" else torch.float32)
        task = "SEQ_2_SEQ_LM" if self.with_encoder else "CAUSAL_LM"
        self.model = (lora.added_to(model, task) if lora else model).eval()
        self.base = NamedBase.at(location, base_checksum, set(self.model.state_dict()), self.model)
        self.max_length = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        self._packed_width, self._final_layers = 0, list[nn.Module]()
        run = partial(self._run, self.collate(_EXAMPLES))
        self.trunk = TrunkOutputCache(self.model, run)
        last_block = [dict(block.named_modules()) for block in blocks_in_order(self.model, run)[-1:]]
        self._take_shortcuts([layers[name] for layers in last_block for name in _FINAL_LAYERS if name in layers])

    def _take_shortcuts(self, final_layers: list[nn.Module]) -> None:
        """Turns on each shortcut that leaves the logits of the examples as they are."""
        wanted = self._example_logits()
        self._final_layers = final_layers
        if not _gives(self._example_logits, wanted):
            self._final_layers = []
        self._packed_width = self._widest_sequence()
        if self._packed_width and not _gives(self._example_logits, wanted):
            self._packed_width = 0

    @torch.no_grad()
    def _example_logits(self) -> Tensor:
        group = self.collate(_EXAMPLES)
        return self.logits([group], None)[group["owned"].nonzero()[:, 1]]

    def _widest_sequence(self) -> int:
        """Returns how many tokens a sequence of several rows may have."""
        return 0

    def packs(self, rows: Sequence[Encoded]) -> bool:
        """Returns whether `collate` joins these rows into shared sequences, so that their lengths need not be alike."""
        return max(len(row.inputs) for row in rows) <= self._packed_width

    def tally(self, length: int) -> TextTally:
        return TextTally(self.base.name, self.tokenizer.inner, length)

    def forward(self, groups: Sequence[Group], key: str | None = None) -> Tensor:
        """Returns each row's mean loss over its scored tokens, in the order of the groups.

        A later call with the same `key` must have the same groups, and reuses the frozen blocks' outputs.
        """
        logits = self.logits(groups, key)
        logits = logits.float() if logits.itemsize < 4 else logits
        labels = torch.cat([group["targets"].flatten()[group["scored"]] for group in groups])
        losses = F.cross_entropy(logits, labels, reduction="none").split([len(group["scored"]) for group in groups])
        return torch.cat(
            [
                token_losses.where(group["owned"], 0).sum(1) / group["owned"].sum(1)
                for group, token_losses in zip(groups, losses, strict=True)
            ]
        )

    def logits(self, groups: Sequence[Group], key: str | None) -> Tensor:
        """Returns the logits of the scored tokens of all groups.

        The output layer is the largest, so it runs only once. The passes of all groups but the last stop just before
        it, and the last pass feeds it every group's hidden states. Whatever the model then does to its logits thus
        applies to all groups.
        """
        hidden: list[Tensor] = []

        def before_last_layer(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
            hidden.append(select_scored(inputs[0], groups[len(hidden)]))
            if len(hidden) < len(groups):
                raise _StopForward
            return torch.cat(hidden)[None]

        last_layer, logits = unwrapped(self.model).get_output_embeddings() or nn.Identity(), []
        with last_layer.register_forward_pre_hook(before_last_layer):
            for index, group in enumerate(groups):
                cache_key = key and (key, index)
                with suppress(_StopForward), self.trunk.caching(cache_key), only_scored(self._final_layers, group):
                    logits.append(self._run(group))
        # A model may use the output layer's weight directly, and then the hook never runs.
        return logits[0].squeeze(0) if hidden else torch.cat(list(map(select_scored, logits, groups)))

    def _run(self, group: Group) -> Tensor:
        return self.model(**self._inputs(group), use_cache=False).logits

    @abstractmethod
    def collate(self, rows: Sequence[Encoded]) -> Group:
        """Returns the rows as the tensors of one forward pass."""

    @abstractmethod
    def _inputs(self, group: Group) -> dict[str, Any]:
        """Returns the model's keyword arguments for a group."""


def _gives(compute: Callable[[], Tensor], wanted: Tensor) -> bool:
    """Returns whether a model's output is `wanted` up to rounding."""
    try:
        return bool((compute() - wanted).norm() <= 1e-4 * wanted.norm())
    except Exception:  # A model may raise anything for inputs that it was not written for.
        return False


class CausalModel(_LanguageModel):
    """A causal language model. Every answer of a chat is scored, and a long row is truncated at the start."""

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        return encode_causal(self.tokenizer, row, length)

    def _widest_sequence(self) -> int:
        """Keeps a sequence within any window of the model's attention, which the rows' own mask takes the place of."""
        config = self.model.config.get_text_config()
        windows = (getattr(config, name, None) for name in ("sliding_window", "attention_chunk_size"))
        return min(filter(None, (_MAX_PACKED_WIDTH, self.max_length, *windows)))

    def collate(self, rows: Sequence[Encoded]) -> Group:
        lengths = [len(row.inputs) for row in rows]
        sequences = pack(lengths, self._packed_width) if self.packs(rows) else None
        group = scored_targets([row.targets for row in rows], sequences)
        if sequences is not None:
            group["position_ids"] = padded([range(length) for length in lengths], 0, sequences)
        return group | {"input_ids": padded([row.inputs for row in rows], 0, sequences)}

    def _inputs(self, group: Group) -> dict[str, Any]:
        inputs = {name: group[name] for name in ("input_ids", "position_ids") if name in group}
        mask = mask_within_rows(group) if "position_ids" in group else (group["owners"] >= 0).long()
        return inputs | {"attention_mask": mask}


class EncoderDecoder(_LanguageModel):
    """An encoder-decoder model, whose input is all turns but the last."""

    with_encoder = True

    def encode(self, row: Row, length: int, classes: object) -> Encoded:
        return encode_seq2seq(self.tokenizer, row, length)

    def collate(self, rows: Sequence[Encoded]) -> Group:
        inputs = {
            "input_ids": padded([row.inputs for row in rows], 0),
            "attention_mask": padded([[1] * len(row.inputs) for row in rows], 0),
        }
        return inputs | scored_targets([row.targets for row in rows])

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

    def packs(self, rows: Sequence[Encoded]) -> bool:
        return False

    def collate(self, rows: Sequence[Encoded]) -> Group:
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


def network_for(name: str, revision: str | None, lora: Lora | None) -> Network:
    """Returns the wrapper that suits the architecture of the named model."""
    location = locate(name, revision)
    config = location.settings()
    network: Network
    if config.get("is_encoder_decoder"):
        network = EncoderDecoder(name, location.revision, lora)
    elif not is_generative(config):
        if lora is None:
            raise bl.BilevelError(
                f"{name} is an encoder, which writes no answers. Give `model.pretrained` a language model, such as "
                "distilbert/distilgpt2, or give the rows `text` and `label`."
            )
        network = TextClassifier(name, location.revision, lora)
    else:
        network = CausalModel(name, location.revision, lora)
    # It was given the commit, so that the Hub is asked once.
    (network.encoder if isinstance(network, TextClassifier) else network).base.requested = revision
    return network
