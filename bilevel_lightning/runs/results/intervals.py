"""Means with 95% confidence intervals by Student's t: of one sample, of paired differences, and Welch's."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

_GRID = 2**18


class Estimate(NamedTuple):
    """A mean, and the half-width of its 95% confidence interval, or `None` if there are too few values for one."""

    mean: float
    half_width: float | None


@cache
def t_quantile(freedom: float) -> float:
    """Returns the 97.5% quantile of Student's t. With t = √ν·tan θ, the density of θ is proportional to cos^(ν−1) θ."""
    edges = np.linspace(0, math.pi / 2, _GRID)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (freedom - 1))  # by the midpoint rule
    return math.sqrt(freedom) * math.tan(np.interp(0.95 * mass[-1], mass, edges[1:]))


def _squared_error(values: Sequence[float]) -> float:
    return float(np.var(values, ddof=1)) / len(values)


def mean_of(values: Sequence[float]) -> Estimate:
    half_width = t_quantile(len(values) - 1) * math.sqrt(_squared_error(values)) if len(values) > 1 else None
    return Estimate(float(np.mean(values)), half_width)


def paired_difference(first: Sequence[Sequence[float]], second: Sequence[Sequence[float]]) -> Estimate:
    """Returns the mean of `first` minus `second`, which have for each seed a score for each of the same episodes.

    The interval is over the episodes, and so holds for these very runs.
    """
    return mean_of((np.mean(first, 0) - np.mean(second, 0)).tolist())


def unpaired_difference(first: Sequence[float], second: Sequence[float]) -> Estimate:
    """Returns the mean of `first` minus that of `second`, with Welch's interval."""
    mean = float(np.mean(first) - np.mean(second))
    if min(len(first), len(second)) < 2:
        return Estimate(mean, None)
    errors = [(_squared_error(values), len(values)) for values in (first, second)]
    if not (total := sum(error for error, _ in errors)) > 0:  # All values are equal, or one is not finite.
        return Estimate(mean, total)
    freedom = 1 / sum((error / total) ** 2 / (count - 1) for error, count in errors)
    return Estimate(mean, t_quantile(freedom) * math.sqrt(total))
