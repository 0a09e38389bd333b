"""Running statistics that advance once for each training step, and by the same amount on every worker."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..core.vectors import unflatten
from ..parallel.collectives import StepReduce

MAX_TRACKED_ELEMENTS = 2**20


class BufferTracker:
    """Runs each forward pass on copies of the buffers, and keeps the weighted mean of the recorded changes.

    Buffers that are boolean, not persistent, or above `MAX_TRACKED_ELEMENTS` count as constants.

    Args:
        module: The owner of the buffers.
        like: A tensor with the device and the type in which changes are accumulated.
        accumulators: The number of separate sums that passes are recorded in. Each buffer takes its change from the
            first sum in which it changed.
    """

    def __init__(self, module: nn.Module, like: Tensor, accumulators: int) -> None:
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
        self._changes = like.new_zeros(accumulators, self._start.shape[1])  # The changes on this worker.
        self._sums: Tensor | None = None  # Their sums over the workers, until they are committed.
        self._initial: list[Tensor] = []

    def present(self) -> list[Tensor]:
        """Returns the tensors that stand in the module's buffers at the moment."""
        return [getattr(*locations[0]) for locations in self._owners.values()]

    def _values(self, buffers: Sequence[Tensor] | None = None, count: int = 1) -> Tensor:
        """Returns the buffers' values flattened, with one row for each of `count` copies."""
        rows = [buffer.detach().reshape(count, -1) for buffer in buffers or self.present()]
        return torch.cat([self._like.expand(count, 0), *rows], 1).to(self._like.dtype)

    @contextmanager
    def scratch(self, weight: float = 0.0, accumulator: int = 0, start: list[Tensor] | None = None) -> Iterator[None]:
        """Runs a pass on copies of the buffers. Its changes are recorded with `weight`, and so dropped by default.

        The copies are made from `start`, an earlier `snapshot`, if that is given.
        """
        if not self._owners:
            yield
            return
        with self.holding(_copied(start or list(self._owners))):
            yield
            self.record([buffer.unsqueeze(0) for buffer in self.present()] if weight else [], weight, accumulator)

    def snapshot(self) -> list[Tensor]:
        """Returns copies of the buffers as the last commit left them."""
        return _copied(list(self._owners))

    def copies(self, count: int) -> list[Tensor]:
        """Returns each buffer repeated `count` times along a new first dimension."""
        return _copied([buffer.expand(count, *buffer.shape) for buffer in self._owners])

    @contextmanager
    def holding(self, buffers: Sequence[Tensor]) -> Iterator[None]:
        """Puts these tensors in the place of the module's buffers inside the context."""
        outer = self.present()
        self._install(buffers)
        try:
            yield
        finally:
            self._install(outer)

    def record(self, ends: Sequence[Tensor], weight: float, accumulator: int = 0) -> None:
        """Adds, with `weight`, the changes that passes have made to each of the `copies`."""
        if weight and ends:
            end = self._values(ends, len(ends[0]))
            # A mask may hold infinities, whose difference would be NaN.
            change = (end - self._start).masked_fill_(end == self._start, 0).sum(0)
            self._changes[accumulator].add_(change, alpha=weight)

    def _install(self, tensors: Sequence[Tensor]) -> None:
        for tensor, locations in zip(tensors, self._owners.values(), strict=True):
            for child, name in locations:
                child._buffers[name] = tensor

    def attach_to_all_reduce(self, reduce: StepReduce) -> None:
        """Lets the next all-reduce sum the changes that are recorded until then."""
        if self._owners:
            reduce.carry(self._pop_changes, self._receive)

    def _pop_changes(self) -> Tensor:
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
        self._initial = self._initial or _copied(buffers)
        accumulators: Sequence[Sequence[Tensor]] = [
            unflatten(row, [buffer.shape for buffer in buffers]) for row in changes
        ]
        chosen = []
        for buffer, change, *others in zip(buffers, *accumulators, strict=True):
            for other in others:
                change = torch.where(change.any(), change, other)
            chosen.append((change if buffer.is_floating_point() else change.round()).to(buffer.dtype))
        torch._foreach_add_(buffers, chosen)
        self._start = self._values()

    def rewind(self) -> None:
        """Undoes every commit."""
        for buffer, initial in zip(self._owners, self._initial, strict=False):
            buffer.copy_(initial)


def _copied(tensors: list[Tensor]) -> list[Tensor]:
    """Copies the tensors in one foreach call."""
    return list(torch._foreach_mul(tensors, 1)) if tensors else []
