"""A rank's local shard of a tensor: the rows that FSDP2 and `torch.chunk` assign to it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Shard

from ...core.vectors import Space
from ..collectives import all_sum


def rows(count: int, mesh: DeviceMesh) -> range:
    """Returns the range of this rank's rows, out of `count`."""
    width, rank = -(-count // mesh.size()), mesh.get_local_rank()
    return range(min(rank * width, count), min((rank + 1) * width, count))


def sum_over_shards(tensors: Sequence[Tensor], mesh: DeviceMesh) -> list[Tensor]:
    """Sums tensors over the ranks that together hold one replica of the network."""
    return all_sum(tensors, mesh.size(), mesh.get_group())


def piece_of(full: Tensor, mesh: DeviceMesh) -> Tensor:
    """Returns a copy of this rank's local shard. Of a memory-mapped tensor, only those rows are read."""
    local_rows = rows(len(full), mesh)
    return full[local_rows.start : local_rows.stop].clone(memory_format=torch.contiguous_format)


def distributed(shard: Tensor, shape: Sequence[int], mesh: DeviceMesh, dim: int = 0) -> DTensor:
    """Returns the `DTensor` of `shape` that has this local shard. It needs no communication."""
    full = torch.empty(tuple(shape), device="meta")
    return DTensor.from_local(shard, mesh, [Shard(dim)], run_check=False, shape=full.shape, stride=full.stride())


def sharded_like(weights: Mapping[str, Any], targets: Mapping[str, Any]) -> dict[str, Any]:
    """Returns, as `DTensor`s, the full `weights` whose entries of the same name in `targets` are sharded."""
    return {
        name: distributed(piece_of(weight, like.device_mesh), like.shape, like.device_mesh)
        for name, weight in weights.items()
        if isinstance(like := targets.get(name), DTensor)
        and isinstance(weight, Tensor)
        and not isinstance(weight, DTensor)
        and weight.shape == like.shape
    }


class ShardLayout:
    """The coordinates of a list of parameters that this rank owns.

    A parameter that every rank holds in full is split too, as a flat vector, so that each coordinate has one owner.

    Attributes:
        shapes: The parameters' global shapes, which are flat for unsharded parameters.
        local_shapes: The shapes of this rank's local shards.
        space: The vector space of the concatenated local shards.
    """

    def __init__(self, parameters: Sequence[Tensor], mesh: DeviceMesh) -> None:
        self.parameters, self.mesh = parameters, mesh
        self.shapes = [tuple(p.shape) if isinstance(p, DTensor) else (p.numel(),) for p in parameters]
        self.local_shapes, spans, size = [], [], 0
        for count, *rest in self.shapes:
            local_rows, width = rows(count, mesh), math.prod(rest)
            self.local_shapes.append((len(local_rows), *rest))
            spans.append((size + local_rows.start * width, size + local_rows.stop * width))
            size += count * width
        replicas = dist.get_world_size() // mesh.size()
        self.space = Space(size, spans, lambda tensor: sum_over_shards([tensor], mesh)[0], replicas)


def is_sharded(module: nn.Module) -> bool:
    return any(isinstance(weight, DTensor) for weight in module.parameters())
