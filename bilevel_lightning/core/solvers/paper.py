"""AdaPAG and AdaVSPAG, the paper's two methods."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from ..errors import Checks
from ..groups import Group
from ..mirrors import DiagonalMirror, Mirror
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from .contract import check_common, mirrors_of
from .estimators import PaperState, PaperStep, Past
from .stability import is_euclidean

# A carry that sets itself: the value below which it saves the second pass, and how many periods lie between two
# measurements while it is below. That pass doubles a step's cost, and carried errors do not average out as fresh
# ones do, so only a high carry pays.
_CARRY_FLOOR = 0.8
_CARRY_PROBE_PERIODS = 16


@dataclass(frozen=True, kw_only=True)
class AdaPAG(PaperStep):
    """The paper's Algorithm 1: projected hypergradients on the whole data, and adaptive mirror steps.

        x ← argmin ⟨w, x⟩ + (x − xₜ)ᵀA(x − xₜ)/2γ + h(x),     y ← y − λ·B⁻¹·∇_y g

    A adapts to w and B to ∇_y g; the paper prints them the other way round.

    Args:
        upper_lr: γ.
        lower_lr: λ. Episodic methods solve their own lower problems, and ignore it. With a Euclidean
            `lower_mirror`, "auto" sets it from the largest curvature in each large step's spectrum.
        projection: The bounds on the hypergradient's parts, and the rank of the decomposition.
        regularizer: h, on the upper variables.
        mirror: The rule for A. The default is `RMSProp()`, the paper's.
        lower_mirror: The rule for B. The default is `mirror`.
        schedule: A factor on both step sizes. The default is constant.
        momentum: Follows a running mean of w with this decay. The paper has 0.
        groups: Parameters with step sizes or weight decay of their own.
        lower_steps: Steps of y for each step of x. The paper has 1. The others are plain training steps,
            each on a fresh batch, and follow the step of x.
        micro_batch: The most samples that a worker holds graphs for at once. The default is 1,024
            samples. For episodes it is 2 on a CPU, and on a GPU as many as fit.
        output: "random" ends on a uniformly random iterate, which is what the theorems bound.
    """

    upper_lr: float = 1e-2
    lower_lr: float | Literal["auto"] = 1e-2
    projection: Projection = field(default_factory=Projection)
    regularizer: Regularizer | None = None
    mirror: Mirror | None = None
    lower_mirror: Mirror | None = None
    schedule: Schedule | None = None
    momentum: float = 0.0
    groups: list[Group] | None = None
    lower_steps: int = 1
    micro_batch: int | None = None
    output: Literal["last", "random"] = "last"

    def __post_init__(self) -> None:
        with Checks(self) as check:
            self._check(check)

    def _check(self, check: Checks) -> None:
        check_common(self, check)
        if self.lower_lr != "auto":
            check.positive(lower_lr=self.lower_lr)
        check.that(
            self.lower_lr != "auto" or is_euclidean(self),
            f'`lower_lr` is "auto", which knows no step size for {type(mirrors_of(self)[1]).__name__}; '
            "give a number, or `Euclidean()` as `lower_mirror`.",
        )
        check.fraction(momentum=self.momentum)
        check.instance(Mirror, mirror=self.mirror, lower_mirror=self.lower_mirror)
        check.that(
            self.regularizer is None or self.mirror is None or isinstance(self.mirror, DiagonalMirror),
            f"A regularizer has no exact prox under {type(self.mirror).__name__}; "
            "use RMSProp, Adagrad or Euclidean as `mirror`.",
        )

    def lower_lr_at(self, state: PaperState) -> float:
        return state.lower_lr if self.lower_lr == "auto" else self.lower_lr


@dataclass(frozen=True, kw_only=True)
class AdaVSPAG(AdaPAG):
    """The paper's Algorithm 2: AdaPAG's step on a large batch, then small batches that correct it.

        eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁))      for each estimate e, with ê on one small batch

    Batch sizes count the samples of all workers together. The other arguments are AdaPAG's.

    Args:
        large_batch: n, drawn when the step is a multiple of `period`.
        small_batch: b, drawn at the other steps.
        period: q. With 1 there is no recursion.
        carry: α. The paper has 1. "auto" takes the α of least variance from the steps so far, and
            saves the pass at the previous point (with α = 0) while that is too low to pay for it.
        upper_small_batch: b for the upper loss of a shared lower network. The default is `small_batch`.
            Few samples do when the upper loss ignores x and the projection keeps one direction.
        plain_batch: Of each plain step of y. The default is `small_batch`, or `large_batch` with period 1.
    """

    large_batch: int = 256
    small_batch: int = 16
    period: int = 8
    carry: float | Literal["auto"] = 1.0
    upper_small_batch: int | None = None
    plain_batch: int | None = None

    @classmethod
    def for_accuracy(cls, epsilon: float, **settings: Any) -> "AdaVSPAG":
        """The theorem's schedule for a mean squared gradient mapping of order ε, in about 1/ε steps.

        It is n = 1/ε and b = q = 1/√ε, with the theorem's unknown constants taken as 1.

        >>> solver = AdaVSPAG.for_accuracy(1e-4, upper_lr=0.1)
        >>> solver.large_batch, solver.small_batch, solver.period
        (10000, 100, 100)
        """
        with Checks(cls()) as check:
            check.that(0 < epsilon <= 1, f"`epsilon` is {epsilon!r}; give a number in (0, 1].")
        large = math.ceil(round(1 / epsilon, 6))
        small = math.isqrt(large - 1) + 1
        return cls(large_batch=large, small_batch=small, period=small, **settings)

    def _check(self, check: Checks) -> None:
        super()._check(check)
        check.count(large_batch=self.large_batch, small_batch=self.small_batch, period=self.period)
        check.count(upper_small_batch=self.upper_small_batch, plain_batch=self.plain_batch)
        if self.carry != "auto":
            check.fraction(one=True, carry=self.carry)

    def batch_size(self, step: int, *, upper: bool = False) -> int:
        return self._small(upper) if step % self.period else self.large_batch

    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        large = -(-step // self.period)
        return large * self.large_batch + (step - large) * self._small(upper)

    def plain_batches(self) -> tuple[int, int]:
        return self.lower_steps - 1, self.plain_batch or (self.small_batch if self.period > 1 else self.large_batch)

    def _small(self, upper: bool) -> int:
        return self.upper_small_batch if upper and self.upper_small_batch else self.small_batch

    def _past(self, state: PaperState) -> Past | None:
        if state.step % self.period == 0:
            return None
        if self.carry != "auto":
            return Past(state.memory, state.previous if self.carry else None, self.carry)
        carry = min(state.covariance / state.variance, 1.0) if state.variance else 0.0
        if carry >= _CARRY_FLOOR and state.anchored:
            return Past(state.memory, state.previous, carry)
        measure = state.step % (_CARRY_PROBE_PERIODS * self.period) == 1
        return Past(state.memory, state.previous if measure else None, 0.0)
