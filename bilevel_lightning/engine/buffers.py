"""Running statistics that advance once for each training step, and by the same amount on every worker."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..core.vectors import unflatten
from ..parallel.collectives import StepReduce

MAX_TRACKED_ELEMENTS = 2**20


class BufferTracker:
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
        self.dtype, self._like = like.dtype, like.new_zeros(0)
        self._start = self._values()
        self._changes = like.new_zeros(accounts, self._start.shape[1])  # this worker's
        self._sums: Tensor | None = None  # all workers', until they are committed
        self._first: list[Tensor] = []

    def present(self) -> list[Tensor]:
        """The buffers that the module has at the moment."""
        return [getattr(*places[0]) for places in self._owners.values()]

    def _values(self, buffers: Sequence[Tensor] | None = None, count: int = 1) -> Tensor:
        """One row for each of `count` copies."""
        found = [buffer.detach().reshape(count, -1) for buffer in buffers or self.present()]
        return torch.cat([self._like.expand(count, 0), *found], 1).to(self._like.dtype)

    @contextmanager
    def scratch(self, weight: float = 0.0, account: int = 0, start: list[Tensor] | None = None) -> Iterator[None]:
        """A pass whose changes are dropped, or recorded with `weight`. It may `start` from an earlier `snapshot`."""
        if not self._owners:
            yield
            return
        with self.holding(_copied(start or list(self._owners))):
            yield
            self.record([buffer.unsqueeze(0) for buffer in self.present()] if weight else [], weight, account)

    def snapshot(self) -> list[Tensor]:
        return _copied(list(self._owners))

    def copies(self, count: int) -> list[Tensor]:
        """Each buffer `count` times along a new first dimension."""
        return _copied([buffer.expand(count, *buffer.shape) for buffer in self._owners])

    @contextmanager
    def holding(self, buffers: Sequence[Tensor]) -> Iterator[None]:
        outer = self.present()
        self._place(buffers)
        try:
            yield
        finally:
            self._place(outer)

    def record(self, ends: Sequence[Tensor], weight: float, account: int = 0) -> None:
        """Adds the changes of each of the `copies`."""
        if weight and ends:
            end = self._values(ends, len(ends[0]))
            # A mask may hold infinities, whose difference would be NaN.
            self._changes[account].add_((end - self._start).masked_fill_(end == self._start, 0).sum(0), alpha=weight)

    def _place(self, tensors: Sequence[Tensor]) -> None:
        for tensor, places in zip(tensors, self._owners.values(), strict=True):
            for child, name in places:
                child._buffers[name] = tensor

    def attach_to_all_reduce(self, reduce: StepReduce) -> None:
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
        buffers = list(self._owners)
        self._first = self._first or _copied(buffers)
        accounts: Sequence[Sequence[Tensor]] = [
            unflatten(account, [buffer.shape for buffer in buffers]) for account in changes
        ]
        chosen = []
        for buffer, change, *others in zip(buffers, *accounts, strict=True):
            for other in others:
                change = torch.where(change.any(), change, other)
            chosen.append((change if buffer.is_floating_point() else change.round()).to(buffer.dtype))
        torch._foreach_add_(buffers, chosen)
        self._start = self._values()

    def rewind(self) -> None:
        """Undoes every commit."""
        for buffer, first in zip(self._owners, self._first, strict=False):
            buffer.copy_(first)


def _copied(tensors: list[Tensor]) -> list[Tensor]:
    """In one call."""
    return list(torch._foreach_mul(tensors, 1)) if tensors else []
