"""A step's samples on one rank, in micro-batches."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..core.devices import is_accelerator
from ..core.errors import BilevelError
from ..core.trees import Leaf, map_tensors
from .sources import Source, seed_of_batch

# A rank preloads about this much of a batch. The rest of a larger batch is read again at each pass.
_HELD_BYTES = 32 * 2**20
_GPU_PRELOAD_FACTOR = 8  # A GPU gets more, since it would be idle while its step reads.
_HELD_TENSORS = 256  # Each tensor costs a file descriptor on its way from a loader process.
_COPIED_BYTES = 2**18  # A preloaded tensor up to this size is copied for each pass.

Transfer = Callable[[Any, Callable[[Tensor], Tensor], int], Any]
"""A user's transfer of a micro-batch to the device. It also gets the default conversion of a tensor, and a seed."""


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """Returns the tensor on the device of `like`, in its dtype if floating-point, and usable by autograd."""
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    if tensor.dtype == dtype and tensor.device == like.device and not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        return tensor.to(like.device, dtype, non_blocking=is_accelerator(like.device), copy=tensor.is_inference())


class RankBatch:
    """One rank's part of a batch. Iterating over it yields each micro-batch with its weight in the global batch.

    Attributes:
        total: The number of samples in the global batch.
        parts: The keys of each micro-batch.
        sizes: The number of samples in each micro-batch, or 0 for one that only pads.
        held: The first micro-batches, which are preloaded.
        weights: The micro-batches' weights, if they are not proportional to the sizes.
        read: Loads a micro-batch from its keys and a seed.
        most_parts: The largest number of micro-batches on any rank.
    """

    def __init__(self, total: int, parts: list[np.ndarray], seed: int, most_parts: int = 0) -> None:
        self.total = total
        self.parts = parts
        self.sizes = [len(keys) for keys in parts]
        self.seed = seed
        self.held: list[Any] = []
        self.weights: list[float] = []
        self._uncopied: dict[int, list[tuple[Tensor, int]]] = {}
        self.read: Callable[[np.ndarray, int], Any] | None = None
        self._convert: Callable[[Tensor], Tensor] | None = None
        self._transfer: Transfer | None = None
        self.before_pass: Callable[[], None] | None = None
        self.most_parts = max(most_parts, len(parts))
        self._is_halved = False

    def pad(self, count: int, keys: np.ndarray) -> None:
        """Adds micro-batches of weight 0 until there are `count`, so that all ranks make as many passes."""
        while len(self.parts) < count:
            self.parts.append(keys)
            self.sizes.append(0)

    def halve(self) -> None:
        """Splits each micro-batch in two and drops the preloaded ones. A second call does nothing."""
        if not self._is_halved:
            self.parts = [half for keys in self.parts for half in np.array_split(keys, min(len(keys), 2))]
            self.sizes, self.most_parts = [len(keys) for keys in self.parts], len(self.parts)
            self.held, self.weights, self._is_halved = [], [], True

    def preload(self, source: Source, sizes: list[int], *, more: bool, for_gpu: bool = False) -> None:
        """Loads micro-batches until the memory budget is used.

        Args:
            source: The source to load from.
            sizes: The bytes of each tensor that counts against the budget. This call appends to it.
            more: Whether a later batch will count against the same budget.
            for_gpu: Whether the step runs on a GPU, which raises the budget.
        """
        budget = _HELD_BYTES * (_GPU_PRELOAD_FACTOR if for_gpu else 1)
        for keys in self.parts:
            if len(sizes) >= _HELD_TENSORS or (self.held and sum(sizes) >= budget):
                break
            self.held.append(source.load(keys, self.seed))
            if more or len(self.held) < len(self.parts):
                map_tensors(self.held[-1], lambda tensor: sizes.append(tensor.numel() * tensor.itemsize))

    def convert(self, function: Callable[[Tensor], Tensor], transfer: Transfer | None = None) -> None:
        """Sets how micro-batches get to the device, and moves the preloaded ones there."""
        self._convert, self._transfer = function, transfer
        self.held = [self._to_device(batch, index) for index, batch in enumerate(self.held)]

    def _to_device(self, batch: Any, index: int) -> Any:
        assert self._convert is not None
        if self._transfer is not None:
            batch = self._transfer(batch, self._convert, seed_of_batch(self.seed, "transfer", self.parts[index]))
        return map_tensors(batch, self._convert)

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        """Yields the micro-batches and their weights. A loss may modify one without affecting the next pass."""
        for index in range(self.most_parts):
            if self.before_pass is not None:
                self.before_pass()
            if index < len(self.parts):
                yield self.batch(index), self.weights[index] if self.weights else self.sizes[index] / self.total

    def first_sample(self) -> Any:
        """Returns the first sample as a batch of one."""
        assert self.read is not None
        return self._to_device(self.read(self.parts[0][:1], self.seed), 0)

    def batch(self, index: int) -> Any:
        """Returns a micro-batch, which is read again unless it is preloaded and unmodified."""
        uncopied = self._uncopied.get(index, ())
        if index < len(self.held) and all(tensor._version == version for tensor, version in uncopied):
            self._uncopied[index] = uncopied = []
            return map_tensors(self.held[index], partial(_copy_or_track, uncopied=uncopied), (Tensor, np.ndarray))
        assert self.read is not None
        return self._to_device(self.read(self.parts[index], self.seed), index)


