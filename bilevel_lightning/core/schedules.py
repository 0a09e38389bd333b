"""Step-size schedules, which multiply both step sizes by one factor."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from .errors import Checks


class Schedule(ABC):
    """The base class of the rules that scale the step sizes along a run.

    For one of your own, subclass it and write `factor`.

    Examples:
        >>> class Halved(bl.Schedule):
        ...     def factor(self, step, progress):
        ...         return 1.0 if progress < 0.5 else 0.5
        >>> bl.AdaVSPAG(schedule=Halved()).schedule.factor(80, 0.8)
        0.5
    """

    @abstractmethod
    def factor(self, step: int, progress: float) -> float:
        """Returns the factor at `step` (from 0), when the fraction `progress` of the run's budget is spent."""


@dataclass(frozen=True)
class Constant(Schedule):
    """A schedule that keeps the step sizes as they are, after a warm-up. Choose it for a run with no fixed end.

    Args:
        warmup: The steps over which the sizes rise linearly. Raise it if the first steps do harm.

    Examples:
        >>> [bl.Constant(warmup=1).factor(step, progress=0.0) for step in (0, 100)]
        [0.5, 1.0]
    """

    warmup: int = 0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.count(least=0, warmup=self.warmup)

    def factor(self, step: int, progress: float) -> float:
        return min(1.0, (step + 1) / (self.warmup + 1))


@dataclass(frozen=True)
class Linear(Constant):
    """A schedule whose step sizes fall linearly until the run ends. It suits most runs on mini-batches.

    Args:
        final: The fraction of the step sizes that is left at the end.

    Examples:
        >>> bl.Linear().factor(step=25, progress=0.25)
        0.75
    """

    final: float = 0.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.count(least=0, warmup=self.warmup)
            check.fraction(one=True, final=self.final)

    def _remaining(self, progress: float) -> float:
        return 1 - progress

    def factor(self, step: int, progress: float) -> float:
        return super().factor(step, progress) * (self.final + (1 - self.final) * self._remaining(progress))


@dataclass(frozen=True)
class Cosine(Linear):
    """A schedule whose step sizes fall along half a cosine wave, and so stay high for longer than in `Linear`.

    Examples:
        >>> round(bl.Cosine().factor(step=25, progress=0.25), 2)
        0.85
    """

    def _remaining(self, progress: float) -> float:
        return (1 + math.cos(math.pi * progress)) / 2
