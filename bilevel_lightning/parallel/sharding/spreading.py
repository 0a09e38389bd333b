"""From a network that each worker has built, whole or on the meta device, to one in shards."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

from ...core.devices import is_accelerator
from ...runtime.notices import remark
from ..blocks import named_blocks, repeated_blocks
from ..collectives import all_objects
from ..initialization import Initialize, is_on_meta, materialise
from ..replicas import digest
from .network import Shards, refuse_later_use
from .pieces import piece_of


class ShardingPlan(NamedTuple):
    """`blocks` and `recompute` are `Sharded`'s `blocks` and `activation_checkpointing`."""

    mesh: DeviceMesh
    device: torch.device
    blocks: Sequence[str] | None
    recompute: bool


def spread(layers: nn.Module, network: nn.Module, plan: ShardingPlan, initialize: Initialize, same: bool) -> Shards:
    """Shards `network`, which is a part of `layers`. With `same`, all workers are known to have built it alike."""
    mesh = plan.mesh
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
        materialise(layers, initialize, all_objects(torch.initial_seed(), mesh.size())[0], keep)
    names.clear()  # so that each whole block is freed as it is sharded
    if is_accelerator(plan.device):
        pieces |= _cut_on_the_host(network, mesh)
    shards = Shards(network, list(blocks.values()), mesh, plan.recompute)
    if pieces:
        network._apply(lambda tensor: torch.empty_like(tensor, device=plan.device) if tensor.is_meta else tensor)
        shards.refresh()
        with torch.no_grad():
            for name, weight in network.named_parameters():
                if name in pieces and isinstance(weight, DTensor):
                    weight.to_local().copy_(pieces.pop(name))
    rest = size - sum(weight.numel() for block in blocks.values() for weight in block.parameters())
    remark(
        f"Sharding {size:,} parameters over {mesh.size()} workers: {len(blocks)} blocks, and {rest:,} outside them, "
        "which every pass gathers at once."
    )
    return shards


@torch.no_grad()
def _make_equal(layers: nn.Module, alike: set[nn.Parameter], plan: ShardingPlan) -> None:
    """The first worker's start counts, as it does under DDP. Only what differs goes through the device."""
    if plan.mesh.size() == 1:
        return
    tensors = [
        tensor for tensor in (*layers.parameters(), *layers.buffers()) if not (tensor.is_meta or tensor in alike)
    ]
    for tensor, *digests in zip(tensors, *all_objects(list(map(digest, tensors)), plan.mesh.size()), strict=True):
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