def _copy_or_track(values: Tensor | np.ndarray, uncopied: list[tuple[Tensor, int]]) -> Tensor | np.ndarray:
    """Returns a copy, or a large tensor itself. Its version is then recorded, so that a modification is noticed."""
    if isinstance(values, np.ndarray):
        return values.copy()
    if values.layout != torch.strided or values.nbytes <= _COPIED_BYTES:
        return values.clone()
    uncopied.append((values, values._version))
    return values


class StepBatch(Leaf):
    """The object that Lightning passes as a batch. It holds this rank's part of each of a step's batches, by name.

    Attributes:
        waited: The seconds that the step waited for its data.
        set_name: The name of the data set, if an evaluation has several.
        index: The step's index in the run, or the batch's index in an evaluation.
    """

    def __init__(self, seed: int, shares: dict[str, RankBatch]) -> None:
        self.seed = seed
        self.shares = shares
        self.waited = 0.0
        self.set_name: str | None = None
        self.set_index = 0
        self.index = 0
        self.transfer: Transfer | None = None
        self._hooks: list[Callable[[], None]] = []
        self._passes = self._passes_to_skip = 0

    def __len__(self) -> int:
        """Returns the number of samples on this rank."""
        return sum(size for rank_batch in self.shares.values() for size in rank_batch.sizes)

    def __getitem__(self, key: object) -> NoReturn:
        raise BilevelError(
            "`training_step`, `validation_step`, `test_step` or a batch hook tried to unpack its `batch`. That is a "
            "whole step's samples, which only the losses get. Compute on a batch in `lower_loss`, `upper_loss` or "
            "`metrics`, and change one in `collate_fn` or `on_after_batch_transfer`."
        )

    def watch(self, before_pass: Callable[[], None]) -> None:
        """Registers a hook that is called before each micro-batch, equally often on every rank."""
        self._hooks.append(before_pass)
        for rank_batch in self.shares.values():
            rank_batch.before_pass = self._before_pass

    def repeat(self) -> None:
        """Prepares for this rank to restart the step alone. The hooks are not called again for the passes so far."""
        self._passes_to_skip = self._passes

    def _before_pass(self) -> None:
        if self._passes_to_skip:
            self._passes_to_skip -= 1
            return
        self._passes += 1
        for hook in self._hooks:
            hook()

    def pin_memory(self) -> "StepBatch":
        for rank_batch in self.shares.values():
            rank_batch.held = [map_tensors(batch, Tensor.pin_memory) for batch in rank_batch.held]
        return self

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        for rank_batch in self.shares.values():
            rank_batch.convert(function, self.transfer)
