"""The set-up of sharding: turning the network that each rank has built into shards, and checking the solver for it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

from ...core.devices import is_accelerator, memory_budget
from ...core.errors import Checks
from ...core.mirrors import Euclidean, Mirror, MirrorState, Move, TorchOptimizer
from ...core.regularizers import Regularizer
from ...core.solvers.base import Solver, mirrors_of
from ...core.trees import map_tensors
from ...core.vectors import Space
from ...runtime.logging import remark
from ..blocks import named_blocks, repeated_blocks
from ..collectives import all_objects, first_object
from ..initialization import Initialize, is_on_meta, materialize
from ..replicas import digest
from .local_shards import piece_of
from .network import Shards, refuse_later_use
from .transport import Transport


class ShardingPlan(NamedTuple):
    """How the strategy wants a network to be sharded.

    Attributes:
        mesh: The ranks that together hold one replica of the network.
        device: This rank's device.
        blocks: The `blocks` of `Sharded`, or `None` for the network's repeated blocks.
        recompute: The `activation_checkpointing` of `Sharded`.
        replicas: The ranks that hold the same local shards as this one, if there are several replicas.
    """

    mesh: DeviceMesh
    device: torch.device
    blocks: Sequence[str] | None
    recompute: bool
    replicas: dist.ProcessGroup | None = None


def spread(
    layers: nn.Module, network: nn.Module, plan: ShardingPlan, initialize: Initialize, same_on_all_ranks: bool
) -> Shards:
    """Shards `network`, which is a part of `layers` and may be on the meta device.

    With `same_on_all_ranks`, the ranks are known to have built equal networks, whose parameters are not compared.
    """
    mesh, world_size = plan.mesh, dist.get_world_size()
    blocks = repeated_blocks(network) if plan.blocks is None else named_blocks(network, plan.blocks)
    size = sum(weight.numel() for weight in network.parameters())
    _sync_module_states(layers, set(network.parameters()) if same_on_all_ranks else set(), plan)
    names: dict[Tensor, str] = {weight: name for name, weight in network.named_parameters() if weight.ndim}
    local_shards: dict[str, Tensor] = {}

    def keep(tensor: Tensor, values: Tensor) -> bool:
        if tensor in names:
            local_shards[names[tensor]] = piece_of(values, mesh)
        return tensor not in names

    if is_on_meta(layers):
        materialize(layers, initialize, first_object(torch.initial_seed(), world_size), keep)
    names.clear()  # This lets each full block be freed as it is sharded.
    if is_accelerator(plan.device):
        local_shards |= _shard_on_host(network, mesh)
    accumulates = all(all_objects(_has_room_for_a_gradient(network, plan.device), world_size))
    shards = Shards(network, list(blocks.values()), mesh, plan.recompute, Transport(plan.replicas), accumulates)
    if local_shards:
        network._apply(lambda tensor: torch.empty_like(tensor, device=plan.device) if tensor.is_meta else tensor)
        shards.refresh()
        with torch.no_grad():
            for name, weight in network.named_parameters():
                if name in local_shards and isinstance(weight, DTensor):
                    weight.to_local().copy_(local_shards.pop(name))
    rest = size - sum(weight.numel() for block in blocks.values() for weight in block.parameters())
    copies = f", in {world_size // mesh.size()} copies" if plan.replicas else ""
    remark(
        f"Sharding {size:,} parameters over {mesh.size()} workers{copies}: {len(blocks)} blocks, and {rest:,} "
        "outside them, which every pass gathers at once."
    )
    return shards


def _has_room_for_a_gradient(network: nn.Module, device: torch.device) -> bool:
    size = sum(weight.nbytes for weight in network.parameters() if weight.requires_grad)
    return size <= memory_budget(device) / 2


@torch.no_grad()
def _sync_module_states(layers: nn.Module, known_equal: set[nn.Parameter], plan: ShardingPlan) -> None:
    """Gives every rank the tensors of rank 0, as DDP does. Only those that differ go through the device."""
    if (world_size := dist.get_world_size()) == 1:
        return
    tensors = [
        tensor for tensor in (*layers.parameters(), *layers.buffers()) if not (tensor.is_meta or tensor in known_equal)
    ]
    for tensor, *digests in zip(tensors, *all_objects(list(map(digest, tensors)), world_size), strict=True):
        if len(set(digests)) > 1:
            sent = tensor.detach().to(plan.device).contiguous()
            dist.broadcast(sent.view(-1).view(torch.uint8), 0)
            if sent.data_ptr() != tensor.data_ptr():
                tensor.copy_(sent)


@torch.no_grad()
def _shard_on_host(network: nn.Module, mesh: DeviceMesh) -> dict[str, Tensor]:
    """Returns the local shards and moves the weights to the meta device, since FSDP would upload them in full."""
    local_shards: dict[str, Tensor] = {}
    empty: dict[Tensor, nn.Parameter] = {}
    for name, weight in list(network.named_parameters(remove_duplicate=False)):
        if weight.is_cpu and weight.ndim:
            if weight not in empty:
                local_shards[name] = piece_of(weight, mesh)
                empty[weight] = nn.Parameter(torch.empty_like(weight, device="meta"), weight.requires_grad)
                refuse_later_use(name, weight)
            owner, _, key = name.rpartition(".")
            setattr(network.get_submodule(owner), key, empty[weight])
    return local_shards


def check_solver(check: Checks, solver: Solver, group: int) -> None:
    """Checks that the solver can work on local shards. `group` is 1 if y is sharded, and 0 if x is."""
    check.that(
        not solver.unrolls,
        "Unrolled needs second derivatives, which a sharded network does not have; train adapters without sharding, "
        "or use AdaVSPAG.",
    )
    check.that(
        solver.shardable or solver.unrolls,
        f"{type(solver).__name__} does not say that it works on shards; take its inner products through "
        "`problem.spaces` and set `shardable = True`, or train without sharding.",
    )
    mirror = mirrors_of(solver)[group]
    name = mirror.name if isinstance(mirror, TorchOptimizer) else type(mirror).__name__
    check.that(
        mirror.on_shards(Space(0, [])) is not mirror or _is_coordinatewise(mirror),
        f"The {name} mirror needs whole weights, and cannot be sharded; set the solver's "
        f"`{('mirror', 'lower_mirror')[group]}` to RMSProp, or to TorchOptimizer with Adam.",
    )
    check.that(
        group == 1 or solver.regularizer is None or _is_coordinatewise(Euclidean(), solver.regularizer),
        f"The {type(solver.regularizer).__name__} regularizer needs all variables at once, and cannot be sharded; "
        "use L1, ElasticNet or Box.",
    )


def _is_coordinatewise(mirror: Mirror, regularizer: Regularizer | None = None) -> bool:
    """Returns whether a mirror and a regularizer, which may be a user's, treat each coordinate independently.

    It runs a few steps. A matrix must move as its two parts do, and each vector in the state must have the matrix's
    size.
    """
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(5, 30, generator=generator, dtype=torch.float64, device="cpu")
    values[1:] *= values.new_tensor([[1e-4], [1.0], [1e4], [1.0]])
    sizes: set[int] = set()

    def run_steps(part: Tensor) -> Tensor:
        point, state = part[0].clone(), MirrorState()
        for step, gradient in enumerate(part[1:].clone()):
            move = Move(point, gradient, gradient, [(len(point) // 5, 5)], 0.1, step, regularizer)
            point, state = mirror.step(move, state)
        map_tensors(state, lambda tensor: sizes.add(tensor.numel() if tensor.ndim else len(point)))
        return point

    try:
        whole, parts = run_steps(values), [run_steps(part) for part in values.split([10, 20], 1)]
    except (RuntimeError, ValueError, IndexError):  # The mirror expects the real parameters' sizes.
        return False
    return sizes <= {10, 20, 30} and torch.allclose(whole, torch.cat(parts), rtol=1e-9, atol=1e-12)
