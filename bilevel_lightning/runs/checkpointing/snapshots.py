"""Copies on the host of what training goes on to change."""

import copy
import zlib
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from ...core.trees import Tree, leaves, map_leaves
from ...parallel.collectives import all_objects
from ...parallel.replicas import digest
from ...storage.checkpoints import PATTERN

_LEAST_FROZEN_BYTES = 2**17  # fewer are not worth a second file


def _local(tensor: Tensor) -> Tensor:
    return tensor.detach().to_local() if isinstance(tensor, DTensor) else tensor  # type: ignore[attr-defined]


def _memory_of(tensor: Tensor) -> int | None:
    local = _local(tensor)
    return local.untyped_storage().data_ptr() if local.layout == torch.strided else None


def snapshot(tree: Tree, settled: Tree = ()) -> Tree:
    """Tied tensors stay tied. Those on the host that share their memory with one in `settled` are not copied."""
    kept = {_memory_of(leaf) for leaf in leaves(settled) if isinstance(leaf, Tensor) and _local(leaf).is_cpu} - {None}
    copies: dict[object, Tensor] = {}

    def copied(leaf: object) -> object:
        if not isinstance(leaf, Tensor):
            return copy.deepcopy(leaf)
        local, memory = _local(leaf), _memory_of(leaf)
        if local.is_cpu and memory in kept:
            return leaf
        place = (local.data_ptr(), local.shape, local.stride(), local.dtype) if memory and local.numel() else id(leaf)
        if place not in copies:
            copies[place] = leaf.detach().to("cpu", copy=True)
        return copies[place]

    return map_leaves(copied, tree)


def bytes_in(tree: Tree) -> int:
    """Of all workers."""
    return sum(leaf.numel() * leaf.itemsize for leaf in leaves(tree) if isinstance(leaf, Tensor))


class FrozenWeights:
    """One copy of a module's frozen weights, which all of a run's snapshots and checkpoints share.

    A frozen weight may still change, as a teacher's does. So each is compared with its copy before that stands for it.

    Args:
        module: Its weights that are frozen now are the ones that count.
        shards: The workers that each hold a piece of it. They make every call together.
    """

    def __init__(self, module: nn.Module, shards: int = 1) -> None:
        names = {name for name, weight in module.named_parameters(remove_duplicate=False) if not weight.requires_grad}
        weights = {name: value for name, value in module.state_dict().items() if name in names} if names else {}
        self._shards = shards
        self.copies: dict[str, Tensor] = snapshot(weights) if bytes_in(weights) >= _LEAST_FROZEN_BYTES else {}
        self.file_name = ""
        if self.copies:
            marks = [
                (name, tuple(value.shape), str(value.dtype), digest(_local(value)))
                for name, value in self.copies.items()
            ]
            self.file_name = PATTERN.replace("*", f"{zlib.crc32(repr(all_objects(marks, shards)).encode()):08x}")

    def among(self, weights: Mapping[str, Any]) -> dict[str, Tensor]:
        """The copies that these weights equal."""
        if not self.copies:
            return {}
        same: Collection[str] = {name for name, kept in self.copies.items() if _equal(weights.get(name), kept)}
        everywhere = all_objects(same, self._shards)
        return {name: kept for name, kept in self.copies.items() if all(name in names for names in everywhere)}

    def snapshot_of(self, module: nn.Module) -> dict[str, Any]:
        """Of all its weights."""
        weights = dict(module.state_dict())
        return snapshot(weights | self.among(weights), self.copies)


def _equal(weight: object, kept: Tensor) -> bool:
    if not isinstance(weight, Tensor) or weight.dtype != kept.dtype:
        return False
    return weight is kept or torch.equal(_local(weight).cpu(), _local(kept))
