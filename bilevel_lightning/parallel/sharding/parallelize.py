"""From a network that each worker has built, whole or on the meta device, to one in shards.

What a solver must be like to work on pieces of its variables.
"""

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
from ..initialization import Initialize, is_on_meta, materialise
from ..replicas import digest
from .local_shards import piece_of
from .network import Shards, refuse_later_use
from .transport import Transport


class ShardingPlan(NamedTuple):
    """`blocks` and `recompute` are `Sharded`'s `blocks` and `activation_checkpointing`.

    Attributes:
        mesh: Of the workers that hold one copy of the network together.
        replicas: The workers that hold the same pieces as this one, if there are several copies.
    """

    mesh: DeviceMesh
    device: torch.device
    blocks: Sequence[str] | None
    recompute: bool
    replicas: dist.ProcessGroup | None = None


def spread(layers: nn.Module, network: nn.Module, plan: ShardingPlan, initialize: Initialize, same: bool) -> Shards:
    """Shards `network`, which is a part of `layers`. With `same`, all workers are known to have built it alike."""
    mesh, workers = plan.mesh, dist.get_world_size()
    blocks = repeated_blocks(network) if plan.blocks is None else named_blocks(network, plan.blocks)
    size = sum(weight.numel() for weight in network.parameters())
    _make_equal(layers, set(network.parameters()) if same else set(), plan)
    names: dict[Tensor, str] = {weight: name for name, weight in network.named_parameters() if weight.ndim}
    pieces: dict[str, Tensor] = {}

    def keep(tensor: Tensor, values: Tensor) -> bool:
        if tensor in names:
            pieces[names[tensor]] = piece_of(values, mesh)
        return tensor not in names

    if is_on_meta(layers):
        materialise(layers, initialize, first_object(torch.initial_seed(), workers), keep)
    names.clear()  # so that each whole block is freed as it is sharded
    if is_accelerator(plan.device):
        pieces |= _cut_on_the_host(network, mesh)
    accumulates = all(all_objects(_has_room_for_a_gradient(network, plan.device), workers))
    shards = Shards(network, list(blocks.values()), mesh, plan.recompute, Transport(plan.replicas), accumulates)
    if pieces:
        network._apply(lambda tensor: torch.empty_like(tensor, device=plan.device) if tensor.is_meta else tensor)
        shards.refresh()
        with torch.no_grad():
            for name, weight in network.named_parameters():
                if name in pieces and isinstance(weight, DTensor):
                    weight.to_local().copy_(pieces.pop(name))
    rest = size - sum(weight.numel() for block in blocks.values() for weight in block.parameters())
    copies = f", in {workers // mesh.size()} copies" if plan.replicas else ""
    remark(
        f"Sharding {size:,} parameters over {mesh.size()} workers{copies}: {len(blocks)} blocks, and {rest:,} "
        "outside them, which every pass gathers at once."
    )
    return shards


def _has_room_for_a_gradient(network: nn.Module, device: torch.device) -> bool:
    size = sum(weight.nbytes for weight in network.parameters() if weight.requires_grad)
    return size <= memory_budget(device) / 2


@torch.no_grad()
def _make_equal(layers: nn.Module, alike: set[nn.Parameter], plan: ShardingPlan) -> None:
    """The first worker's start counts, as it does under DDP. Only what differs goes through the device."""
    if (workers := dist.get_world_size()) == 1:
        return
    tensors = [
        tensor for tensor in (*layers.parameters(), *layers.buffers()) if not (tensor.is_meta or tensor in alike)
    ]
    for tensor, *digests in zip(tensors, *all_objects(list(map(digest, tensors)), workers), strict=True):
        if len(set(digests)) > 1:
            sent = tensor.detach().to(plan.device).contiguous()
            dist.broadcast(sent.view(-1).view(torch.uint8), 0)
            if sent.data_ptr() != tensor.data_ptr():
                tensor.copy_(sent)


@torch.no_grad()
def _cut_on_the_host(network: nn.Module, mesh: DeviceMesh) -> dict[str, Tensor]:
    """Gives this worker's pieces, and leaves the network's weights on the meta device. FSDP would upload them whole."""
    pieces: dict[str, Tensor] = {}
    empty: dict[Tensor, nn.Parameter] = {}
    for name, weight in list(network.named_parameters(remove_duplicate=False)):
        if weight.is_cpu and weight.ndim:
            if weight not in empty:
                pieces[name] = piece_of(weight, mesh)
                empty[weight] = nn.Parameter(torch.empty_like(weight, device="meta"), weight.requires_grad)
                refuse_later_use(name, weight)
            owner, _, key = name.rpartition(".")
            setattr(network.get_submodule(owner), key, empty[weight])
    return pieces


def check_solver(check: Checks, solver: Solver, group: int) -> None:
    """`group` is 1 where y is sharded, and 0 where x is."""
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
    """Tries it, since it may be anyone's: a matrix must move as its two halves do, and keep no other vector."""
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(5, 30, generator=generator, dtype=torch.float64, device="cpu")
    values[1:] *= values.new_tensor([[1e-4], [1.0], [1e4], [1.0]])
    sizes: set[int] = set()

    def follow(part: Tensor) -> Tensor:
        point, state = part[0].clone(), MirrorState()
        for step, gradient in enumerate(part[1:].clone()):
            move = Move(point, gradient, gradient, [(len(point) // 5, 5)], 0.1, step, regularizer)
            point, state = mirror.step(move, state)
        map_tensors(state, lambda tensor: sizes.add(tensor.numel() if tensor.ndim else len(point)))
        return point

    try:
        whole, parts = follow(values), [follow(part) for part in values.split([10, 20], 1)]
    except (RuntimeError, ValueError, IndexError):  # it expects the real sizes
        return False
    return sizes <= {10, 20, 30} and torch.allclose(whole, torch.cat(parts), rtol=1e-9, atol=1e-12)
