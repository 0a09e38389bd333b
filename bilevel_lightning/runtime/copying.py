"""Copies of users' modules."""

import copy
from typing import Any

from torch import Tensor, nn


def deep_copy(module: nn.Module, memo: dict[int, Any] | None = None) -> Any:
    """Returns a deep copy in which non-leaf tensors, such as the one that `weight_norm` keeps, are detached."""
    values = (value for child in module.modules() for value in vars(child).values() if isinstance(value, Tensor))
    return copy.deepcopy(
        module, {id(tensor): tensor.detach().clone() for tensor in values if not tensor.is_leaf} | (memo or {})
    )
