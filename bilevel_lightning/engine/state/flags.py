"""Flags on which all workers agree without a collective of their own, since the step's all-reduces also sum them."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...core.devices import uploaded
from ..metrics import LossLogger

HAS_LOGGED = "has logged"
"""The flag that tells whether any worker's loss logs. Only then are the logged values gathered."""


@dataclass
class SyncedFlags:
    """Numbers that each worker sets, and their sums over the workers.

    Attributes:
        local: This worker's values, such as a received signal or the time spent. All workers set the same keys.
        reduced: Their sums over the workers, at the end of the last step.
    """

    local: dict[str, float] = field(default_factory=dict)
    reduced: dict[str, float] = field(default_factory=dict)


class FlagReducer:
    """Sums the flags during one step.

    Every all-reduce carries their present values, so a signal that arrives in mid-step is known at the step's end.
    """

    def __init__(self, flags: SyncedFlags, like: Tensor, loss_logger: LossLogger) -> None:
        self._flags, self._like, self._loss_logger = flags, like, loss_logger
        self._names = list(self._local_values())
        self._uploaded: tuple[list[float], Tensor] | None = None
        self._sums: Tensor | None = None

    def _local_values(self) -> dict[str, float]:
        return self._flags.local | {HAS_LOGGED: float(self._loss_logger.has_logged)}

    def read(self) -> Tensor:
        """Returns this worker's flags as a tensor, which is copied to the device again only when they change."""
        values = list(map(self._local_values().__getitem__, self._names))
        if self._uploaded is None or self._uploaded[0] != values:
            on_host = torch.tensor(values, dtype=self._like.dtype, device="cpu")
            self._uploaded = values, uploaded(on_host, self._like.device)
        return self._uploaded[1]

    def receive(self, sums: Tensor) -> None:
        self._sums = sums.clone()  # A view would keep the whole message alive.

    def sums(self) -> dict[str, float]:
        """Returns the sums over the workers. A single worker sends nothing, and gets its own values."""
        if self._sums is None:
            return self._local_values()
        return dict(zip(self._names, self._sums.tolist(), strict=True))
