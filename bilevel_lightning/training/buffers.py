"""Running statistics that advance once for each training step, and by the same amount on every worker."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..core.vectors import flatten, unflatten
from .collectives import StepReduce

MAX_TRACKED_ELEMENTS = 2**20


class BufferLedger:
    """Runs each forward pass on copies of the buffers, and keeps the weighted mean of chosen changes.

    Buffers that are boolean, not persistent, or above `MAX_TRACKED_ELEMENTS` count as constants.

    Args:
        module: The owner of the buffers.
        like: Gives the device and type of the accounts.
        accounts: Passes are recorded in separate accounts. A buffer follows the first one that moves it.
    """

    def __init__(self, module: nn.Module, like: Tensor, accounts: int) -> None:
        owners: dict[Tensor, list[tuple[nn.Module, str]]] = {}
        for child in module.modules():
            for name, buffer in child._buffers.items():
                if buffer is None or buffer.dtype == torch.bool or name in child._non_persistent_buffers_set:
                    continue
                if buffer.numel() <= MAX_TRACKED_ELEMENTS:
                    owners.setdefault(buffer, []).append((child, name))
        self._owners = owners
        self._like = like.new_zeros(0)
        self._start = self._values()
        self._changes = like.new_zeros(accounts, len(self._start))  # this worker's
        self._sums: Tensor | None = None  # all workers', until they are committed
        self._first: list[Tensor] = []

    def _values(self) -> Tensor:
        found = [getattr(*places[0]).detach().to(self._like.dtype) for places in self._owners.values()]
        return flatten(found) if found else self._like.new_zeros(0)

    @contextmanager
    def scratch(self, weight: float = 0.0, account: int = 0) -> Iterator[None]:
        """A pass whose changes are dropped, or recorded with `weight`."""
        outer = [getattr(*places[0]) for places in self._owners.values()]
        self._place([buffer.clone() for buffer in self._owners])
        try:
            yield
            if weight and self._owners:
                end = self._values()
                # A mask may hold infinities, whose difference would be NaN.
                self._changes[account] += weight * torch.where(end == self._start, 0, end - self._start)
        finally:
            self._place(outer)

    def _place(self, tensors: Sequence[Tensor]) -> None:
        for tensor, places in zip(tensors, self._owners.values(), strict=True):
            for child, name in places:
                child._buffers[name] = tensor

    def ride(self, reduce: StepReduce) -> None:
        """Lets the next all-reduce sum the changes that are recorded until then."""
        if self._owners:
            reduce.carry(self._take, self._receive)

    def _take(self) -> Tensor:
        changes, self._changes = self._changes, torch.zeros_like(self._changes)
        return changes

    def _receive(self, sums: Tensor) -> None:
        self._sums = sums if self._sums is None else self._sums + sums

    def commit(self) -> None:
        """Applies the changes that have been summed over the workers."""
        changes, self._sums = self._sums, None
        if changes is None:
            return
        self._first = self._first or [buffer.clone() for buffer in self._owners]
        shapes = [buffer.shape for buffer in self._owners]
        accounts: Sequence[Sequence[Tensor]] = [unflatten(account, shapes) for account in changes]
        for buffer, change, *others in zip(self._owners, *accounts, strict=True):
            for other in others:
                change = torch.where(change.any(), change, other)
            buffer += (change if buffer.is_floating_point() else change.round()).to(buffer.dtype)
        self._start = self._values()

    def rewind(self) -> None:
        """Undoes every commit."""
        for buffer, first in zip(self._owners, self._first, strict=False):
            buffer.copy_(first)
