"""AdaPAG and AdaVSPAG, the paper's two methods."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from ..errors import Checks
from ..groups import Group
from ..mirrors import DiagonalMirror, Mirror
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from ..vectors import Point
from .contract import Solver, SolverState, Stride, Update, check_common, mirrors_of
from .estimators import Estimate, Estimator, Memory, Past
from .stability import AUTO_SHARE, WatchedState, advise, bouncing, is_euclidean, watch

# A carry that sets itself: how fast it forgets, the value below which it saves the second pass,
# and how many periods lie between two measurements while it is below. That pass doubles a step's
# cost, and carried errors do not average out as fresh ones do, so only a high carry pays.
_CARRY_DECAY = 0.9
_CARRY_FLOOR = 0.8
_CARRY_PROBE_PERIODS = 16

_CURVATURE_DECAY = 0.8  # at each large step
_KEPT = ("basis", "mu")  # of a large step, for small steps that carry nothing else


@dataclass(frozen=True)
class PaperState(WatchedState):
    """The estimates that a small step corrects, and the running means."""

    VECTORS: ClassVar = {
        **WatchedState.VECTORS,
        **{"hypergradient": 0, "momentum": 0, "lower_grad": 1, "upper_grad": 1, "basis": 1, "guess": 1},
    }
    POINTS: ClassVar = ("output", "previous")

    memory: Memory = field(default_factory=dict)
    previous: Point | None = None  # where those estimates were taken
    momentum: Tensor | None = None
    covariance: float = 0.0  # the automatic carry is the ratio of these two
    variance: float = 0.0
    anchored: bool = True  # whether every step since the large batch has carried something over
    lower_lr: float = 0.0  # the automatic one
    curvature: float = 0.0  # the largest that recent spectra have shown
    hidden_curvature: float = 0.0  # one that only the moves of y have shown


@dataclass(frozen=True, kw_only=True)
class AdaPAG(Solver):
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

    State: ClassVar[type[SolverState]] = PaperState
    shardable: ClassVar[bool] = True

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

    def update(self, problem: Estimator, point: Point, state: PaperState, stride: Stride) -> Update:
        past = self._past(state) if stride.step else None
        estimate = problem.large(point, state.memory.get("guess")) if past is None else problem.small(point, past)
        # What the next step will not need is let go before the mirrors take memory of their own.
        goes_on = self._past(replace(state, step=state.step + 1)) is not None
        carries = goes_on and getattr(self, "carry", 1.0) != 0
        kept = ("guess", *_KEPT * goes_on)
        estimate.memory = {name: value for name, value in estimate.memory.items() if carries or name in kept}
        direction = hypergradient = stride.clipped(estimate.gradients[0], 0)
        if self.momentum:
            weight = (1 - self.momentum) / (1 - self.momentum ** (stride.step + 1))  # a debiased running mean
            direction = hypergradient if state.momentum is None else state.momentum.lerp(hypergradient, weight)
        results = [stride.upper(point[0], hypergradient, direction, state.mirrors[0])]
        diagnostics: dict[str, Tensor | float] = {**estimate.diagnostics}
        if len(point) == 2:
            space = stride.problem.spaces[1]
            if self.lower_lr == "auto" and estimate.curvature is not None:
                state = _with_lower_lr(state, estimate, space.norm(point[1])[0])
                stride = replace(stride, lower_lr=state.lower_lr)
            results.append(stride.lower(point[1], estimate.gradients[1], state.mirrors[1]))
            if is_euclidean(self):
                state, moves = watch(state, point[1], results[1][0], space)
                diagnostics |= moves
        moved, mirrors = zip(*results, strict=True)
        diagnostics["solver/hypergradient_norm"] = stride.problem.spaces[0].norm(estimate.gradients[0])[0]
        if past is not None:
            diagnostics["solver/carry"] = past.carry
        state = replace(
            state,
            mirrors=mirrors,
            momentum=direction if self.momentum else state.momentum,
            memory=estimate.memory,
            previous=point if carries else None,
            anchored=past is None or past.carry > 0,
        )
        return Update(moved, state, diagnostics, estimate.eigenvalues, fresh=True)

    def settle(self, state: PaperState, diagnostics: dict[str, float]) -> PaperState:
        if "covariance" in diagnostics:
            state = replace(
                state,
                covariance=_CARRY_DECAY * state.covariance + diagnostics.pop("covariance"),
                variance=_CARRY_DECAY * state.variance + diagnostics.pop("variance"),
            )
        state, excess = bouncing(state, diagnostics)
        if self.lower_lr != "auto":
            advise(self, diagnostics, excess)
        elif excess is not None:
            curvature = excess / diagnostics["solver/lower_lr"]
            state = replace(state, hidden_curvature=curvature, lower_lr=AUTO_SHARE / curvature)
        return state

    def _past(self, state: PaperState) -> Past | None:
        """What this step takes over, or `None` when it starts afresh."""
        return None


def _with_lower_lr(state: PaperState, estimate: Estimate, length: Tensor) -> PaperState:
    """Where the loss is flat, a step is still no longer than y itself, or than 1."""
    assert estimate.curvature is not None
    steepness = estimate.diagnostics["solver/lower_grad_norm"] / length.clamp_min(1)
    measured, least = torch.stack([estimate.curvature, steepness]).tolist()
    curvature = max(_CURVATURE_DECAY * state.curvature, measured)
    bound = max(curvature, state.hidden_curvature, AUTO_SHARE * least)
    return replace(state, curvature=curvature, lower_lr=AUTO_SHARE / bound if bound else 0.0)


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
