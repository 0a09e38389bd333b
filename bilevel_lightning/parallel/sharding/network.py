"""FSDP2 around a network, applied from outside, so that the network and the losses stay as they are.

A block's weights where a loss reads them outside the block's own forward pass, as a penalty does.
"""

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

# What can be asked of a sharded tensor without its values.
_DESCRIPTIONS = {"shape", "dtype", "device", "ndim", "requires_grad", "is_cpu", "is_cuda", "is_meta", "grad", "layout"}
_DESCRIPTIONS |= {"size", "dim", "numel", "is_floating_point", "element_size", "__len__", "__hash__"}

Result = TypeVar("Result")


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


class _Root(nn.Module):
    """FSDP's outermost unit. Its forward pass is a whole loss, in which the weights outside the blocks are whole."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, call: Callable[[], Any]) -> Any:
        return call()


class Shards:
    """Shards `network` in place. FSDP takes no scalar parameter, so those stay whole.

    Args:
        network: Its parameters become `DTensor`s, under the same names.
        blocks: Each is gathered for its own passes, and freed after them.
        mesh: Of the workers that hold one copy of it together.
        recompute: Keeps only each block's inputs for the backward pass.
        transport: Makes the collective calls.
        accumulates: Keeps a whole gradient on each worker between a batch's passes, and sums it once.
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
        self.gathered = False  # whether the last pass read a block's weights from outside it
        self._gathering: Gathering | None = None
        self._root: Any = _Root(network)
        scalars = {weight for weight in network.parameters() if weight.ndim == 0}
        _prepare(network, scalars)
        self._units: list[Any] = [*blocks, self._root]
        for unit in self._units:
            if recompute and unit is not self._root:
                unit.forward = partial(_recomputed, unit.forward)
            unit.register_forward_hook(_without_views)
            sharded = fully_shard(unit, mesh=mesh, reshard_after_forward=True, ignored_params=scalars)
            sharded.set_gradient_divide_factor(1.0)  # the losses are weighted for a sum
            sharded.set_force_sum_reduction_for_comms(True)
            sharded.set_reduce_scatter_unused_params(True, recurse=False)  # workers may use different experts
            sharded.set_custom_all_gather(Gather(transport))
            sharded.set_custom_reduce_scatter(ReduceScatter(transport))
        for block in blocks:
            block.register_forward_pre_hook(partial(self._descend, 1), prepend=True)
            block.register_forward_hook(partial(self._descend, -1), always_call=True)
        forward = network.forward
        # Its signature says whether a dict's parts are arguments of their own.
        network.forward = functools.wraps(forward)(lambda *inputs, **named: self.run(lambda: forward(*inputs, **named)))
        network.register_load_state_dict_pre_hook(_take_pieces)

    def run(self, call: Callable[[], Result]) -> Result:
        """Calls what uses the network. All workers do so together, with a backward pass on all or on none."""
        if self._gathering is not None:
            return call()
        gathering = self._gathering = Gathering(self.transport)
        kind = self.mesh.device_type  # this holds for the pass's backward half too
        self.transport.narrow = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.bfloat16

        def inside() -> Result:
            with gathering:
                return call()

        try:
            wanted = torch.is_grad_enabled()
            with torch.inference_mode(False), torch.set_grad_enabled(wanted):
                return self._root(inside)
        finally:
            self._gathering, self.gathered = None, gathering.used

    def expect_backward(self, *, last: bool) -> None:
        """Before each backward pass of a batch. Only the `last` must leave the gradient summed and in pieces."""
        for unit in self._units:
            unit.set_requires_gradient_sync(last or not self._accumulates, recurse=False)

    def drop_gradient(self) -> None:
        """Forgets what the passes of a batch have added up, after a failure."""
        for unit in self._units:
            for group in unit._get_fsdp_state()._fsdp_param_groups:
                for weight in group.fsdp_params:
                    if (whole := vars(weight).get("_unsharded_param")) is not None:
                        whole.grad = None

    def refresh(self) -> None:
        """After a change of device or type, which reaches the blocks but passes the outermost unit by."""
        self._root._apply(lambda tensor: tensor, recurse=False)

    def _descend(self, levels: int, *_: object) -> None:
        if self._gathering is not None:
            self._gathering.depth += levels


def _prepare(network: nn.Module, scalars: set[nn.Parameter]) -> None:
    for name, weight in network.named_parameters():
        if not weight.is_contiguous():  # as FSDP requires
            weight.data = weight.data.contiguous()
        if weight not in scalars:
            refuse_later_use(name, weight)


def refuse_later_use(name: str, weight: Tensor) -> None:
    """Of a parameter that a sharded one is about to replace."""
    if weight.requires_grad:
        weight.register_hook(partial(_refuse_stale, name))


def _refuse_stale(name: str, _: Tensor) -> NoReturn:
    raise BilevelError(
        f"A loss uses the parameter `{name}` as it was before sharding, through a reference that was kept. "
        "Read it from the network at each call."
    )


def _recomputed(forward: Callable[..., Any], *inputs: object, **named: object) -> Any:
    return checkpoint(partial(forward, **named), *inputs, use_reentrant=False)


def _without_views(module: nn.Module, inputs: Tree, outputs: Tree) -> Tree:
    """A later change in place would remove FSDP's hook from a view, and a view of a weight is about to be freed."""
    if not any(isinstance(leaf, Tensor) and leaf._base is not None for leaf in leaves(outputs)):
        return outputs
    return map_tensors(outputs, lambda tensor: tensor if tensor._base is None else tensor.clone())


def _take_pieces(network: nn.Module, weights: dict[str, Any], prefix: str, *_: object) -> None:
    """So that an ordinary state dict loads."""
    weights.update(sharded_like(weights, network.state_dict(prefix=prefix)))
