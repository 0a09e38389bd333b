"""The interface through which `Pretrained` uses a model of transformers, timm or sentence-transformers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from torch import Tensor

from .tokenization import TextTally


class ModelWrapper(ABC):
    """A library's model, with its preprocessing and pooling.

    Users' pickles of adapted models hold the subclasses, so their names and instance attributes must not change. A
    new attribute needs a default in the class.

    Attributes:
        kind: The kind of input that the model takes, "images" or "texts".
        network: The library's `nn.Module`.
        version: The version of the preprocessing and the pooling, which is `Pretrained`'s `inputs`.
        sees_padding: Whether a text's features change with its padding, so that each text needs a pass of its own.
    """

    kind: ClassVar[str]
    network: Any
    version = 1
    sees_padding = False

    @abstractmethod
    def follow(self, version: int) -> None:
        """Sets up this version of the preprocessing and the pooling. From version 2 on, they are the library's own."""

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

    def tally(self, name: str) -> TextTally:
        """Returns an empty tally of the texts that the model cannot read in full. An image model's counts nothing."""
        return TextTally(name, None, 0)
