"""First-order baselines, which descend f plus a multiple of the value gap g(x, y) − g(x, z), for z near argmin g."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from ..errors import Checks
from ..problems import SharedProblem
from ..vectors import Point, ratio
from .base import SolverState, Stride, Update
from .baseline import BaselineSolver, baseline_diagnostics, descend, scaled
from .stability.oscillation import OscillationState


@dataclass(frozen=True, kw_only=True)
class BOME(BaselineSolver):
    """A baseline from Liu et al. (2022), which needs only first derivatives.

    Choose it for losses that have no second derivative. It descends the upper loss while it closes the gap q = g(x, y)
    − g(x, z), where z starts at y and takes a few steps of its own:

        (x, y) descends ∇f + λ∇q,     λ = max(0, η − ⟨∇f, ∇q⟩/‖∇q‖²)

    A `regularizer` acts by its proximal map after the step of x, which the paper does not have.

    Args:
        inner_steps: The gradient steps of z (T). More measure the gap better, and are slower.
        inner_lr: The size of those steps, which no schedule changes. The default is `lower_lr`.
        eta: How firmly each step must close the gap (η). Raise it if y fits the upper data and not the lower.

    Examples:
        >>> model = tasks.Toy(bl.BOME(upper_lr=0.1, lower_lr=0.01, inner_lr=0.2), x=0.25, y=0.1)
        >>> lightning.Trainer(max_steps=10, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item() > 0.3
        True
    """

    inner_steps: int = 10
    inner_lr: float | None = None
    eta: float = 0.5

    def _check(self, check: Checks) -> None:
        check.count(inner_steps=self.inner_steps or 0)
        check.positive(eta=self.eta, inner_lr=1.0 if self.inner_lr is None else self.inner_lr)

    def rule(self, problem: SharedProblem, point: Point, state: OscillationState, stride: Stride) -> Update:
        (x, z), (upper_space, lower_space) = point, problem.spaces
        f = problem.upper(point)
        g = g_at_z = problem.lower(point)
        for _ in range(self.inner_steps):
            z = z.sub(g_at_z.lower, alpha=self.inner_lr or self.lower_lr)
            g_at_z = problem.lower((x, z))
        gap_grad = g.upper - g_at_z.upper
        overlap = upper_space.dot(f.upper, gap_grad) + lower_space.dot(f.lower, g.lower)
        weight = (
            self.eta - ratio(overlap, upper_space.dot(gap_grad, gap_grad) + lower_space.dot(g.lower, g.lower))
        ).clamp_min(0)
        upper = f.upper + weight * gap_grad
        diagnostics = baseline_diagnostics(stride, (f.loss, g.loss), upper, g.lower)
        diagnostics |= {"solver/penalty": weight, "solver/value_gap": g.loss - g_at_z.loss}
        return Update(descend(stride, point, upper, f.lower + weight * g.lower), state, diagnostics)


@dataclass(frozen=True)
class PenaltyState(OscillationState):
    """The state of `VPBGD`, whose `inner` is the auxiliary variable z."""

    VECTORS: ClassVar = {**OscillationState.VECTORS, "inner": 1}

    inner: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class VPBGD(BaselineSolver):
    """A baseline from Shen and Chen (2023), which needs only first derivatives. With a `batch` it is V-PBSGD.

    Choose it for cheap steps when a rough answer will do. It adds to the upper loss a rising penalty on the gap q =
    g(x, y) − g(x, z), where z persists from step to step and follows the lower loss:

        (x, y) descends min(1, 1/γ)·(∇f + γ∇q)

    The answer is off by about 1/γ.

    Args:
        inner_steps: The gradient steps of z before each of those (T). Raise it if z lags behind x.
        inner_lr: The size of those steps, which no schedule changes. The default is `lower_lr`.
        penalty: The final weight of the gap (γ). A larger one is more exact, and slower.
        ramp: The steps over which that weight rises from 0.

    Examples:
        >>> model = tasks.Toy(bl.VPBGD(upper_lr=5.0, lower_lr=0.2, penalty=50, ramp=1))
        >>> lightning.Trainer(max_steps=60, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    State: ClassVar[type[SolverState]] = PenaltyState

    inner_steps: int = 1
    inner_lr: float | None = None
    penalty: float = 100.0
    ramp: int = 10_000

    def _check(self, check: Checks) -> None:
        check.count(inner_steps=self.inner_steps or 0)
        check.non_negative(ramp=self.ramp)
        check.positive(penalty=self.penalty, inner_lr=1.0 if self.inner_lr is None else self.inner_lr)

    def rule(self, problem: SharedProblem, point: Point, state: PenaltyState, stride: Stride) -> Update:
        x, z = point[0], point[1] if state.inner is None else state.inner
        f, g = problem.upper(point), problem.lower(point)
        for _ in range(self.inner_steps):
            z = z.sub(problem.lower((x, z)).lower, alpha=self.inner_lr or self.lower_lr)
        g_at_z = problem.lower((x, z))
        weight = self.penalty * (min(stride.step / self.ramp, 1.0) if self.ramp else 1.0)
        upper = f.upper.add(g.upper - g_at_z.upper, alpha=weight)
        next_point = descend(scaled(stride, 1 / max(weight, 1.0)), point, upper, f.lower.add(g.lower, alpha=weight))
        diagnostics = baseline_diagnostics(stride, (f.loss, g.loss), upper, g.lower)
        diagnostics |= {"solver/penalty": weight, "solver/value_gap": g.loss - g_at_z.loss}
        return Update(next_point, replace(state, inner=z), diagnostics)
