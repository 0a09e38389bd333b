"""Step-size schedules: one factor on both step sizes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from .errors import Checks


class Schedule(ABC):
    """For your own schedule, subclass this and write `factor`."""

    @abstractmethod
    def factor(self, step: int, progress: float) -> float:
        """The factor at `step` (from 0), when the share `progress` of the run's budget is spent."""


@dataclass(frozen=True)
class Constant(Schedule):
    """1, after a linear rise over `warmup` steps."""

    warmup: int = 0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.count(least=0, warmup=self.warmup)

    def factor(self, step: int, progress: float) -> float:
        return min(1.0, (step + 1) / (self.warmup + 1))


@dataclass(frozen=True)
class Linear(Constant):
    """Falls in a straight line to `final` at the end of the budget."""

    final: float = 0.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.count(least=0, warmup=self.warmup)
            check.fraction(one=True, final=self.final)

    def _left(self, progress: float) -> float:
        return 1 - progress

    def factor(self, step: int, progress: float) -> float:
        return super().factor(step, progress) * (self.final + (1 - self.final) * self._left(progress))


@dataclass(frozen=True)
class Cosine(Linear):
    """Falls along half a cosine wave to `final` at the end of the budget."""

    def _left(self, progress: float) -> float:
        return (1 + math.cos(math.pi * progress)) / 2
