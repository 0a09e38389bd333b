"""AdaPAG and AdaVSPAG: frozen settings, and one step that maps a state to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import torch

from ..errors import Checks, NonFiniteError
from ..mirrors import DiagonalMirror, Mirror, MirrorState, Move, RMSProp
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from ..seeds import derive_seed
from ..vectors import Shapes
from .estimators import Estimate, Estimator, Memory, Past, Point

# A carry that sets itself: how fast it forgets, the value below which it saves the second pass,
# and how many periods lie between two measurements while it is below. That pass doubles a step's
# cost, and carried errors do not average out as fresh ones do, so only a high carry pays.
_CARRY_DECAY = 0.9
_CARRY_FLOOR = 0.8
_CARRY_PROBE_PERIODS = 16
_LEAST_FACTOR = 1e-8


@dataclass(frozen=True)
class SolverState:
    """All that the next step needs, beside the variables. A checkpoint holds these fields."""

    step: int = 0
    samples: int = 0  # drawn
    evaluations: int = 0  # a sample seen at two points counts twice
    products: int = 0
    memory: Memory = field(default_factory=dict)
    previous: Point | None = None
    mirrors: tuple[MirrorState, ...] = ({}, {})
    momentum: torch.Tensor | None = None
    covariance: float = 0.0
    variance: float = 0.0
    anchored: bool = True  # whether every step since the large batch has carried something over
    output: Point | None = None  # the random iterate so far


class StepResult(NamedTuple):
    point: Point
    state: SolverState
    diagnostics: dict[str, float]
    eigenvalues: torch.Tensor | None


class Solver(ABC):
    """The step that both methods share. They differ in their batches alone."""

    upper_lr: float
    lower_lr: float
    projection: Projection
    regularizer: Regularizer | None
    mirror: Mirror | None
    lower_mirror: Mirror | None
    schedule: Schedule | None
    momentum: float
    micro_batch: int | None
    output: Literal["last", "random"]

    @abstractmethod
    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        """The samples that all workers draw at `step`, for the lower or the `upper` loss. `None` is all."""

    @abstractmethod
    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        """The sum of the batch sizes of the steps before `step`."""

    @abstractmethod
    def _past(self, state: SolverState) -> Past | None:
        """What this step takes over, or `None` when it starts afresh."""

    def step(
        self,
        estimator: Estimator,
        point: Point,
        state: SolverState,
        *,
        shapes: Sequence[Shapes],
        samples: int,
        progress: float = 0.0,
        seed: int = 0,
    ) -> StepResult:
        """One step from `point`. It alters none of its arguments, and reads from the device once.

        Raises:
            NonFiniteError: When a loss, an estimate or the next point is not finite.
        """
        past = self._past(state)
        estimate = estimator.large(point) if past is None else estimator.small(point, past)
        factor = self.schedule.factor(state.step, min(progress, 1.0)) if self.schedule else 1.0
        factor = max(factor, _LEAST_FACTOR)
        moved, state = self._move(estimate, point, state, shapes, factor)
        diagnostics = self._read(estimate, point, moved, state.step)
        diagnostics["solver/gradient_mapping"] = diagnostics.pop("upper_move") / (factor * self.upper_lr)
        diagnostics["solver/upper_lr"] = factor * self.upper_lr
        diagnostics.pop("lower_move", None)
        passes = 1 if past is None or past.point is None else 2
        products = round(diagnostics.pop("products", 0) + passes * samples * diagnostics.pop("sample_products", 0))
        if past is not None:
            diagnostics["solver/carry"] = past.carry
        if passes == 2:
            state = replace(
                state,
                covariance=_CARRY_DECAY * state.covariance + diagnostics.pop("covariance"),
                variance=_CARRY_DECAY * state.variance + diagnostics.pop("variance"),
            )
        # Reservoir sampling: iterate t replaces the choice with probability 1/t.
        chosen = self.output == "random" and derive_seed(seed, "output") % (state.step + 1) == 0
        state = replace(
            state,
            step=state.step + 1,
            samples=state.samples + samples,
            evaluations=state.evaluations + passes * samples,
            products=state.products + products,
            memory=estimate.memory,
            previous=point,
            anchored=past is None or past.carry > 0,
            output=moved if chosen else state.output,
        )
        if self._past(state) is None:  # the next step starts afresh, and can use the memory
            state = replace(state, memory={}, previous=None)
        return StepResult(moved, state, diagnostics, estimate.eigenvalues)

    def _move(
        self, estimate: Estimate, point: Point, state: SolverState, shapes: Sequence[Shapes], factor: float
    ) -> tuple[Point, SolverState]:
        direction = hypergradient = estimate.gradients[0]
        if self.momentum:
            weight = (1 - self.momentum) / (1 - self.momentum ** (state.step + 1))  # a debiased running mean
            direction = hypergradient if state.momentum is None else state.momentum.lerp(hypergradient, weight)
            state = replace(state, momentum=direction)
        mirror = self.mirror or RMSProp()
        lr = factor * self.upper_lr
        move = Move(point[0], hypergradient, direction, shapes[0], lr, state.step, self.regularizer)
        results = [mirror.step(move, state.mirrors[0])]
        if len(point) == 2:
            lower_grad = estimate.gradients[1]
            move = Move(point[1], lower_grad, lower_grad, shapes[1], factor * self.lower_lr, state.step)
            results.append((self.lower_mirror or mirror).step(move, state.mirrors[1]))
        moved, mirrors = zip(*results, strict=True)
        return moved, replace(state, mirrors=mirrors)

    def _read(self, estimate: Estimate, point: Point, moved: Point, step: int) -> dict[str, float]:
        tensors = estimate.diagnostics | {"solver/hypergradient_norm": estimate.gradients[0].norm()}
        for name, before, after in zip(("upper_move", "lower_move"), point, moved, strict=False):
            tensors[name] = torch.dist(before, after)
        values = dict(zip(tensors, torch.stack(list(tensors.values())).tolist(), strict=True))
        upper, lower = f"`upper_lr`, now {self.upper_lr}", f"`lower_lr`, now {self.lower_lr}"
        if len(point) == 1:
            lower = f"{upper}, or the method's inner step size"
        for name, symptom, remedy in (
            ("train/lower_loss", "lower loss", f"Lower {lower}"),
            ("train/upper_loss", "upper loss", f"Lower {upper}"),
            ("solver/lower_grad_norm", "lower gradient", f"Lower {lower}"),
            ("solver/hypergradient_norm", "hypergradient", f"Raise `mu` or lower {upper}"),
            ("upper_move", "step of the upper variables", f"Lower {upper}"),
            ("lower_move", "step of the lower variables", f"Lower {lower}"),
        ):
            if not math.isfinite(values.get(name, 0)):
                raise NonFiniteError(
                    f"The {symptom} is not finite at step {step}, so the step was not applied. "
                    f"{remedy}, and look for NaN in the data."
                )
        return values


@dataclass(frozen=True, kw_only=True)
class AdaPAG(Solver):
    """The paper's Algorithm 1: projected hypergradients on the whole data, and adaptive mirror steps.

        x ← argmin ⟨w, x⟩ + (x − xₜ)ᵀA(x − xₜ)/2γ + h(x),     y ← y − λ·B⁻¹·∇_y g

    A adapts to w and B to ∇_y g; the paper prints them the other way round.

    Args:
        upper_lr: γ.
        lower_lr: λ. Episodic methods solve their own lower problems, and ignore it.
        projection: The bounds on the hypergradient's parts, and the rank of the decomposition.
        regularizer: h, on the upper variables.
        mirror: The rule for A. The default is `RMSProp()`, the paper's.
        lower_mirror: The rule for B. The default is `mirror`.
        schedule: A factor on both step sizes. The default is constant.
        momentum: Follows a running mean of w with this decay. The paper has 0.
        micro_batch: The most samples that a worker holds graphs for at once. The default is 1,024
            samples or 2 episodes.
        output: "random" ends on a uniformly random iterate, which is what the theorems bound.
    """

    upper_lr: float = 1e-2
    lower_lr: float = 1e-2
    projection: Projection = field(default_factory=Projection)
    regularizer: Regularizer | None = None
    mirror: Mirror | None = None
    lower_mirror: Mirror | None = None
    schedule: Schedule | None = None
    momentum: float = 0.0
    micro_batch: int | None = None
    output: Literal["last", "random"] = "last"

    def __post_init__(self) -> None:
        with Checks(self) as check:
            self._check(check)

    def _check(self, check: Checks) -> None:
        check.positive(upper_lr=self.upper_lr, lower_lr=self.lower_lr)
        check.fraction(momentum=self.momentum)
        check.count(micro_batch=self.micro_batch)
        check.instance(Projection, projection=self.projection)
        check.instance(Regularizer, regularizer=self.regularizer)
        check.instance(Mirror, mirror=self.mirror, lower_mirror=self.lower_mirror)
        check.instance(Schedule, schedule=self.schedule)
        check.that(self.output in ("last", "random"), f'`output` is {self.output!r}; give "last" or "random".')
        check.that(
            self.regularizer is None or self.mirror is None or isinstance(self.mirror, DiagonalMirror),
            f"A regularizer has no exact prox under {type(self.mirror).__name__}; "
            "use RMSProp, Adagrad or Euclidean as `mirror`.",
        )

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return None

    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        return 0

    def _past(self, state: SolverState) -> Past | None:
        return None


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
    """

    large_batch: int = 256
    small_batch: int = 16
    period: int = 8
    carry: float | Literal["auto"] = 1.0
    upper_small_batch: int | None = None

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
        check.count(upper_small_batch=self.upper_small_batch)
        if self.carry != "auto":
            check.fraction(one=True, carry=self.carry)

    def batch_size(self, step: int, *, upper: bool = False) -> int:
        return self._small(upper) if step % self.period else self.large_batch

    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        large = -(-step // self.period)
        return large * self.large_batch + (step - large) * self._small(upper)

    def _small(self, upper: bool) -> int:
        return self.upper_small_batch if upper and self.upper_small_batch else self.small_batch

    def _past(self, state: SolverState) -> Past | None:
        if state.step % self.period == 0:
            return None
        if self.carry != "auto":
            return Past(state.memory, state.previous if self.carry else None, self.carry)
        carry = min(state.covariance / state.variance, 1.0) if state.variance else 0.0
        if carry >= _CARRY_FLOOR and state.anchored:
            return Past(state.memory, state.previous, carry)
        measure = state.step % (_CARRY_PROBE_PERIODS * self.period) == 1
        return Past(state.memory, state.previous if measure else None, 0.0)
