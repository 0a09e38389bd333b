"""How all workers decide alike, at no call of their own: the step's all-reduces also sum their votes."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...core.devices import uploaded
from ..metrics import LossLogger


@dataclass
class SyncedFlags:
    """
    Attributes:
        votes: This worker's, such as a signal or the time spent. All workers set the same keys.
        tally: Their sums over the workers, at the end of the last step.
    """

    votes: dict[str, float] = field(default_factory=dict)
    tally: dict[str, float] = field(default_factory=dict)


class FlagReducer:
    """One step's count. Every all-reduce carries the votes anew, so a signal in mid-step is known at its end."""

    def __init__(self, ballot: SyncedFlags, like: Tensor, notes: LossLogger) -> None:
        self._ballot, self._like, self._notes = ballot, like, notes
        self._names = list(self._votes())
        self._cast: tuple[list[float], Tensor] | None = None
        self._sums: Tensor | None = None

    def _votes(self) -> dict[str, float]:
        """With one on whether a loss logs, since only then are the notes gathered."""
        return self._ballot.votes | {"notes": float(self._notes.heard)}

    def read(self) -> Tensor:
        votes = list(map(self._votes().__getitem__, self._names))
        if self._cast is None or self._cast[0] != votes:
            self._cast = votes, uploaded(torch.tensor(votes, dtype=self._like.dtype, device="cpu"), self._like.device)
        return self._cast[1]

    def receive(self, sums: Tensor) -> None:
        self._sums = sums.clone()  # a view would keep the whole message

    def tally(self) -> dict[str, float]:
        """A worker that is alone sends nothing, and has its own votes."""
        if self._sums is None:
            return self._votes()
        return dict(zip(self._names, self._sums.tolist(), strict=True))
