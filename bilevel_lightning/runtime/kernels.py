"""Replacements for torch's kernels that have the derivatives, dtypes and dropout masks which a pass needs."""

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
from .gelu import gelu
from .wide_linear import linear

Replacements = Mapping[Callable[..., Any], Callable[..., Any]]

is_batched = torch._C._functorch.is_batchedtensor


class Replacing(TorchFunctionMode):
    """A mode that calls other functions in place of some of torch's, in this thread alone."""

    def __init__(self, replacements: Replacements) -> None:
        super().__init__()
        self._replacements = replacements

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        return self._replacements.get(func, func)(*args, **(kwargs or {}))


def _select_math_attention(undo: ExitStack) -> None:
    for kernel in ("flash", "mem_efficient", "cudnn", "math"):
        enable = getattr(torch.backends.cuda, f"enable_{kernel}_sdp")  # These apply to every device, not only CUDA.
        undo.callback(enable, getattr(torch.backends.cuda, f"{kernel}_sdp_enabled")())
        enable(kernel == "math")


unfused_attention = Switch(_select_math_attention)
"""Turns the fused attention kernels off for the whole process, since they have no second derivative."""


def _unfused(attention: Callable[..., object], *args: object, **kwargs: object) -> object:
    """Runs attention unfused if it will be differentiated. Frozen blocks at the input keep the fused kernel."""
    tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
    # Under `vmap` a tensor does not show whether it needs a gradient.
    is_differentiated = any(tensor.requires_grad or is_batched(tensor) for tensor in tensors)
    with unfused_attention if is_differentiated else nullcontext():
        return attention(*args, **kwargs)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """Computes `torch._weight_norm`, whose own second derivative is wrong, from the direction v and the length g."""
    return v * (g / torch.norm_except_dim(v, 2, dim))


TWICE_DIFFERENTIABLE: Replacements = {
    torch._weight_norm: _weight_norm,
    F.gelu: gelu,
    F.scaled_dot_product_attention: partial(_unfused, F.scaled_dot_product_attention),
    F.multi_head_attention_forward: partial(_unfused, F.multi_head_attention_forward),
}


def _dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    if not training or (input.is_contiguous() and (input.is_cpu or not inplace)):
        return F.dropout(input, p, training, inplace)
    mask = F.dropout(input.new_ones(input.shape), p)
    return input.mul_(mask) if inplace else input * mask


MASKS_IN_INDEX_ORDER: Replacements = {F.dropout: _dropout}
"""Gives a loop and `vmap` the same dropout masks. Torch draws a mask in memory order, which `vmap` changes."""


_without_cudnn = Switch(lambda undo: set_until_undone(undo, torch.backends.cudnn, "enabled", False))
_without_mkldnn = Switch(lambda undo: set_until_undone(undo, torch.backends.mkldnn, "enabled", False))


def unfused_recurrence(device: torch.device) -> AbstractContextManager[None]:
    """Returns a context that turns the fused recurrent kernels off.

    They have no second derivative, and cuDNN's have no first derivative in evaluation mode.
    """
    return _without_cudnn if is_accelerator(device) else _without_mkldnn


WIDE_LAYERS_IN_BLOCKS: Replacements = {F.linear: linear}


def _in_weights_type(layer: Callable[..., Tensor], position: int, *args: Any, **kwargs: Any) -> Tensor:
    weight = args[position] if len(args) > position else kwargs.get("weight")
    if args and weight is not None and not torch.is_autocast_enabled(weight.device.type):
        inputs = args[0]
        if inputs.is_floating_point() and weight.is_floating_point():
            args = (inputs.to(weight.dtype), *args[1:])
    return layer(*args, **kwargs)


_LAYERS_BY_WEIGHT_POSITION: dict[int, tuple[Callable[..., Tensor], ...]] = {
    1: (F.linear, F.conv1d, F.conv2d, F.conv3d, F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d),
    2: (F.layer_norm, F.group_norm, F.rms_norm),
    3: (F.batch_norm, F.instance_norm),
}
INPUTS_IN_WEIGHTS_TYPE: Replacements = {
    layer: partial(_in_weights_type, layer, position)
    for position, layers in _LAYERS_BY_WEIGHT_POSITION.items()
    for layer in layers
}
"""Casts each layer's input to the dtype of its weight, so a batch is rounded only on entering a narrower layer."""


def _dense(embedding: Callable[..., Tensor], *args: object, **kwargs: object) -> Tensor:
    return embedding(*args, **kwargs | {"sparse": False})


DENSE_GRADIENTS: Replacements = {lookup: partial(_dense, lookup) for lookup in (F.embedding, F.embedding_bag)}
"""Makes embeddings' gradients dense. A sparse one cannot pass back through a view or an update of the weight."""
