"""Convex penalties and constraints on the upper variables, each with its exact proximal map."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from .errors import Checks


class Regularizer(ABC):
    """The base class of penalties and constraints on the upper variables, which the paper calls h(x).

    For one of your own, subclass it and write `prox`, the proximal map that is applied after each step of x.

    Examples:
        >>> class AtLeastOne(bl.Regularizer):
        ...     def prox(self, point, steps):
        ...         return point.clamp_min(1)
        >>> model = tasks.Toy(bl.AdaPAG(regularizer=AtLeastOne()))
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item()
        1.0
    """

    @abstractmethod
    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        """Returns the x that minimises h(x) + Σᵢ (xᵢ − pointᵢ)² / (2·stepsᵢ).

        Both arguments are flat, over all upper variables in the order of `parameters()`.
        `steps` is γ/Aᵢᵢ, the step size of each coordinate.
        """


@dataclass(frozen=True)
class ElasticNet(Regularizer):
    """The penalty h(x) = l1·‖x‖₁ + (l2/2)·‖x‖². Choose it to get zeros, and to keep the other values small.

    Args:
        l1: The strength of the first part. A larger one gives more zeros.
        l2: The strength of the second part. A larger one shrinks all values.

    Examples:
        >>> bl.ElasticNet(l1=0.5, l2=1.0).prox(torch.tensor([0.25, 2.5]), torch.ones(2))
        tensor([0., 1.])
    """

    l1: float = 1e-3
    l2: float = 1e-3

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.non_negative(l1=self.l1, l2=self.l2)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return _soft_threshold(point, self.l1 * steps) / (1 + self.l2 * steps)


@dataclass(frozen=True)
class L1(Regularizer):
    """A penalty on the upper variables' absolute values, h(x) = weight·‖x‖₁. Choose it to get exact zeros.

    Args:
        weight: The strength of the penalty. A larger one gives more zeros.

    Examples:
        >>> bl.L1(0.5).prox(torch.tensor([0.25, 2.0]), torch.ones(2))
        tensor([0.0000, 1.5000])
    """

    weight: float = 1e-3

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.non_negative(weight=self.weight)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return _soft_threshold(point, self.weight * steps)


@dataclass(frozen=True)
class Box(Regularizer):
    """The constraint that every upper variable lies in a range. Choose it for values with natural bounds.

    Args:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> bl.Box(0, 1).prox(torch.tensor([-1.0, 0.5, 2.0]), torch.ones(3))
        tensor([0.0000, 0.5000, 1.0000])
    """

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.that(
                self.low <= self.high and self.low < math.inf and self.high > -math.inf,
                f"No number lies from `low` ({self.low}) to `high` ({self.high}); put `low` below `high`.",
            )

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return point.clamp(self.low, self.high)


@dataclass(frozen=True)
class Simplex(Regularizer):
    """The constraint that the upper variables are non-negative with a fixed sum. Choose it for proportions.

    Args:
        total: Their sum.

    Examples:
        >>> bl.Simplex().prox(torch.tensor([1.0, 0.5, -1.0]), torch.ones(3))
        tensor([0.7500, 0.2500, 0.0000])
    """

    total: float = 1.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.positive(total=self.total)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        # The answer is max(0, point − θ·steps). Each prefix of this order gives a lower bound on θ,
        # and the prefix of the positive coordinates attains it.
        order = (point / steps).argsort(descending=True, stable=True)
        threshold = ((_deterministic_cumsum(point[order]) - self.total) / _deterministic_cumsum(steps[order])).max()
        return (point - threshold * steps).clamp_min(0)


def _deterministic_cumsum(vector: Tensor) -> Tensor:
    """Returns the cumulative sums by a doubling scan. CUDA's `cumsum` is nondeterministic, so ranks would diverge."""
    for shift in (2**level for level in range((len(vector) - 1).bit_length())):
        vector = torch.cat([vector[:shift], vector[shift:] + vector[:-shift]])
    return vector


def _soft_threshold(point: Tensor, threshold: Tensor) -> Tensor:
    return point - torch.clamp(point, -threshold, threshold)
