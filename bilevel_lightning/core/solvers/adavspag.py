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
from .base import Solver, SolverState, Stride, Update, check_common, mirrors_of
from .estimators import Carryover, Estimates, Estimator, GradientEstimate
from .stability.oscillation import (
    AUTO_LR_FACTOR,
    OscillationState,
    detect_oscillation,
    is_euclidean,
    record_update,
    suggest_stable_lr,
)

# An automatic carry below `_MIN_CARRY` is set to 0, which saves the second pass. It is then measured once in
# `_CARRY_PROBE_PERIODS` periods. That pass doubles a step's cost, and carried errors do not average out as fresh ones
# do, so only a high carry is worth it.
_MIN_CARRY = 0.8
_CARRY_PROBE_PERIODS = 16
_CARRY_DECAY = 0.9  # The automatic carry's statistics decay by this factor at each measurement.
_CURVATURE_DECAY = 0.8  # The remembered curvature decays by this factor at each large step.
_SUBSPACE_KEYS = ("basis", "mu")  # Small steps need these of the large step even if the carry is 0.


@dataclass(frozen=True)
class AdaPAGState(OscillationState):
    """The state of `AdaPAG` and `AdaVSPAG`.

    Attributes:
        memory: The estimates that the next small step corrects.
        previous: The point at which those estimates were taken.
        momentum: The running mean of the hypergradient.
        covariance: The numerator of the automatic carry.
        variance: The denominator of the automatic carry.
        anchored: Whether every step since the large batch has had a carry above 0.
        lower_lr: The automatic step size of y.
        curvature: The largest curvature that recent spectra have shown.
        hidden_curvature: A curvature that only the oscillations of y have shown.
    """

    VECTORS: ClassVar = {
        **OscillationState.VECTORS,
        **{"hypergradient": 0, "momentum": 0, "lower_grad": 1, "upper_grad": 1, "basis": 1, "guess": 1},
    }
    POINTS: ClassVar = ("output", "previous")

    memory: Estimates = field(default_factory=dict)
    previous: Point | None = None
    momentum: Tensor | None = None
    covariance: float = 0.0
    variance: float = 0.0
    anchored: bool = True
    lower_lr: float = 0.0
    curvature: float = 0.0
    hidden_curvature: float = 0.0


