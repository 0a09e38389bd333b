"""The wrapper for text models, which loads all of them through sentence-transformers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..extras import imported
from .batches import to_model
from .hub import Location, loading
from .tokenization import TextTally, shortened
from .wrapper import ModelWrapper

_PROBES = ["A short text.", "Another text, which has some more words than the first."]
_NO_LIMIT = 10**20  # transformers gives a larger length to a tokenizer that has none
_DEFAULT_LENGTH = 2048  # of a transformer that states none, since the memory of attention grows with its square
_STATIC_LENGTH = 2**16  # about as many tokens are read by a model that only averages their embeddings


class TextModel(ModelWrapper):
    """A sentence-transformers model, or a plain transformers model with the pooling that this library gives it.

    Attributes:
        prompt: The prefix of each text, if there is one.
    """

    kind = "texts"

    def __init__(self, name: str, location: Location, prompt: str | None) -> None:
        library = imported("sentence_transformers")
        with loading(name, "text model", "Give one that transformers or sentence-transformers has saved"):
            self.network = library.SentenceTransformer(
                str(location.folder), device="cpu", local_files_only=True, model_kwargs={"dtype": torch.float32}
            ).eval()
            tokenizer = self.network.tokenizer
            if getattr(tokenizer, "pad_token", "") is None:
                tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token
            self.prompt = self.network.prompts.get(self.network.default_prompt_name) if prompt is None else prompt
            prepared = self.network.preprocess(_PROBES, prompt=self.prompt)
            token_ids = set(prepared["input_ids"].flatten().tolist()) - set(getattr(tokenizer, "all_special_ids", ()))
        if not token_ids:
            raise bl.BilevelError(f"{name} has no tokenizer. Save the model's own in the same folder.")
        self._settings = {key: value for key, value in prepared.items() if not isinstance(value, Tensor)}
        self._name, self._stated_length = name, self.network.max_seq_length

    def follow(self, version: int) -> None:
        self.version, self.sees_padding = version, False
        if self._tokenizer is not self.network.tokenizer:
            return
        length = min(self._stated_length, _positions(self.network.transformers_model) or self._stated_length)
        self.network.max_seq_length = _DEFAULT_LENGTH if version > 1 and length > _NO_LIMIT else length
        self.sees_padding = version > 1 and self._padding_matters

    @cached_property
    @torch.no_grad()
    def _padding_matters(self) -> bool:
        """Whether padding gets past the mask, as through convolutions, or shifts the positions by being on the left."""
        batch, alone = (to_model(self.preprocess(texts), self.network) for texts in (_PROBES, _PROBES[:1]))
        padded, bare, own = (self.features(inputs)[0] for inputs in (batch, next(unpadded(batch)), alone))
        if not _agree(bare, own):
            raise bl.BilevelError(
                f"{self._name} needs each text padded to a fixed length, and batches are not padded that way here. "
                "Choose another model, or load it yourself and pass that module."
            )
        return not _agree(padded, own)

    @cached_property
    def _tokenizer(self) -> Any:
        """The tokenizer with the interface of transformers, or `None` for a model that only splits words."""
        transformers, tokenizer = imported("transformers"), self.network.tokenizer
        if isinstance(self.network[0], imported("sentence_transformers.sentence_transformer.modules").StaticEmbedding):
            unknown = getattr(tokenizer.model, "unk_token", None)
            return transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, unk_token=unknown)
        return tokenizer if isinstance(tokenizer, transformers.PreTrainedTokenizerBase) else None

    @property
    def _length(self) -> int:
        """The number of tokens at which a text is truncated."""
        options = getattr(self.network[0], "processing_kwargs", {}).get("text", {})
        length = options.get("max_length") or self.network.max_seq_length
        return _STATIC_LENGTH if length > _NO_LIMIT else length

    def example(self) -> dict[str, Tensor]:
        return self.preprocess(_PROBES)

    def preprocess(self, texts: Sequence[str]) -> dict[str, Tensor]:
        """Returns the padded tokens of the texts, each with the prompt before it."""
        if (tokenizer := self._tokenizer) is not None:
            length, keep_end = self._length, tokenizer.truncation_side == "left"
            texts = [shortened(text, tokenizer, length, keep_end=keep_end) for text in texts]
        with_mask = {"text": {"return_attention_mask": True}} if self.version > 1 else None  # FNet's gives none unasked
        prepared = self.network.preprocess(list(texts), prompt=self.prompt, processing_kwargs=with_mask)
        return {key: value for key, value in prepared.items() if isinstance(value, Tensor)}

    def tally(self, name: str) -> TextTally:
        return TextTally(name, self._tokenizer, self._length, self.prompt or "")

    def features(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.network(self._settings | dict(inputs))["sentence_embedding"][:, : self.network.truncate_dim]

    def inputs_for_skipped_trunk(self, hidden: Tensor, others: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return others

    def preprocessing_key(self) -> str:
        """Returns the settings of the tokenizer and of every module, which include the pooling."""
        modules = [module.get_config_dict() for module in self.network]
        sides = None if self._tokenizer is None else [self._tokenizer.padding_side, self._tokenizer.truncation_side]
        return repr([self.prompt, self._length, sides, self.sees_padding, self.network.truncate_dim, modules])

    def save(self, folder: Path) -> None:
        if self.prompt and self.prompt != self.network.prompts.get(self.network.default_prompt_name):
            self.network.prompts["default"], self.network.default_prompt_name = self.prompt, "default"
        self.network.save(str(folder), create_model_card=False)


def unpadded(inputs: Mapping[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """Yields each text of a batch as a batch of its own, without padding."""
    for row, mask in enumerate(inputs["attention_mask"].bool()):
        yield {key: tensor[row : row + 1, mask] for key, tensor in inputs.items()}


def _agree(features: Tensor, expected: Tensor) -> bool:
    return bool((features - expected).norm() <= 1e-4 * expected.norm())


def _positions(model: Any) -> int | None:
    """Returns the number of tokens for which the model has learnt positions, or `None` if it has no such table.

    RoBERTa and its kin count from after the padding's index, and prompt tuning spends positions on its virtual tokens.
    """
    rows = getattr(model.config.get_text_config(), "max_position_embeddings", None) or 0
    prompts = getattr(model, "peft_config", {}).values()
    for name, layer in model.named_modules() if rows else ():
        if name.endswith(("position_embeddings", "position_embedding", "embed_positions", "wpe")):
            padding = getattr(layer, "padding_idx", None)
            first = padding + 1 if padding is not None and name.endswith("position_embeddings") else 0
            return rows - first - sum(getattr(prompt, "num_virtual_tokens", None) or 0 for prompt in prompts)
    return None
