"""Solvers of a user's own, on the public contract alone, and the bundled baselines at small sizes."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

import bilevel_lightning as bl


@dataclass(frozen=True)
class WithCopy(bl.SolverState):
    VECTORS: ClassVar = {"z": 1}

    z: torch.Tensor | None = None


@dataclass(frozen=True)
class Barrier(bl.Solver):
    """Descends f + λ·(g(x, y) − g(x, z)), where z follows g's minimum and λ comes from an inner product."""

    State = WithCopy
    shardable = True

    upper_lr: float = 0.1
    lower_lr: float = 0.1
    micro_batch: int = 4

    def batch_size(self, step, *, upper=False):
        return 7

    def update(self, problem, point, state, stride):
        x, y = point
        z = y if state.z is None else state.z
        z = z - self.lower_lr * problem.lower((x, z)).lower
        upper, here, there = problem.upper(point), problem.lower(point), problem.lower((x, z))
        weight = 1 + problem.spaces[1].dot(upper.lower, here.lower).abs()
        x = x - stride.factor * self.upper_lr * (upper.upper + weight * (here.upper - there.upper))
        y = y - stride.factor * self.lower_lr * (upper.lower + weight * here.lower)
        return bl.Update((x, y), replace(state, z=z), {"train/upper_loss": upper.loss, "solver/weight": weight})


def _baseline(kind, **own):
    return lambda projection, **more: kind(
        upper_lr=0.1, lower_lr=0.1, projection=projection, **{"batch": 7} | own | more
    )


BASELINES = {
    "BOME": _baseline(bl.BOME, inner_steps=2),
    "VPBGD": _baseline(bl.VPBGD, batch=None, ramp=4, penalty=3.0),
    "V-PBSGD": _baseline(bl.VPBGD, batch=2, ramp=4, penalty=3.0),
    "GALET": _baseline(bl.GALET, solve_steps=2),
    "MGBiO": _baseline(bl.MGBiO),
    "MSGBiO": _baseline(bl.MSGBiO, period=4),
    "VRMSGBiO": _baseline(bl.VRMSGBiO, period=4, regularizer=bl.L1(0.01)),
    "VRBiAdam": _baseline(bl.VRBiAdam, terms=3),
}
