"""FSDP2 applied to a network from outside, so that neither the network nor the losses need any sharding code."""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Partial
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from ...core.errors import BilevelError
from ...core.trees import Tree, leaves, map_tensors
from .local_shards import sharded_like
from .transport import Gather, ReduceScatter, Transport

# These attributes and methods of a sharded tensor do not need its values.
_METADATA = {"shape", "dtype", "device", "ndim", "requires_grad", "is_cpu", "is_cuda", "is_meta", "grad", "layout"}
_METADATA |= {"size", "dim", "numel", "is_floating_point", "element_size", "__len__", "__hash__"}

Result = TypeVar("Result")


class _GatherOnUse(TorchFunctionMode):
    """A mode that gathers a block's weights where a loss reads them outside the block, as a penalty does.

    Each operation gets the full weight, which is gathered again for the backward pass.

    Attributes:
        depth: Is above 0 inside a block, where FSDP has gathered the weights itself.
        used: Whether the mode has gathered any weight.
    """

    def __init__(self, transport: Transport) -> None:
        super().__init__()
        self._transport, self.depth, self.used = transport, 0, False

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.depth or _name(func) in _METADATA:
            return func(*args, **kwargs)
        if not any(isinstance(leaf, DTensor) for leaf in leaves((args, kwargs))):
            return func(*args, **kwargs)
        sources: dict[int, DTensor] = {}

        def gather(weight: DTensor) -> Tensor:
            full = _full_tensor(weight)
            if full.requires_grad and self._transport.replicas is not None:
                full.register_hook(self._summed_over_replicas)
            sources[id(full)] = weight
            return full

        self.used = True
        args, kwargs = map_tensors((args, kwargs), gather, DTensor)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: sources.get(id(saved), saved).detach(), _full_tensor
        ):
            return func(*args, **kwargs)

    def _summed_over_replicas(self, gradient: Tensor) -> Tensor:
        return self._transport.sum_over_replicas(gradient.clone(memory_format=torch.contiguous_format))


def _name(func: object) -> str:
    name = getattr(func, "__name__", "")
    return getattr(getattr(func, "__self__", None), "__name__", "") if name == "__get__" else name


def _full_tensor(tensor: Tensor) -> Tensor:
    """Gathers a `DTensor`. The ranks' gradients of it are summed, as for the weights that FSDP gathers."""
    return tensor.full_tensor(grad_placements=[Partial()]) if isinstance(tensor, DTensor) else tensor