@dataclass(frozen=True, kw_only=True)
class AdaPAG(Solver):
    """The paper's Algorithm 1, which follows the projected hypergradient on the whole data with adaptive steps.

    Choose it when a pass over all the data is cheap, and otherwise `AdaVSPAG`. With w the hypergradient, a step is

        x ← argmin ⟨w, x⟩ + (x − xₜ)ᵀA(x − xₜ)/2γ + h(x),     y ← y − λ·B⁻¹·∇_y g

    A adapts to w and B to ∇_y g; the paper prints them the other way round.

    An automatic `lower_lr` is 1.5/c. c is the size of the largest curvature in the projection's subspace plus the norm
    of its residual, or 0.8 times the last c if that is more. A step is never longer than max(‖y‖, 1). Along a curvature
    c each update of y is 1 − λc times the previous one. So the updates and the plain steps' gradients can show a larger
    c than the subspace has, and the step size then follows that.

    Args:
        upper_lr: The step size of the upper variables (γ in the paper). Lower it if the upper loss jumps, and raise it
            if x hardly moves.
        lower_lr: The step size of the lower variables (λ in the paper). Lower it if the lower loss rises, and raise it
            if y lags behind x. With a Euclidean `lower_mirror`, "auto" sets it from the measured curvature. Few-shot
            methods solve their own lower problems, and ignore it.
        projection: How the inverse Hessian is approximated and bounded.
        regularizer: A penalty or a constraint on x (h in the paper), such as `L1` or `Box`. The default is none.
        mirror: The rule that adapts the steps of x (A in the paper). The default is the paper's, `RMSProp()`.
        lower_mirror: The rule that adapts the steps of y (B in the paper). The default is `mirror`.
        schedule: Scales both step sizes along the run, as `Linear` and `Cosine` do. The default keeps them constant.
        momentum: Follows a running mean of the hypergradient, with this decay. The paper has 0, and about 0.7 suits a
            deep backbone.
        groups: Parameter groups with a step size or a weight decay of their own.
        lower_steps: The steps of y for each step of x. The paper has 1. The others are ordinary training steps on fresh
            batches, which are much cheaper. Raise it if y lags behind x.
        micro_batch: The most samples that a rank takes in one pass. Lower it to save memory. The default is 1,024
            samples. "auto" takes as many as fit in a quarter of a GPU, or in 2 GB on a CPU, and a quarter of those for
            exact products. A resumed run keeps that number. For episodes it is the default, and is 2 on a CPU.
        output: Which x the run ends on: the "last", or a "random" one of its steps, which is what the paper's theorems
            are about.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.02, lower_lr=0.05, regularizer=bl.Box(0, 1)))
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    State: ClassVar[type[SolverState]] = AdaPAGState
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
    micro_batch: int | Literal["auto"] | None = None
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

    def lower_lr_at(self, state: AdaPAGState) -> float:
        return state.lower_lr if self.lower_lr == "auto" else self.lower_lr

    def update(self, problem: Estimator, point: Point, state: AdaPAGState, stride: Stride) -> Update:
        carryover = self._carryover(state) if stride.step else None
        estimate = (
            problem.large(point, state.memory.get("guess")) if carryover is None else problem.small(point, carryover)
        )
        # Estimates that the next step will not need are freed before the mirrors allocate memory.
        next_is_small = self._carryover(replace(state, step=state.step + 1)) is not None
        carries = next_is_small and self.carry != 0
        needed = ("guess", *_SUBSPACE_KEYS) if next_is_small else ("guess",)
        estimate.memory = {name: value for name, value in estimate.memory.items() if carries or name in needed}
        direction = hypergradient = stride.clipped(estimate.gradients[0], 0)
        if self.momentum:
            weight = (1 - self.momentum) / (
                1 - self.momentum ** (stride.step + 1)
            )  # This corrects the running mean's bias.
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
                state, update_statistics = record_update(state, point[1], results[1][0], space)
                diagnostics |= update_statistics
        next_point, mirrors = zip(*results, strict=True)
        diagnostics["solver/hypergradient_norm"] = stride.problem.spaces[0].norm(estimate.gradients[0])[0]
        if carryover is not None:
            diagnostics["solver/carry"] = carryover.carry
        state = replace(
            state,
            mirrors=mirrors,
            momentum=direction if self.momentum else state.momentum,
            memory=estimate.memory,
            previous=point if carries else None,
            anchored=carryover is None or carryover.carry > 0,
        )
        return Update(next_point, state, diagnostics, estimate.eigenvalues, fresh=True)

    def settle(self, state: AdaPAGState, diagnostics: dict[str, float]) -> AdaPAGState:
        if "covariance" in diagnostics:
            state = replace(
                state,
                covariance=_CARRY_DECAY * state.covariance + diagnostics.pop("covariance"),
                variance=_CARRY_DECAY * state.variance + diagnostics.pop("variance"),
            )
        state, lr_times_curvature = detect_oscillation(state, diagnostics)
        if self.lower_lr != "auto":
            suggest_stable_lr(self, diagnostics, lr_times_curvature)
        elif lr_times_curvature is not None:
            curvature = lr_times_curvature / diagnostics["solver/lower_lr"]
            state = replace(state, hidden_curvature=curvature, lower_lr=AUTO_LR_FACTOR / curvature)
        return state

    def _carryover(self, state: AdaPAGState) -> Carryover | None:
        """Returns what this step takes over from the previous one, or `None` if it starts from a large batch."""
        return None


@dataclass(frozen=True, kw_only=True)
class AdaVSPAG(AdaPAG):
    """The paper's Algorithm 2, which takes `AdaPAG`'s step on a large batch and then corrects it on small ones.

    It is the default solver. Choose it for data that is too large for a pass at every step. Between two large batches,

        eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁))      for each estimate e, with ê on one small batch

    Batch sizes count the samples of all ranks together. The other arguments are those of `AdaPAG`.

    The automatic carry is the running ratio of ⟨ê(xₜ), c⟩ to ‖c‖², where c = ê(xₜ₋₁) − eₜ₋₁. That is the α of least
    variance. It is measured in earlier steps, on the hypergradient for episodes and on the gradient in y otherwise.
    Below 0.8 the rest of the period takes α = 0 and skips the previous point, except for one measurement in every 16
    periods.

    Args:
        large_batch: The samples in the first step of each period (n in the paper). Raise it for a more exact answer.
        small_batch: The samples in each of the other steps (b). Raise it if they are noisy, or leave ranks idle.
        period: The steps from one large batch to the next (q). A longer one is cheaper. With 1 every batch is large,
            which suits a deep network.
        carry: How much of the last estimate's error a small step corrects (α). The paper has 1, and 0 saves the pass at
            the previous point. "auto" takes the value of least variance, or 0 while that is too low to pay for the
            pass.
        upper_small_batch: The upper loss's samples in a small step of a `BilevelModule`. The default is `small_batch`.
            A few suffice when the upper loss ignores x and the projection keeps one direction.
        plain_batch: The samples in each of the steps that `lower_steps` adds. The default is `small_batch`, or
            `large_batch` with period 1.

    Examples:
        >>> solver = bl.AdaVSPAG(large_batch=256, small_batch=16, period=3)
        >>> [solver.batch_size(step) for step in range(4)]
        [256, 16, 16, 256]
    """

    large_batch: int = 256
    small_batch: int = 16
    period: int = 8
    carry: float | Literal["auto"] = 1.0
    upper_small_batch: int | None = None
    plain_batch: int | None = None

    @classmethod
    def for_accuracy(cls, epsilon: float, **settings: Any) -> "AdaVSPAG":
        """Returns a solver with the theorem's sizes for a mean squared gradient mapping of order ε in about 1/ε steps.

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
        return self._small_batch_size(upper) if step % self.period else self.large_batch

    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        large = -(-step // self.period)
        return large * self.large_batch + (step - large) * self._small_batch_size(upper)

    def plain_batches(self) -> tuple[int, int]:
        return self.lower_steps - 1, self.plain_batch or (self.small_batch if self.period > 1 else self.large_batch)

    def _small_batch_size(self, upper: bool) -> int:
        return self.upper_small_batch if upper and self.upper_small_batch else self.small_batch

    def _carryover(self, state: AdaPAGState) -> Carryover | None:
        if state.step % self.period == 0:
            return None
        if self.carry != "auto":
            return Carryover(state.memory, state.previous if self.carry else None, self.carry)
        carry = min(state.covariance / state.variance, 1.0) if state.variance else 0.0
        if carry >= _MIN_CARRY and state.anchored:
            return Carryover(state.memory, state.previous, carry)
        measure = state.step % (_CARRY_PROBE_PERIODS * self.period) == 1
        return Carryover(state.memory, state.previous if measure else None, 0.0)


def _with_lower_lr(state: AdaPAGState, estimate: GradientEstimate, lower_norm: Tensor) -> AdaPAGState:
    """Returns the state with a new automatic step size, which moves y by at most max(‖y‖, 1) on a flat loss."""
    assert estimate.curvature is not None
    relative_grad_norm = estimate.diagnostics["solver/lower_grad_norm"] / lower_norm.clamp_min(1)
    measured, relative_norm = torch.stack([estimate.curvature, relative_grad_norm]).tolist()
    curvature = max(_CURVATURE_DECAY * state.curvature, measured)
    bound = max(curvature, state.hidden_curvature, AUTO_LR_FACTOR * relative_norm)
    return replace(state, curvature=curvature, lower_lr=AUTO_LR_FACTOR / bound if bound else 0.0)
