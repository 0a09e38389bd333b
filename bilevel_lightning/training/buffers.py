"""Running statistics that advance once a step, and by the same amount on every worker."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..core.vectors import flatten, unflatten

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
        self._start = flatten([buffer.to(like.dtype) for buffer in owners]) if owners else like.new_zeros(0)
        self.changes = like.new_zeros(accounts, len(self._start))

    @contextmanager
    def scratch(self, weight: float = 0.0, account: int = 0) -> Iterator[None]:
        """A pass whose changes are dropped, or recorded with `weight`."""
        for buffer, places in self._owners.items():
            copy = buffer.clone()
            for child, name in places:
                child._buffers[name] = copy
        try:
            yield
            if weight and self._owners:
                ends = [getattr(*places[0]).detach().to(self._start.dtype) for places in self._owners.values()]
                end = flatten(ends)
                # A mask may hold infinities, whose difference would be NaN.
                self.changes[account] += weight * torch.where(end == self._start, 0, end - self._start)
        finally:
            for buffer, places in self._owners.items():
                for child, name in places:
                    child._buffers[name] = buffer

    def commit(self, changes: Tensor) -> None:
        """Applies `changes`, the accounts summed over the workers."""
        if not self._owners:
            return
        shapes = [buffer.shape for buffer in self._owners]
        accounts: Sequence[Sequence[Tensor]] = [unflatten(account, shapes) for account in changes]
        for buffer, change, *others in zip(self._owners, *accounts, strict=True):
            for other in others:
                change = torch.where(change.any(), change, other)
            buffer += (change if buffer.is_floating_point() else change.round()).to(buffer.dtype)
