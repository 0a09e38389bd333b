"""A shared problem's losses, and how much each micro-batch of theirs weighs."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.errors import BilevelError
from ..core.problems import source_name
from ..data.batches import Share, Step
from ..parallel.collectives import StepReduce
from .rows import RowWeights


class SharedLosses(NamedTuple):
    """
    Attributes:
        losses: The "lower", the "upper" and the "plain" one. Each maps a batch to its mean.
        terms: For those that average something other than samples, what counts that in a batch.
        metrics: Further means of an evaluation's batch.
        rows: Weights on the lower data's rows, while those are scored.
    """

    losses: Mapping[str, Callable[[Any], Tensor]]
    terms: Mapping[str, Callable[[Any], float | Tensor | None]] = {}
    metrics: Callable[[Any], Mapping[str, Tensor]] = lambda batch: {}
    rows: RowWeights | None = None

    def count_terms(self, share: Share, kind: str) -> list[float]:
        """For each of this worker's micro-batches."""
        counts: list[float] = list(share.sizes)
        if kind not in self.terms:
            return counts
        for index, size in enumerate(share.sizes):
            if size and (given := self.terms[kind](share.batch(index))) is not None:
                number = torch.as_tensor(given)
                counts[index] = float(number) if number.numel() == 1 else math.nan
                if not 0 <= counts[index] < math.inf:
                    raise BilevelError(
                        f"`{kind}_terms` gave {given!r}. Return one count for the whole batch, 0 or more."
                    )
        return counts

    def weigh(self, step: Step, reduce: StepReduce, like: Tensor) -> None:
        """Sets the weights of the step's micro-batches. It takes one small all-reduce, if any loss counts terms."""
        shares = {name: share for name, share in step.shares.items() if source_name(name) in self.terms}
        if not shares:
            return
        counts = [self.count_terms(share, source_name(name)) for name, share in shares.items()]
        (totals,) = reduce([like.new_tensor([sum(local) for local in counts])])
        for share, local, total in zip(shares.values(), counts, totals.tolist(), strict=True):
            share.weights = [count / (total or 1) for count in local]
