"""Convex penalties and constraints on the upper variables, each with its exact proximal map."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from .errors import Checks


class Regularizer(ABC):
    """The paper's h(x). For your own, subclass this and write `prox`."""

    @abstractmethod
    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        """argmin over x of h(x) + Σᵢ (xᵢ − pointᵢ)² / (2·stepsᵢ).

        Both arguments are flat, over all upper variables in the order of `parameters()`.
        `steps` is γ/Aᵢᵢ, the step size of each coordinate.
        """


@dataclass(frozen=True)
class ElasticNet(Regularizer):
    """h(x) = l1·‖x‖₁ + (l2/2)·‖x‖²."""

    l1: float = 1e-3
    l2: float = 1e-3

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.non_negative(l1=self.l1, l2=self.l2)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return _soft_threshold(point, self.l1 * steps) / (1 + self.l2 * steps)


@dataclass(frozen=True)
class L1(Regularizer):
    """h(x) = weight·‖x‖₁, which gives exact zeros."""

    weight: float = 1e-3

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.non_negative(weight=self.weight)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return _soft_threshold(point, self.weight * steps)


@dataclass(frozen=True)
class Box(Regularizer):
    """Keeps every upper variable in [low, high]."""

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
    """Keeps the upper variables non-negative, with the sum `total`."""

    total: float = 1.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.positive(total=self.total)

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        # The answer is max(0, point − θ·steps). Each prefix of this order gives a lower bound on θ,
        # and the prefix of the positive coordinates attains it.
        order = (point / steps).argsort(descending=True, stable=True)
        threshold = ((_running_sums(point[order]) - self.total) / _running_sums(steps[order])).max()
        return (point - threshold * steps).clamp_min(0)


def _running_sums(vector: Tensor) -> Tensor:
    """By doubling. CUDA's `cumsum` rounds differently from call to call, so workers would drift apart."""
    for shift in (2**level for level in range((len(vector) - 1).bit_length())):
        vector = torch.cat([vector[:shift], vector[shift:] + vector[:-shift]])
    return vector


def _soft_threshold(point: Tensor, threshold: Tensor) -> Tensor:
    return point - torch.clamp(point, -threshold, threshold)
