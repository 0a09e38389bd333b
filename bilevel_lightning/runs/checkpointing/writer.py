"""Snapshots of tensors on the host, and the background thread that writes them as checkpoints."""

import copy
import time
import zlib
from collections import deque
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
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

_MIN_FROZEN_BYTES = 2**17  # smaller frozen weights are not worth a file of their own


def _local_shard(tensor: Tensor) -> Tensor:
    return tensor.detach().to_local() if isinstance(tensor, DTensor) else tensor  # type: ignore[attr-defined]


def _storage_address(tensor: Tensor) -> int | None:
    local = _local_shard(tensor)
    return local.untyped_storage().data_ptr() if local.layout == torch.strided else None


def snapshot(tree: Tree, immutable: Tree = ()) -> Tree:
    """Returns a deep copy of `tree` with its tensors on the host.

    Tied tensors stay tied. A CPU tensor that shares its storage with a tensor in `immutable` is not copied.
    """
    on_host = [leaf for leaf in leaves(immutable) if isinstance(leaf, Tensor) and _local_shard(leaf).is_cpu]
    shared = set(map(_storage_address, on_host)) - {None}
    copies: dict[object, Tensor] = {}

    def copy_leaf(leaf: object) -> object:
        if not isinstance(leaf, Tensor):
            return copy.deepcopy(leaf)
        local, address = _local_shard(leaf), _storage_address(leaf)
        if local.is_cpu and address in shared:
            return leaf
        view_key = (
            (local.data_ptr(), local.shape, local.stride(), local.dtype) if address and local.numel() else id(leaf)
        )
        if view_key not in copies:
            copies[view_key] = leaf.detach().to("cpu", copy=True)
        return copies[view_key]

    return map_leaves(copy_leaf, tree)


def bytes_in(tree: Tree) -> int:
    """Returns the size of the tensors in `tree`. A sharded tensor counts with the shards of all ranks."""
    return sum(leaf.numel() * leaf.itemsize for leaf in leaves(tree) if isinstance(leaf, Tensor))


class FrozenWeights:
    """One copy of a module's frozen weights, which all of a run's snapshots and checkpoints share.

    A frozen weight may still change, as a teacher's does, so each is compared with its copy before the copy is used.

    Args:
        module: The module. Its parameters that require no gradient at this point count as frozen.
        shards: The number of ranks over which the module is sharded. They must make every call together.
    """

    def __init__(self, module: nn.Module, shards: int = 1) -> None:
        names = {name for name, weight in module.named_parameters(remove_duplicate=False) if not weight.requires_grad}
        weights = {name: value for name, value in module.state_dict().items() if name in names} if names else {}
        self._shards = shards
        self.copies: dict[str, Tensor] = snapshot(weights) if bytes_in(weights) >= _MIN_FROZEN_BYTES else {}
        self.file_name = ""
        if self.copies:
            fingerprints = [
                (name, tuple(value.shape), str(value.dtype), digest(_local_shard(value)))
                for name, value in self.copies.items()
            ]
            self.file_name = PATTERN.replace("*", f"{zlib.crc32(repr(all_objects(fingerprints, shards)).encode()):08x}")

    def unchanged_in(self, weights: Mapping[str, Any]) -> dict[str, Tensor]:
        """Returns the frozen copies that equal their entries in `weights` on every rank."""
        if not self.copies:
            return {}
        equal_names: Collection[str] = {name for name, saved in self.copies.items() if _equal(weights.get(name), saved)}
        names_by_rank = all_objects(equal_names, self._shards)
        return {name: saved for name, saved in self.copies.items() if all(name in names for names in names_by_rank)}

    def snapshot_of(self, module: nn.Module) -> dict[str, Any]:
        """Returns a snapshot of all the module's weights, which reuses the copies of the unchanged frozen ones."""
        weights = dict(module.state_dict())
        return snapshot(weights | self.unchanged_in(weights), self.copies)


def _equal(weight: object, saved: Tensor) -> bool:
    if not isinstance(weight, Tensor) or weight.dtype != saved.dtype:
        return False
    return weight is saved or torch.equal(_local_shard(weight).cpu(), _local_shard(saved))


class WriteRequest(NamedTuple):
    """A checkpoint that is to be written.

    Attributes:
        keep_as: The path to which the checkpoint that it replaces is moved.
        frozen: The path and the content of the file of frozen weights, which is written first unless it exists.
    """

    path: Path
    checkpoint: CheckpointDict
    keep_as: Path | None = None
    frozen: tuple[Path, CheckpointDict] | None = None


class WriteResult(NamedTuple):
    """The cause of a write's failure, if it failed, and the time that it took."""

    error: str | None
    seconds: float


class CheckpointWriter:
    """A background thread that writes checkpoints in the order of their submission.

    Under sharding every rank submits the same requests to its writer. Otherwise only rank 0 submits any.
    """

    def __init__(self, *, sharded: bool, timeout: timedelta) -> None:
        self._timeout = timeout
        self._sharded, self._executor = sharded, ThreadPoolExecutor(1, "checkpoints")
        self._group: dist.ProcessGroup | None = None
        self._pending: deque[Future[WriteResult]] = deque()

    def submit(self, request: WriteRequest) -> None:
        """Queues a write. The caller must not modify the request's tensors afterwards."""
        if self._sharded and self._group is None:  # the training group is busy, and may not support CPU tensors
            self._group = group_on_the_host(self._timeout)
        self._pending.append(self._executor.submit(self._execute, request))

    def is_idle(self) -> bool:
        return all(future.done() for future in self._pending)

    def results(self) -> list[WriteResult]:
        """Waits for all requests since the last call, and returns their results."""
        return [self._pending.popleft().result() for _ in range(len(self._pending))]

    def close(self) -> None:
        """Finishes the queued writes. Under sharding it cancels them, since the other ranks may be gone."""
        self._executor.shutdown(wait=not self._sharded, cancel_futures=self._sharded)

    def _execute(self, request: WriteRequest) -> WriteResult:
        began = time.monotonic()
        try:
            if request.frozen is not None and not self._exists(request.frozen[0]):
                self._write(*request.frozen)
                began = time.monotonic()  # later saves do not write the frozen weights again
            self._write(request.path, request.checkpoint, request.keep_as)
        except CheckpointWriteError as failure:
            return WriteResult(failure.cause, time.monotonic() - began)
        return WriteResult(None, time.monotonic() - began)

    def _exists(self, path: Path) -> bool:
        """Returns whether rank 0 sees the path, since a network file system may show other ranks a stale view."""
        exists = [path.exists()]
        if self._sharded:
            dist.broadcast_object_list(exists, 0, self._group)
        return exists[0]

    def _write(self, path: Path, checkpoint: CheckpointDict, keep_as: Path | None = None) -> None:
        if self._sharded:
            save_pieces(checkpoint, path, keep_as, self._group)
            return
        try:
            with atomic_write(path, keep_as=keep_as, over_folder=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk
            raise CheckpointWriteError(path, str(error.__context__ or error)) from None
