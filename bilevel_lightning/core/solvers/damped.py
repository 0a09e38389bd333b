"""Baselines that move only part of the way to each proximal point: MGBiO, its stochastic variants, and VRBiAdam."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import Checks
from ..mirrors import Mirror, RMSProp
from ..problems import SharedProblem
from ..seeds import derive_seed, host_generator
from ..vectors import Point, ratio
from .base import SolverState, Stride, Update
from .baseline import BaselineSolver, baseline_diagnostics, descend
from .estimators import Carryover, Estimates, GradientEstimate, SharedEstimator
from .stability.oscillation import OscillationState

_FIRST_ORDER = ("direct", "upper_grad", "lower_grad")
_POWER_STEPS, _MARGIN = 8, 1.25  # The default L is the result of this many power iterations, times this margin.


@dataclass(frozen=True)
class RunningMeanState(OscillationState):
    """A solver state with running estimates, and the point at which they were last updated."""

    VECTORS: ClassVar[Mapping[str, int]] = {
        **OscillationState.VECTORS,
        **{"hypergradient": 0, "lower_grad": 1, "upper_grad": 1, "basis": 1, "guess": 1},
    }
    POINTS: ClassVar = ("output", "previous")

    memory: Estimates = field(default_factory=dict)
    previous: Point | None = None


def _damped(point: Point, target: Point, damping: float) -> Point:
    return tuple(before.lerp(after, damping) for before, after in zip(point, target, strict=True))


def _damped_update(
    estimate: GradientEstimate, point: Point, state: OscillationState, stride: Stride, damping: float
) -> Update:
    """Returns the damped Euclidean step along the estimated gradients."""
    diagnostics = {name: value for name, value in estimate.diagnostics.items() if "/" in name}
    diagnostics["solver/hypergradient_norm"] = stride.problem.spaces[0].norm(estimate.gradients[0])[0]
    next_point = _damped(point, descend(stride, point, *estimate.gradients), damping)
    return Update(next_point, state, diagnostics | {"solver/damping": damping}, estimate.eigenvalues)


@dataclass(frozen=True, kw_only=True)
class MGBiO(BaselineSolver):
    """A baseline from Huang (2023), which is `AdaPAG` with damped steps instead of adaptive ones.

    Choose it to see what the adaptive steps add. With w the hypergradient and v the lower gradient, a step is

        x ← x + η·(prox(x − γw) − x),     y ← y − η·λ·v

    Args:
        damping: The fraction of each step that is taken (η). Lower it if the run oscillates.

    Examples:
        >>> model = tasks.Toy(bl.MGBiO(upper_lr=0.3, lower_lr=0.3))
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    State: ClassVar[type[SolverState]] = RunningMeanState

    damping: float = 0.5

    def _check(self, check: Checks) -> None:
        check.positive(damping=self.damping)
        check.fraction(one=True, damping=self.damping)

    def rule(self, problem: SharedEstimator, point: Point, state: RunningMeanState, stride: Stride) -> Update:
        estimate = problem.large(point, state.memory.get("guess"))
        memory = {name: value for name, value in estimate.memory.items() if name == "guess"}
        return _damped_update(estimate, point, replace(state, memory=memory), stride, self.damping)


@dataclass(frozen=True, kw_only=True)
class _DecayingSolver(BaselineSolver):
    """The base class of the stochastic baselines, whose steps shrink along the run.

    Args:
        damping: The fraction of each step that is taken at first. With k = `damping`·mᵖ, that fraction η is k/(m + t)ᵖ
            at step t.
        offset: The steps over which η falls by 2ᵖ (m). Raise it to keep the steps long for longer.
        renewal: Sets the weight β of each new estimate in the running mean (c). Lower it for noisier batches.
    """

    State: ClassVar[type[SolverState]] = RunningMeanState
    _VARIANCE_REDUCED: ClassVar[bool] = True

    batch: int | None = 256
    damping: float = 1.0
    offset: float = 100.0
    renewal: float = 0.5

    def _check(self, check: Checks) -> None:
        check.positive(damping=self.damping, offset=self.offset, renewal=self.renewal)
        check.fraction(one=True, damping=self.damping)

    def _weights(self, step: int) -> tuple[float, float]:
        """Returns the damping η and the weight β of a new estimate."""
        damping = self.damping * (self.offset / (self.offset + step)) ** (1 / 3 if self._VARIANCE_REDUCED else 1 / 2)
        return damping, min(self.renewal * damping ** (2 if self._VARIANCE_REDUCED else 1), 1.0)


