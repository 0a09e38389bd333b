"""GALET, which solves for the hypergradient by least squares, and so needs no invertible Hessian."""

from dataclasses import dataclass

from ..errors import Checks
from ..problems import SharedProblem
from ..vectors import Point, ratio
from .base import Stride, Update
from .baseline import BaselineSolver, baseline_diagnostics
from .stability.oscillation import OscillationState


@dataclass(frozen=True, kw_only=True)
class GALET(BaselineSolver):
    """A baseline from Xiao, Lu and Chen (2023), which finds the hypergradient by least squares.

    Choose it for a small problem whose lower Hessian is singular. y takes N steps. Then, with u = ∇_x f and h = ∇_y f,
    and from s = 0,

        T times s ← s − ρ·H(h + Hs),     and x descends u + Gs

    A `regularizer` acts by its proximal map after the step of x, which the paper does not have.

    Args:
        inner_steps: The steps of y before each step of x (N). Raise it if y lags behind x.
        solve_steps: The steps of that solve (T), of two Hessian-vector products each. Raise it with the square of H's
            condition number.
        rho: Their size (ρ), which must be below 2/‖H‖². The default needs no such knowledge, and is a departure: each
            step takes the size that leaves the least ‖h + Hs‖.

    Examples:
        >>> model = tasks.Toy(bl.GALET(upper_lr=0.2, lower_lr=0.2, solve_steps=2))
        >>> lightning.Trainer(max_steps=30, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    inner_steps: int = 1
    solve_steps: int = 20
    rho: float | None = None

    def _check(self, check: Checks) -> None:
        check.count(inner_steps=self.inner_steps or 0, solve_steps=self.solve_steps or 0)
        check.positive(rho=1.0 if self.rho is None else self.rho)

    def rule(self, problem: SharedProblem, point: Point, state: OscillationState, stride: Stride) -> Update:
        (x, y), space = point, problem.spaces[1]
        for _ in range(self.inner_steps):
            y, _ = stride.lower(y, problem.lower((x, y)).lower, {})
        f = problem.upper((x, y))
        g = problem.curvature((x, y))
        residual, hypergradient = f.lower, f.upper  # These are h + Hs and u + Gs.
        for _ in range(self.solve_steps):
            (direction,), _ = g.products(residual[None])
            (image,), (mixed,) = g.products(direction[None])
            rho = self.rho or ratio(space.dot(direction, direction), space.dot(image, image))
            residual, hypergradient = residual - rho * image, hypergradient - rho * mixed
        diagnostics = baseline_diagnostics(stride, (f.loss, g.loss), hypergradient, g.gradient)
        diagnostics["projection/residual"] = ratio(space.norm(residual), space.norm(f.lower))[0]
        hypergradient = stride.clipped(hypergradient, 0)
        return Update((stride.upper(x, hypergradient, hypergradient, {})[0], y), state, diagnostics)
