"""What goes into a backbone and what comes out: tensors, dicts and tuples of them, and Hugging Face outputs."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..core.errors import BilevelError
from ..core.trees import leaves, map_leaves, rebuilt_with

Inputs = Any
"""A tensor, or a tree of tensors, each with one row for each sample. Settings such as flags may stand beside them."""

_FEATURES = ("image_embeds", "text_embeds", "pooler_output", "logits", "last_hidden_state")


def mapped(function: Callable[..., object], first: Inputs, *others: Inputs) -> Inputs:
    """`function` on the tensors that stand in the same place. Any mapping becomes a dict."""

    def on_tensors(leaf: object, *beside: object) -> object:
        return function(leaf, *beside) if isinstance(leaf, Tensor) else leaf

    return map_leaves(on_tensors, first, *others, rebuild=_with_dicts)


def _with_dicts(node: Inputs, parts: dict[Any, Inputs]) -> Inputs:
    return parts if isinstance(node, Mapping) else rebuilt_with(node, parts)


def tensors(inputs: Inputs) -> list[Tensor]:
    return [leaf for leaf in leaves(inputs) if isinstance(leaf, Tensor)]


def with_tensors(inputs: Inputs, replacements: Sequence[Tensor]) -> Inputs:
    """The inverse of `tensors`."""
    remaining = iter(replacements)
    return mapped(lambda _: next(remaining), inputs)


def outline(inputs: Inputs, describe: Callable[[Any], object]) -> Inputs:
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

    return outline(inputs, describe)


def rows(inputs: Inputs, index: Any) -> Inputs:
    return mapped(lambda part: part[index], inputs)


def spreads(backbone: nn.Module, inputs: Inputs) -> bool:
    """Whether `forward` takes a dict's or a tuple's parts as arguments of their own, and not the whole as one."""
    if isinstance(inputs, Tensor):
        return False
    signature = inspect.signature(backbone.forward)
    try:
        signature.bind(**inputs) if isinstance(inputs, Mapping) else signature.bind(*inputs)
    except TypeError:
        return False
    return True


def embed(backbone: nn.Module, inputs: Inputs, spread: bool) -> Tensor:
    """One flat row for each sample."""
    if not spread:
        outputs = backbone(inputs)
    else:
        outputs = backbone(**inputs) if isinstance(inputs, Mapping) else backbone(*inputs)
    if isinstance(outputs, Mapping):
        outputs = _features(outputs, inputs.get("attention_mask") if isinstance(inputs, Mapping) else None)
    count = tensors(inputs)[0].shape[0]
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != (count,):
        found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise BilevelError(
            f"For {count} inputs the backbone returned {found}. Wrap it so that it returns one tensor, with one row "
            f"for each input, or a mapping with one of {', '.join(_FEATURES)}."
        )
    return outputs.reshape(count, -1)


def _features(outputs: Mapping[str, Any], mask: Tensor | None) -> Any:
    name = next((name for name in _FEATURES if outputs.get(name) is not None), None)
    if name is None:
        return outputs
    features = outputs[name]
    if name == "logits" and features.ndim == 3:
        raise BilevelError("The backbone gives logits for each token. Use its base model, such as `AutoModel`'s.")
    if name != "last_hidden_state" or features.ndim < 3:
        return features
    if features.ndim > 3:  # channels, then positions
        return features.flatten(2).mean(2)
    if mask is None:
        return features.mean(1)
    return (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)