@dataclass(frozen=True, kw_only=True)
class MSGBiO(_DecayingSolver):
    """A baseline from Huang (2023), which is `MGBiO` for mini-batches: it follows running means of its estimates.

    Choose it to compare momentum with the paper's variance reduction. Each of the five estimates e follows

        e ← (1 − β)·e + β·ê,     p = ½,     β = cη

    Args:
        period: The steps between two renewals of the subspace, at which the means of G and H start afresh. Raise it to
            save Hessian-vector products. A dense projection needs none. This is a departure from its paper.

    Examples:
        >>> model = tasks.Toy(bl.MSGBiO(upper_lr=0.1, lower_lr=0.1))
        >>> lightning.Trainer(max_steps=60, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    _VARIANCE_REDUCED: ClassVar[bool] = False

    period: int = 8

    def _check(self, check: Checks) -> None:
        super()._check(check)
        check.count(period=self.period or 0)

    def rule(self, problem: SharedEstimator, point: Point, state: RunningMeanState, stride: Stride) -> Update:
        damping, weight = self._weights(stride.step)
        if not state.memory:
            estimate = problem.large(point)
        else:
            assert state.previous is not None
            memory, anchor = state.memory, state.previous if self._VARIANCE_REDUCED else point
            if stride.step % self.period == 0 and len(memory.get("basis", ())) < problem.spaces[1].size:
                renewed = problem.large(anchor, memory.get("guess")).memory
                memory = memory | {name: value for name, value in renewed.items() if name not in _FIRST_ORDER}
            estimate = problem.small(point, Carryover(memory, anchor, 1 - weight))
        return _damped_update(estimate, point, replace(state, memory=estimate.memory, previous=point), stride, damping)


@dataclass(frozen=True, kw_only=True)
class VRMSGBiO(MSGBiO):
    """A baseline from Huang (2023), which is `MSGBiO` with variance reduction.

    Choose it to compare with a method that needs no large batch. Each mean is corrected at the previous point:

        e ← ê(new) + (1 − β)·(e − ê(old)),     p = ⅓,     β = cη²

    Examples:
        >>> model = tasks.Toy(bl.VRMSGBiO(upper_lr=0.1, lower_lr=0.1))
        >>> lightning.Trainer(max_steps=60, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    _VARIANCE_REDUCED: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class VRBiAdam(_DecayingSolver):
    """A baseline from Huang et al. (2021), with variance reduction, adaptive steps and a series for the inverse.

    Choose it to compare a random Neumann series with the paper's projection. It runs `VRMSGBiO`'s recursion on

        ŵ = u − G·(K/L)·(I − H/L)ᵏ·h,     k drawn from 0 to K − 1
        A = diag(√a + ρ) with a the running mean of w²,     B = (b + ρ)·I with b that of ‖v‖

    All factors are on the step's one batch, where the paper draws one for each.

    Args:
        terms: The length of the series (K). Raise it with the Hessian's condition number.
        lipschitz: A bound on the lower loss's curvature (L). The default is a little above the largest that the
            Hessian-vector products have shown.
        decay: How slowly the running means a and b forget.
        rho: The constant added to the divisor of x's steps (ρ in A). Raise it for shorter steps.
        lower_rho: The same for y (ρ in B). With 1, no step of y is longer than `lower_lr` makes it.

    Examples:
        >>> model = tasks.Toy(bl.VRBiAdam(upper_lr=0.03, lower_lr=0.3))
        >>> lightning.Trainer(max_steps=80, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    terms: int = 10
    lipschitz: float | None = None
    decay: float = 0.99
    rho: float = 1e-3
    lower_rho: float = 1.0

    @property
    def mirror(self) -> Mirror:  # type: ignore[override]
        return RMSProp(self.decay, self.rho)

    def _check(self, check: Checks) -> None:
        super()._check(check)
        check.count(terms=self.terms or 0)
        check.fraction(decay=self.decay)
        check.positive(rho=self.rho, lower_rho=self.lower_rho)
        check.positive(lipschitz=1.0 if self.lipschitz is None else self.lipschitz)

    def rule(self, problem: SharedProblem, point: Point, state: RunningMeanState, stride: Stride) -> Update:
        (damping, weight), memory = self._weights(stride.step), state.memory
        lipschitz = memory["lipschitz"] if memory else self._initial_lipschitz(problem, point)
        factors = derive_seed(problem.seed, "factors") % self.terms
        hypergradient, lower_grad, losses, largest_curvature = self._estimates(problem, point, lipschitz, factors)
        if state.previous is not None:
            old_hypergradient, old_lower_grad, *_ = self._estimates(problem, state.previous, lipschitz, factors)
            hypergradient = hypergradient.add(memory["hypergradient"] - old_hypergradient, alpha=1 - weight)
            lower_grad = lower_grad.add(memory["lower_grad"] - old_lower_grad, alpha=1 - weight)
        upper, lower = stride.clipped(hypergradient, 0), stride.clipped(lower_grad, 1)
        mean_norm = (1 - self.decay) * problem.spaces[1].norm(lower)[0] + self.decay * memory.get("length", 0.0)
        x, mirror_state = stride.upper(point[0], upper, upper, state.mirrors[0])
        y, _ = stride.lower(point[1], lower / (mean_norm + self.lower_rho), {})
        lipschitz = lipschitz if self.lipschitz else lipschitz.maximum(largest_curvature)
        memory = {"hypergradient": hypergradient, "lower_grad": lower_grad, "length": mean_norm, "lipschitz": lipschitz}
        state = replace(state, mirrors=(mirror_state, {}), memory=memory, previous=point)
        return Update(
            _damped(point, (x, y), damping), state, baseline_diagnostics(stride, losses, hypergradient, lower_grad)
        )

    def _initial_lipschitz(self, problem: SharedProblem, point: Point) -> Tensor:
        """Returns the initial L, which is `lipschitz` or else an estimate by power iteration."""
        if self.lipschitz:
            return point[0].new_full((), self.lipschitz)
        space, curvature = problem.spaces[1], problem.curvature(point)
        vector = space.random(point[1], host_generator(problem.seed), 0)
        for _ in range(_POWER_STEPS):
            (vector,), _ = curvature.products(ratio(vector, space.norm(vector))[None])
        largest = _MARGIN * space.norm(vector)[0]
        return torch.where(largest > 0, largest, 1 / self.lower_lr)

    def _estimates(
        self, problem: SharedProblem, point: Point, lipschitz: Tensor, factors: int
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor], Tensor]:
        """Returns ŵ, ∇_y g, the two losses, and the largest curvature that the products showed."""
        f, g, space = problem.upper(point), problem.curvature(point), problem.spaces[1]
        vector, largest_curvature = f.lower, torch.zeros_like(lipschitz)
        for _ in range(factors + 1):
            (image,), (mixed,) = g.products(vector[None])
            largest_curvature = largest_curvature.maximum(ratio(space.norm(image), space.norm(vector))[0])
            vector = vector - image / lipschitz
        return f.upper - self.terms / lipschitz * mixed, g.gradient, (f.loss, g.loss), largest_curvature
