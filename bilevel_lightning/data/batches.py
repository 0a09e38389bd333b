"""One worker's share of a step's samples, in micro-batches."""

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

# A share holds this much at most. The rest of a larger one is read again at each pass.
_HELD_BYTES = 32 * 2**20
_AHEAD_FACTOR = 8  # for a GPU, which would be idle while its step reads
_HELD_TENSORS = 256  # each costs a file descriptor on its way from a loader process
_COPIED_BYTES = 2**18


Transfer = Callable[[Any, Callable[[Tensor], Tensor], int], Any]
"""Takes a micro-batch to the device in a user's own way. It also gets the usual conversion of a tensor, and a seed."""


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device of `like`, of its type if it is floating, and fit for autograd."""
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    if tensor.dtype == dtype and tensor.device == like.device and not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        return tensor.to(like.device, dtype, non_blocking=is_accelerator(like.device), copy=tensor.is_inference())


class RankBatch:
    """One worker's part of a batch. It iterates over micro-batches, each with its part of the whole."""

    def __init__(self, total: int, parts: list[np.ndarray], seed: int, most_parts: int = 0) -> None:
        self.total = total
        self.parts = parts
        self.sizes = [len(keys) for keys in parts]  # 0 for a part that is only there to keep step
        self.seed = seed
        self.held: list[Any] = []
        self.weights: list[float] = []  # where they are not in proportion to the sizes
        self._lent: dict[int, list[tuple[Tensor, int]]] = {}
        self.read: Callable[[np.ndarray, int], Any] | None = None
        self._convert: Callable[[Tensor], Tensor] | None = None
        self._transfer: Transfer | None = None
        self.before_pass: Callable[[], None] | None = None
        self.most_parts = max(most_parts, len(parts))  # of any worker
        self._is_halved = False

    def fill(self, count: int, keys: np.ndarray) -> None:
        """Adds micro-batches of weight 0 until there are `count`."""
        while len(self.parts) < count:
            self.parts.append(keys)
            self.sizes.append(0)

    def halve(self) -> None:
        """Cuts each micro-batch in two, once. They are read again."""
        if not self._is_halved:
            self.parts = [half for keys in self.parts for half in np.array_split(keys, min(len(keys), 2))]
            self.sizes, self.most_parts = [len(keys) for keys in self.parts], len(self.parts)
            self.held, self.weights, self._is_halved = [], [], True

    def hold(self, source: Source, sizes: list[int], *, more: bool, for_gpu: bool = False) -> None:
        """Loads micro-batches while there is room. `sizes` has those of the tensors that count against it.

        With `more`, another share will count against the same room.
        """
        room = _HELD_BYTES * (_AHEAD_FACTOR if for_gpu else 1)
        for keys in self.parts:
            if len(sizes) >= _HELD_TENSORS or (self.held and sum(sizes) >= room):
                break
            self.held.append(source.load(keys, self.seed))
            if more or len(self.held) < len(self.parts):
                map_tensors(self.held[-1], lambda tensor: sizes.append(tensor.numel() * tensor.itemsize))

    def convert(self, function: Callable[[Tensor], Tensor], transfer: Transfer | None = None) -> None:
        self._convert, self._transfer = function, transfer
        self.held = [self._arrived(batch, index) for index, batch in enumerate(self.held)]

    def _arrived(self, batch: Any, index: int) -> Any:
        assert self._convert is not None
        if self._transfer is not None:
            batch = self._transfer(batch, self._convert, seed_of_batch(self.seed, "transfer", self.parts[index]))
        return map_tensors(batch, self._convert)

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        """A loss may change the batch that it gets: the next pass gets it as it was."""
        for index in range(self.most_parts):
            if self.before_pass is not None:
                self.before_pass()
            if index < len(self.parts):
                yield self.batch(index), self.weights[index] if self.weights else self.sizes[index] / self.total

    def first_sample(self) -> Any:
        """Returns it as a batch of its own."""
        assert self.read is not None
        return self._arrived(self.read(self.parts[0][:1], self.seed), 0)

    def batch(self, index: int) -> Any:
        lent = self._lent.get(index, ())
        if index < len(self.held) and all(tensor._version == version for tensor, version in lent):
            self._lent[index] = lent = []
            return map_tensors(self.held[index], partial(_lend, lent=lent), (Tensor, np.ndarray))
        assert self.read is not None
        return self._arrived(self.read(self.parts[index], self.seed), index)


def _lend(values: Tensor | np.ndarray, lent: list[tuple[Tensor, int]]) -> Tensor | np.ndarray:
    """A copy. A large tensor goes out itself, and its micro-batch is read again if it comes back changed."""
    if isinstance(values, np.ndarray):
        return values.copy()
    if values.layout != torch.strided or values.nbytes <= _COPIED_BYTES:
        return values.clone()
    lent.append((values, values._version))
    return values


class StepBatch(Leaf):
    """What Lightning passes as a batch: this worker's share of each source."""

    def __init__(self, seed: int, shares: dict[str, RankBatch]) -> None:
        self.seed = seed
        self.shares = shares
        self.waited = 0.0  # seconds, for it to be loaded
        self.set_name: str | None = None  # where an evaluation has several data sets
        self.set_index = 0
        self.index = 0  # in the run, or in an evaluation
        self.transfer: Transfer | None = None
        self._watchers: list[Callable[[], None]] = []
        self._passes = self._repeated = 0

    def __len__(self) -> int:
        """This worker's samples."""
        return sum(size for share in self.shares.values() for size in share.sizes)

    def __getitem__(self, key: object) -> NoReturn:
        raise BilevelError(
            "`training_step`, `validation_step`, `test_step` or a batch hook tried to unpack its `batch`. That is a "
            "whole step's samples, which only the losses get. Compute on a batch in `lower_loss`, `upper_loss` or "
            "`metrics`, and change one in `collate_fn` or `on_after_batch_transfer`."
        )

    def watch(self, before_pass: Callable[[], None]) -> None:
        """It is called before each micro-batch, and as often on every worker."""
        self._watchers.append(before_pass)
        for share in self.shares.values():
            share.before_pass = self._before_pass

    def repeat(self) -> None:
        """For a worker that starts the step again alone. Its watchers do not hear of the same passes twice."""
        self._repeated = self._passes

    def _before_pass(self) -> None:
        if self._repeated:
            self._repeated -= 1
            return
        self._passes += 1
        for watcher in self._watchers:
            watcher()

    def pin_memory(self) -> "StepBatch":
        for share in self.shares.values():
            share.held = [map_tensors(batch, Tensor.pin_memory) for batch in share.held]
        return self

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        for share in self.shares.values():
            share.convert(function, self.transfer)
