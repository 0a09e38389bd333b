"""The wrapper for text models, which loads all of them through sentence-transformers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..extras import imported
from .hub import Location, loading
from .wrapper import ModelWrapper

_PROBES = ["A short text.", "Another text, which has some more words than the first."]


class TextModel(ModelWrapper):
    """A sentence-transformers model, or a plain transformers model with mean pooling over its tokens.

    Attributes:
        prompt: The prefix of each text, if there is one.
    """

    kind = "texts"

    def __init__(self, name: str, location: Location, prompt: str | None) -> None:
        library = imported("sentence_transformers")
        with loading(name, "text model", "Give one that transformers or sentence-transformers has saved"):
            self.network = library.SentenceTransformer(
                str(location.folder), device="cpu", local_files_only=True, model_kwargs={"dtype": torch.float32}
            )
            tokenizer = self.network.tokenizer
            if getattr(tokenizer, "pad_token", "") is None:
                tokenizer.pad_token = tokenizer.eos_token or tokenizer.unk_token
            self.prompt = self.network.prompts.get(self.network.default_prompt_name) if prompt is None else prompt
            prepared = self.network.preprocess(_PROBES, prompt=self.prompt)
        self._settings = {key: value for key, value in prepared.items() if not isinstance(value, Tensor)}
        token_ids = set(prepared["input_ids"].flatten().tolist()) - set(getattr(tokenizer, "all_special_ids", ()))
        if not token_ids:
            raise bl.BilevelError(f"{name} has no tokenizer. Save the model's own in the same folder.")

    def example(self) -> dict[str, Tensor]:
        return self.preprocess(_PROBES)

    def preprocess(self, texts: Sequence[str]) -> dict[str, Tensor]:
        """Returns the padded tokens of the texts, each with the prompt before it."""
        prepared = self.network.preprocess(list(texts), prompt=self.prompt)
        return {key: value for key, value in prepared.items() if isinstance(value, Tensor)}

    def count_cut(self, texts: Sequence[str]) -> int:
        max_length, prompt = self.network.max_seq_length, self.prompt or ""
        candidates = [
            prompt + text.strip() for text in texts if len((prompt + text).encode(errors="replace")) + 8 > max_length
        ]
        if not candidates:
            return 0
        tokens = self.network.tokenizer(candidates, truncation=True, max_length=max_length + 1, verbose=False)
        return sum(len(row) > max_length for row in tokens["input_ids"])

    def features(self, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.network(self._settings | dict(inputs))["sentence_embedding"][:, : self.network.truncate_dim]

    def inputs_for_skipped_trunk(self, hidden: Tensor, others: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return others

    def preprocessing_key(self) -> str | None:
        return self.prompt

    def save(self, folder: Path) -> None:
        if self.prompt and self.prompt != self.network.prompts.get(self.network.default_prompt_name):
            self.network.prompts["default"], self.network.default_prompt_name = self.prompt, "default"
        self.network.save(str(folder), create_model_card=False)
