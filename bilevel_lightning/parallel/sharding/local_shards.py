"""A worker's piece of a tensor: the rows that FSDP2 and `torch.chunk` give it."""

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
    width, rank = -(-count // mesh.size()), mesh.get_local_rank()
    return range(min(rank * width, count), min((rank + 1) * width, count))


def sum_over_shards(tensors: Sequence[Tensor], mesh: DeviceMesh) -> list[Tensor]:
    """Over the workers that hold one copy of the network together."""
    return all_sum(tensors, mesh.size(), mesh.get_group())


def piece_of(whole: Tensor, mesh: DeviceMesh) -> Tensor:
    """A copy, for which only its own rows of a mapped file are read."""
    mine = rows(len(whole), mesh)
    return whole[mine.start : mine.stop].clone(memory_format=torch.contiguous_format)


def distributed(piece: Tensor, shape: Sequence[int], mesh: DeviceMesh, dim: int = 0) -> DTensor:
    """The tensor of `shape` whose pieces the workers hold. Nothing is sent."""
    whole = torch.empty(tuple(shape), device="meta")
    return DTensor.from_local(piece, mesh, [Shard(dim)], run_check=False, shape=whole.shape, stride=whole.stride())


def sharded_like(weights: Mapping[str, Any], wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Pieces of those whole `weights` whose namesakes in `wanted` are sharded."""
    return {
        name: distributed(piece_of(weight, like.device_mesh), like.shape, like.device_mesh)
        for name, weight in weights.items()
        if isinstance(like := wanted.get(name), DTensor)
        and isinstance(weight, Tensor)
        and not isinstance(weight, DTensor)
        and weight.shape == like.shape
    }


class ShardLayout:
    """Which coordinates of some parameters this worker answers for.

    A parameter that every worker holds whole is cut too, as a flat vector. So each coordinate has one owner.

    Attributes:
        shapes: Of the parameters, with those whole ones flat.
        local_shapes: Of this worker's pieces.
    """

    def __init__(self, parameters: Sequence[Tensor], mesh: DeviceMesh) -> None:
        self.parameters, self.mesh = parameters, mesh
        self.shapes = [tuple(p.shape) if isinstance(p, DTensor) else (p.numel(),) for p in parameters]
        self.local_shapes, spans, size = [], [], 0
        for count, *rest in self.shapes:
            mine, width = rows(count, mesh), math.prod(rest)
            self.local_shapes.append((len(mine), *rest))
            spans.append((size + mine.start * width, size + mine.stop * width))
            size += count * width
        copies = dist.get_world_size() // mesh.size()
        self.space = Space(size, spans, lambda tensor: sum_over_shards([tensor], mesh)[0], copies)


def is_sharded(module: nn.Module) -> bool:
    return any(isinstance(weight, DTensor) for weight in module.parameters())
