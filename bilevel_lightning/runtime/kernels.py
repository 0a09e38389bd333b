"""Kernels that have the derivatives which a pass needs, and dropout whose masks do not depend on the layout."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.devices import is_accelerator
from ..core.global_settings import Switch, set_until_undone

Replacements = Mapping[Callable[..., Any], Callable[..., Any]]

is_batched = torch._C._functorch.is_batchedtensor


class Replacing(TorchFunctionMode):
    """Calls other functions in the place of some of torch's, in this thread alone."""

    def __init__(self, replacements: Replacements) -> None:
        super().__init__()
        self._replacements = replacements

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        return self._replacements.get(func, func)(*args, **(kwargs or {}))


def _choose_plain_attention(undo: ExitStack) -> None:
    for kernel in ("flash", "mem_efficient", "cudnn", "math"):
        enable = getattr(torch.backends.cuda, f"enable_{kernel}_sdp")  # on every device, despite their place
        undo.callback(enable, getattr(torch.backends.cuda, f"{kernel}_sdp_enabled")())
        enable(kernel == "math")


unfused_attention = Switch(_choose_plain_attention)
"""The fused kernels have no second derivative. Torch chooses among them for the whole process."""


def _unfused(attention: Callable[..., object], *inputs: object, **named: object) -> object:
    """A frozen block before all that trains is never differentiated, and keeps the fused kernel."""
    tensors = (part for part in (*inputs, *named.values()) if isinstance(part, Tensor))
    # Under `vmap` a tensor does not show whether it needs a gradient.
    is_differentiated = any(tensor.requires_grad or is_batched(tensor) for tensor in tensors)
    with unfused_attention if is_differentiated else nullcontext():
        return attention(*inputs, **named)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """The fused one has a wrong second derivative. The arguments have its names: v is a direction, and g a length."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


TWICE_DIFFERENTIABLE: Replacements = {
    torch._weight_norm: _weight_norm,
    F.scaled_dot_product_attention: partial(_unfused, F.scaled_dot_product_attention),
    F.multi_head_attention_forward: partial(_unfused, F.multi_head_attention_forward),
}


def _dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    if not training or (input.is_contiguous() and (input.is_cpu or not inplace)):
        return F.dropout(input, p, training, inplace)
    mask = F.dropout(input.new_ones(input.shape), p)
    return input.mul_(mask) if inplace else input * mask


MASKS_IN_INDEX_ORDER: Replacements = {F.dropout: _dropout}
"""Torch draws a mask in the order of memory, which `vmap` changes. With this, a loop gets the same masks."""


_without_cudnn = Switch(lambda undo: set_until_undone(undo, torch.backends.cudnn, "enabled", False))
_without_mkldnn = Switch(lambda undo: set_until_undone(undo, torch.backends.mkldnn, "enabled", False))


def unfused_recurrence(device: torch.device) -> AbstractContextManager[None]:
    """The fused recurrent layers have no second derivative, and cuDNN's no first one in evaluation mode."""
    return _without_cudnn if is_accelerator(device) else _without_mkldnn


def _in_weights_type(layer: Callable[..., Tensor], place: int, *arguments: Any, **named: Any) -> Tensor:
    weight = arguments[place] if len(arguments) > place else named.get("weight")
    if arguments and weight is not None and not torch.is_autocast_enabled(weight.device.type):
        inputs = arguments[0]
        if inputs.is_floating_point() and weight.is_floating_point():
            arguments = (inputs.to(weight.dtype), *arguments[1:])
    return layer(*arguments, **named)


_LAYERS_BY_PLACE_OF_WEIGHT: dict[int, tuple[Callable[..., Tensor], ...]] = {
    1: (F.linear, F.conv1d, F.conv2d, F.conv3d, F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
    2: (F.layer_norm, F.group_norm, F.rms_norm),
    3: (F.batch_norm, F.instance_norm),
}
INPUTS_IN_WEIGHTS_TYPE: Replacements = {
    layer: partial(_in_weights_type, layer, place)
    for place, layers in _LAYERS_BY_PLACE_OF_WEIGHT.items()
    for layer in layers
}
"""A batch keeps the working type, and is rounded only as it enters a narrower layer."""


def _dense(embedding: Callable[..., Tensor], *arguments: object, **named: object) -> Tensor:
    return embedding(*arguments, **named | {"sparse": False})


DENSE_GRADIENTS: Replacements = {lookup: partial(_dense, lookup) for lookup in (F.embedding, F.embedding_bag)}
"""A sparse gradient cannot pass back through a view of the weight, or through a step of it."""
