"""Writes a run's checkpoints, in their order, while training goes on.

Copies on the host of what training goes on to change.
"""

import copy
import time
import zlib
from collections import deque
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from ...core.trees import Tree, leaves, map_leaves
from ...parallel.collectives import all_objects, group_on_the_host
from ...parallel.replicas import digest
from ...parallel.sharding.checkpointing import save_pieces
from ...storage.checkpoint_format import CheckpointDict, CheckpointWriteError
from ...storage.checkpoints import PATTERN
from ...storage.files import atomic_write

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


class WriteRequest(NamedTuple):
    """
    Attributes:
        keep_as: Where the checkpoint goes that it replaces.
        frozen: The path and the content of the frozen weights. They are written first, unless they are there.
    """

    path: Path
    checkpoint: CheckpointDict
    keep_as: Path | None = None
    frozen: tuple[Path, CheckpointDict] | None = None


class WriteResult(NamedTuple):
    error: str | None
    seconds: float


class CheckpointWriter:
    """Under sharding every worker has one, and gives it the same orders. Otherwise only the first does."""

    def __init__(self, *, sharded: bool) -> None:
        self._sharded, self._thread = sharded, ThreadPoolExecutor(1, "checkpoints")
        self._group: dist.ProcessGroup | None = None
        self._pending: deque[Future[WriteResult]] = deque()

    def submit(self, order: WriteRequest) -> None:
        """Nothing may change its tensors any more."""
        if self._sharded and self._group is None:  # the training's own is busy, and may not reach the host
            self._group = group_on_the_host()
        self._pending.append(self._thread.submit(self._carry_out, order))

    def is_idle(self) -> bool:
        return all(future.done() for future in self._pending)

    def outcomes(self) -> list[WriteResult]:
        """Of all orders since the last call. It waits for them."""
        return [self._pending.popleft().result() for _ in range(len(self._pending))]

    def close(self) -> None:
        """What was ordered is still written, unless that needs workers which may be gone."""
        self._thread.shutdown(wait=not self._sharded, cancel_futures=self._sharded)

    def _carry_out(self, order: WriteRequest) -> WriteResult:
        began = time.monotonic()
        try:
            if order.frozen is not None and not self._is_there(order.frozen[0]):
                self._write(*order.frozen)
                began = time.monotonic()  # no later save takes that time
            self._write(order.path, order.checkpoint, order.keep_as)
        except CheckpointWriteError as failure:
            return WriteResult(failure.cause, time.monotonic() - began)
        return WriteResult(None, time.monotonic() - began)

    def _is_there(self, path: Path) -> bool:
        """By the first worker, since a network's file system may show the others a late picture."""
        answer = [path.exists()]
        if self._sharded:
            dist.broadcast_object_list(answer, 0, self._group)
        return answer[0]

    def _write(self, path: Path, checkpoint: CheckpointDict, keep_as: Path | None = None) -> None:
        if self._sharded:
            save_pieces(checkpoint, path, keep_as, self._group)
            return
        try:
            with atomic_write(path, keep_as=keep_as, over_folder=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk
            raise CheckpointWriteError(path, str(error.__context__ or error)) from None
