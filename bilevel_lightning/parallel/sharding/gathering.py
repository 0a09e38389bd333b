"""A block's weights where a loss reads them outside the block's own forward pass, as a penalty does."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial
from torch.overrides import TorchFunctionMode

from ...core.trees import leaves, map_tensors
from .transport import Transport

# What can be asked of a sharded tensor without its values.
_DESCRIPTIONS = {"shape", "dtype", "device", "ndim", "requires_grad", "is_cpu", "is_cuda", "is_meta", "grad", "layout"}
_DESCRIPTIONS |= {"size", "dim", "numel", "is_floating_point", "element_size", "__len__", "__hash__"}


class Gathering(TorchFunctionMode):
    """Gives each operation the whole of a sharded weight, and gathers it again for the backward pass.

    Attributes:
        depth: Above 0 inside a block, where FSDP has gathered the weights itself.
        used: Whether it has gathered any.
    """

    def __init__(self, transport: Transport) -> None:
        super().__init__()
        self._transport, self.depth, self.used = transport, 0, False

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.depth or _name(func) in _DESCRIPTIONS:
            return func(*args, **kwargs)
        if not any(isinstance(leaf, DTensor) for leaf in leaves((args, kwargs))):
            return func(*args, **kwargs)
        sources: dict[int, DTensor] = {}

        def gather(weight: DTensor) -> Tensor:
            whole = _whole(weight)
            if whole.requires_grad and self._transport.replicas is not None:
                whole.register_hook(self._summed_over_replicas)
            sources[id(whole)] = weight
            return whole

        self.used = True
        args, kwargs = map_tensors((args, kwargs), gather, DTensor)
        with torch.autograd.graph.saved_tensors_hooks(lambda saved: sources.get(id(saved), saved).detach(), _whole):
            return func(*args, **kwargs)

    def _summed_over_replicas(self, gradient: Tensor) -> Tensor:
        return self._transport.sum_over_replicas(gradient.clone(memory_format=torch.contiguous_format))


def _name(func: object) -> str:
    name = getattr(func, "__name__", "")
    return getattr(getattr(func, "__self__", None), "__name__", "") if name == "__get__" else name


def _whole(tensor: Tensor) -> Tensor:
    """Each worker's gradient is a part of the sum, as it is for the weights that FSDP gathers."""
    return tensor.full_tensor(grad_placements=[Partial()]) if isinstance(tensor, DTensor) else tensor