class _Root(nn.Module):
    """FSDP's root unit. Its forward pass is a whole loss, during which the weights outside the blocks are gathered."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, call: Callable[[], Any]) -> Any:
        return call()


class Shards:
    """A network that is sharded in place. FSDP takes no scalar parameter, so those stay replicated.

    Args:
        network: The network. Its parameters become `DTensor`s under the same names.
        blocks: The modules that are gathered for their own passes, and freed after them.
        mesh: The ranks that together hold one replica of the network.
        recompute: Whether to checkpoint activations, keeping only each block's inputs for the backward pass.
        transport: Makes the collective calls.
        accumulates: Whether each rank keeps a full gradient between micro-batches, and reduces it once for the batch.
    """

    def __init__(
        self,
        network: nn.Module,
        blocks: Sequence[nn.Module],
        mesh: DeviceMesh,
        recompute: bool,
        transport: Transport,
        accumulates: bool,
    ) -> None:
        self.mesh, self.transport, self._accumulates = mesh, transport, accumulates
        self.gathered = False  # Whether the last pass read a block's weights from outside the block.
        self._gathering: _GatherOnUse | None = None
        self._root: Any = _Root(network)
        scalars = {weight for weight in network.parameters() if weight.ndim == 0}
        _prepare(network, scalars)
        self._units: list[Any] = [*blocks, self._root]
        for unit in self._units:
            if recompute and unit is not self._root:
                unit.forward = partial(_recomputed, unit.forward)
            unit.register_forward_hook(_without_views)
            sharded = fully_shard(unit, mesh=mesh, reshard_after_forward=True, ignored_params=scalars)
            sharded.set_gradient_divide_factor(1.0)  # The losses are weighted for a sum, and not a mean.
            sharded.set_force_sum_reduction_for_comms(True)
            sharded.set_reduce_scatter_unused_params(True, recurse=False)  # Ranks may use different experts.
            sharded.set_custom_all_gather(Gather(transport))
            sharded.set_custom_reduce_scatter(ReduceScatter(transport))
        for block in blocks:
            block.register_forward_pre_hook(partial(self._change_depth, 1), prepend=True)
            block.register_forward_hook(partial(self._change_depth, -1), always_call=True)
        forward = network.forward
        # The signature is kept, since it decides whether a dict of inputs is passed as keyword arguments.
        network.forward = functools.wraps(forward)(
            lambda *inputs, **kwargs: self.run(lambda: forward(*inputs, **kwargs))
        )
        network.register_load_state_dict_pre_hook(_shard_state_dict)

    def run(self, call: Callable[[], Result]) -> Result:
        """Calls a function that uses the network. All ranks must call it, and all or none must run a backward pass."""
        if self._gathering is not None:
            return call()
        gathering = self._gathering = _GatherOnUse(self.transport)
        device_type = self.mesh.device_type  # The choice below also holds for the backward pass.
        self.transport.narrow = (
            torch.is_autocast_enabled(device_type) and torch.get_autocast_dtype(device_type) == torch.bfloat16
        )

        def call_gathering() -> Result:
            with gathering:
                return call()

        try:
            grad_enabled = torch.is_grad_enabled()
            with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled):
                return self._root(call_gathering)
        finally:
            self._gathering, self.gathered = None, gathering.used

    def expect_backward(self, *, last: bool) -> None:
        """Prepares a backward pass. Only the `last` of a batch must leave the gradient reduced and sharded."""
        for unit in self._units:
            unit.set_requires_gradient_sync(last or not self._accumulates, recurse=False)

    def drop_gradient(self) -> None:
        """Discards the gradient that a batch's passes have accumulated, after a failure."""
        for unit in self._units:
            for group in unit._get_fsdp_state()._fsdp_param_groups:
                for weight in group.fsdp_params:
                    if (full := vars(weight).get("_unsharded_param")) is not None:
                        full.grad = None

    def refresh(self) -> None:
        """Updates the root unit after a change of the network's device or dtype, which reaches only the blocks."""
        self._root._apply(lambda tensor: tensor, recurse=False)

    def _change_depth(self, levels: int, *_: object) -> None:
        if self._gathering is not None:
            self._gathering.depth += levels


def _prepare(network: nn.Module, scalars: set[nn.Parameter]) -> None:
    for name, weight in network.named_parameters():
        if not weight.is_contiguous():  # FSDP requires contiguous parameters.
            weight.data = weight.data.contiguous()
        if weight not in scalars:
            refuse_later_use(name, weight)


def refuse_later_use(name: str, weight: Tensor) -> None:
    """Makes a backward pass through `weight` raise, since a sharded parameter is about to replace it."""
    if weight.requires_grad:
        weight.register_hook(partial(_refuse_stale, name))


def _refuse_stale(name: str, _: Tensor) -> NoReturn:
    raise BilevelError(
        f"A loss uses the parameter `{name}` as it was before sharding, through a reference that was kept. "
        "Read it from the network at each call."
    )


def _recomputed(forward: Callable[..., Any], *inputs: object, **kwargs: object) -> Any:
    return checkpoint(partial(forward, **kwargs), *inputs, use_reentrant=False)


def _without_views(module: nn.Module, inputs: Tree, outputs: Tree) -> Tree:
    """Clones the outputs that are views.

    A later in-place operation would remove FSDP's hook from a view, and a view of a weight is about to be freed.
    """
    if not any(isinstance(leaf, Tensor) and leaf._base is not None for leaf in leaves(outputs)):
        return outputs
    return map_tensors(outputs, lambda tensor: tensor if tensor._base is None else tensor.clone())


def _shard_state_dict(network: nn.Module, weights: dict[str, Any], prefix: str, *_: object) -> None:
    """Shards the full tensors of a state dict that is being loaded, so that an ordinary one loads."""
    weights.update(sharded_like(weights, network.state_dict(prefix=prefix)))
