"""Operations on a backbone's inputs, which are tensors or nested containers of tensors."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.trees import leaves, map_leaves, rebuilt_with

Inputs = Any
"""A tensor, or a tree of tensors, each with one row for each sample. It may also hold settings such as flags."""


def map_inputs(function: Callable[..., object], first: Inputs, *others: Inputs) -> Inputs:
    """Applies `function` to corresponding tensors of the inputs. Any mapping becomes a dict."""

    def on_tensors(leaf: object, *more: object) -> object:
        return function(leaf, *more) if isinstance(leaf, Tensor) else leaf

    return map_leaves(on_tensors, first, *others, rebuild=_with_dicts)


def _with_dicts(node: Inputs, parts: dict[Any, Inputs]) -> Inputs:
    return parts if isinstance(node, Mapping) else rebuilt_with(node, parts)


def tensors(inputs: Inputs) -> list[Tensor]:
    return [leaf for leaf in leaves(inputs) if isinstance(leaf, Tensor)]


def with_tensors(inputs: Inputs, replacements: Sequence[Tensor]) -> Inputs:
    """Returns `inputs` with its tensors replaced, in the order of `tensors`."""
    remaining = iter(replacements)
    return map_inputs(lambda _: next(remaining), inputs)


def describe_leaves(inputs: Inputs, describe: Callable[[Any], object]) -> Inputs:
    """Returns plain lists and dicts, which can be compared and printed, with a description of each leaf."""
    return map_leaves(
        describe, inputs, rebuild=lambda node, parts: [*parts.values()] if isinstance(node, list | tuple) else parts
    )


def is_setting(leaf: object) -> bool:
    """Returns whether a leaf is a plain value that holds for all samples, such as a flag."""
    return leaf is None or isinstance(leaf, bool | int | float | str)


def shapes(inputs: Inputs, skip: int = 0) -> Inputs:
    """Returns the tensors' shapes without their first `skip` dimensions. Settings are kept as they are."""

    def describe(leaf: object) -> object:
        if isinstance(leaf, Tensor):
            return tuple(leaf.shape[skip:])
        return leaf if is_setting(leaf) else type(leaf).__name__

    return describe_leaves(inputs, describe)


def rows(inputs: Inputs, index: Any) -> Inputs:
    """Indexes every tensor of `inputs`."""
    return map_inputs(lambda part: part[index], inputs)


def takes_unpacked(backbone: nn.Module, inputs: Inputs) -> bool:
    """Returns whether `forward` takes the parts of a dict or a tuple as separate arguments."""
    if isinstance(inputs, Tensor):
        return False
    signature = inspect.signature(backbone.forward)
    try:
        signature.bind(**inputs) if isinstance(inputs, Mapping) else signature.bind(*inputs)
    except TypeError:
        return False
    return True


def append_row(batch: Inputs, inputs: Inputs, row: int) -> Inputs:
    """Returns `batch` followed by one row of `inputs`."""
    return map_inputs(lambda others, part: torch.cat([others, part[row : row + 1]]), batch, inputs)
