"""The interface through which `Pretrained` uses a model of transformers, timm or sentence-transformers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor


class ModelWrapper(ABC):
    """A library's model, with its preprocessing and pooling.

    Users' pickles of adapted models hold the subclasses, so their names and instance attributes must not change.

    Attributes:
        kind: The kind of input that the model takes, "images" or "texts".
        network: The library's `nn.Module`.
    """

    kind: ClassVar[str]
    network: Any

    @abstractmethod
    def example(self) -> Any:
        """Returns a small, fixed batch of preprocessed inputs, with which the model's structure is probed."""

    @abstractmethod
    def features(self, inputs: Any) -> Tensor:
        """Returns one pooled feature vector for each preprocessed input."""

    @abstractmethod
    def inputs_for_skipped_trunk(self, hidden: Tensor, others: Mapping[str, Tensor]) -> Any:
        """Returns the inputs of `features` for a pass in which `hidden` replaces the output of the trunk.

        `others` holds the remaining entries of the batch, such as the attention mask.
        """

    @abstractmethod
    def preprocessing_key(self) -> str | None:
        """Returns the preprocessing settings as a string, which is part of the key of a trunk cache."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Writes the model and its preprocessing in the library's format."""

    def count_cut(self, texts: Sequence[str]) -> int:
        """Returns how many texts the tokenizer truncates, which is none for an image model."""
        return 0
