"""Tensors inside nested containers."""

from collections.abc import Callable
from typing import Any

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor


def map_tensors(batch: Any, function: Callable[[Any], Any], kinds: Any = Tensor) -> Any:
    if type(batch) is list and all(isinstance(part, kinds) for part in batch):
        return [function(part) for part in batch]  # `allow_frozen` turns the library's own short cut off
    return apply_to_collection(batch, kinds, function, allow_frozen=True)
