"""What goes into a backbone: tensors, and trees of them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.trees import leaves, map_leaves, rebuilt_with

Inputs = Any
"""A tensor, or a tree of tensors, each with one row for each sample. Settings such as flags may stand beside them."""


def mapped(function: Callable[..., object], first: Inputs, *others: Inputs) -> Inputs:
    """`function` on the tensors that stand in the same place. Any mapping becomes a dict."""

    def on_tensors(leaf: object, *more: object) -> object:
        return function(leaf, *more) if isinstance(leaf, Tensor) else leaf

    return map_leaves(on_tensors, first, *others, rebuild=_with_dicts)


def _with_dicts(node: Inputs, parts: dict[Any, Inputs]) -> Inputs:
    return parts if isinstance(node, Mapping) else rebuilt_with(node, parts)


def tensors(inputs: Inputs) -> list[Tensor]:
    return [leaf for leaf in leaves(inputs) if isinstance(leaf, Tensor)]


def with_tensors(inputs: Inputs, replacements: Sequence[Tensor]) -> Inputs:
    """The inverse of `tensors`."""
    remaining = iter(replacements)
    return mapped(lambda _: next(remaining), inputs)


def describe_leaves(inputs: Inputs, describe: Callable[[Any], object]) -> Inputs:
    """Plain lists and dicts, which can be compared and printed, with a description of each leaf."""
    return map_leaves(
        describe, inputs, rebuild=lambda node, parts: [*parts.values()] if isinstance(node, list | tuple) else parts
    )


def is_setting(leaf: object) -> bool:
    return leaf is None or isinstance(leaf, bool | int | float | str)


def shapes(inputs: Inputs, skip: int = 0) -> Inputs:
    """Without the first `skip` dimensions. A setting stands as it is."""

    def describe(leaf: object) -> object:
        if isinstance(leaf, Tensor):
            return tuple(leaf.shape[skip:])
        return leaf if is_setting(leaf) else type(leaf).__name__

    return describe_leaves(inputs, describe)


def rows(inputs: Inputs, index: Any) -> Inputs:
    return mapped(lambda part: part[index], inputs)


def takes_unpacked(backbone: nn.Module, inputs: Inputs) -> bool:
    """Whether `forward` takes a dict's or a tuple's parts as arguments of their own, and not the whole as one."""
    if isinstance(inputs, Tensor):
        return False
    signature = inspect.signature(backbone.forward)
    try:
        signature.bind(**inputs) if isinstance(inputs, Mapping) else signature.bind(*inputs)
    except TypeError:
        return False
    return True


def append_row(batch: Inputs, inputs: Inputs, row: int) -> Inputs:
    """`company`, and after it one row of `inputs`."""
    return mapped(lambda others, part: torch.cat([others, part[row : row + 1]]), batch, inputs)
