"""The weight of each micro-batch, for losses that average something other than samples."""

import math
from typing import Any

import torch

from ..core.errors import BilevelError
from ..data.shares import Share, Step
from ..parallel.collectives import StepReduce


def _is_written(module: Any, kind: str) -> bool:
    method = getattr(module, f"{kind}_terms")
    own = getattr(method, "__qualname__", "") != f"BilevelModule.{kind}_terms"
    return own or (kind == "plain" and _is_written(module, "lower"))


def count_terms(module: Any, share: Share, kind: str) -> list[float]:
    """For each of this worker's micro-batches."""
    counts: list[float] = list(share.sizes)
    for index, size in enumerate(share.sizes) if _is_written(module, kind) else ():
        given = getattr(module, f"{kind}_terms")(share.batch(index)) if size else None
        if given is not None:
            number = torch.as_tensor(given)
            counts[index] = float(number) if number.numel() == 1 else math.nan
            if not 0 <= counts[index] < math.inf:
                raise BilevelError(f"`{kind}_terms` gave {given!r}. Return one count for the whole batch, 0 or more.")
    return counts


def weigh_by_terms(module: Any, step: Step, reduce: StepReduce) -> None:
    """It takes one small all-reduce, if the module counts terms at all."""
    shares = {name: share for name, share in step.shares.items() if _is_written(module, name.split()[0])}
    if not shares:
        return
    counts = [count_terms(module, share, name.split()[0]) for name, share in shares.items()]
    like = next(module.upper.parameters())
    (totals,) = reduce([like.new_tensor([sum(own) for own in counts])])
    for share, own, total in zip(shares.values(), counts, totals.tolist(), strict=True):
        share.weights = [count / (total or 1) for count in own]
