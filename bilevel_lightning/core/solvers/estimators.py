"""Variance-reduced gradient estimates: a large batch starts them, and small batches correct them recursively."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from torch import Tensor

from ..problems import EpisodicProblem, Problem, SharedProblem
from ..projection import Solution, Subspace
from ..seeds import host_generator
from ..vectors import Point, combination

Estimates = dict[str, Tensor]
"""The estimates that one step passes on to the next, by name."""


class Carryover(NamedTuple):
    """What a small-batch step takes over from the previous step.

    Attributes:
        memory: The previous step's estimates.
        point: The point at which they were taken. `None` skips the second pass, when the carry is 0 and is not being
            measured.
        carry: The weight α of the correction.
    """

    memory: Estimates
    point: Point | None
    carry: float


@dataclass
class GradientEstimate:
    """The estimated gradients of one step, which are the same on every rank.

    Attributes:
        gradients: The hypergradient w, and for a shared problem also v = ∇_y g.
        memory: The estimates that the next step may correct.
        diagnostics: The values to log.
        eigenvalues: The eigenvalues of the lower Hessian in a large batch's subspace.
        curvature: The largest of their absolute values, plus a bound on its error.
    """

    gradients: Point
    memory: Estimates
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    eigenvalues: Tensor | None = None
    curvature: Tensor | None = None


class Estimator(Protocol):
    """A problem that also provides the paper's estimates, on a large batch or on a small one."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate: ...

    def small(self, point: Point, carryover: Carryover) -> GradientEstimate: ...


def _recursive_estimate(
    problem: Problem,
    evaluate: Callable[[Point], Sequence[Tensor]],
    point: Point,
    carryover: Carryover,
    names: Sequence[str],
    vectors: int,
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """Returns eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁)) for each of `names`, followed by the other results of `evaluate`.

    The first `vectors` estimates lie in the problem's last space. It also returns two inner products, whose ratio is
    the α of least variance for the first estimate. The current point is evaluated last, so that it stays loaded. If the
    previous point is the current one, the result is a running mean, which takes only one pass.
    """
    if carryover.point is None or carryover.point is point:
        terms = evaluate(point)
        current = problem.total(terms[:vectors], terms[vectors:])
        for estimate, name in zip(current, names if carryover.point else (), strict=False):
            estimate.lerp_(carryover.memory[name], carryover.carry)
        return current, {}
    old, new = evaluate(carryover.point)[: len(names)], evaluate(point)
    sums = iter(problem.total([*old[:vectors], *new[:vectors]], [*old[vectors:], *new[vectors:]]))
    previous, current = [next(sums) for _ in range(vectors)], [next(sums) for _ in range(vectors)]
    previous += [next(sums) for _ in names[vectors:]]
    current += sums
    noises = [estimate.sub_(carryover.memory[name]) for estimate, name in zip(previous, names, strict=True)]
    space = problem.spaces[-1]
    moments = {"covariance": space.dot(current[0], noises[0]), "variance": space.dot(noises[0], noises[0])}
    for estimate, noise in zip(current, noises, strict=False):
        estimate.add_(noise, alpha=-carryover.carry)
    return current, moments


class EpisodicEstimator(EpisodicProblem):
    """An estimator that applies the recursion to the hypergradient itself."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        return self._estimate(self.hypergradient(point), {})

    def small(self, point: Point, carryover: Carryover) -> GradientEstimate:
        return self._estimate(*_recursive_estimate(self, self._local_terms, point, carryover, ["hypergradient"], 1))

    def _estimate(self, totals: Sequence[Tensor], moments: dict[str, Tensor]) -> GradientEstimate:
        hypergradient, means = totals
        diagnostics = dict(zip(self.names, means, strict=True)) | moments
        return GradientEstimate((hypergradient,), {"hypergradient": hypergradient}, diagnostics)


class SharedEstimator(SharedProblem):
    """Algorithm 2's estimates of ∇_x f, ∇_y g, ∇_y f, G and H, with G and H inside the large batch's subspace.

    The estimates are averaged over the ranks before they are projected, since the mean of per-rank solutions would be a
    different value.
    """

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        curvature = self.curvature(point, summed=False)
        upper_grad, direct, upper_loss = curvature.total([upper_grad], [direct, upper_loss])
        generator = host_generator(self.seed)
        space, projection = self.spaces[1], self.projection
        solution = projection.decompose_in_place(curvature.write_products, upper_grad, generator, space, guess)
        keeps_solution = projection.warm or projection.keep == 0
        solution_vector = combination(solution.coordinates, solution.subspace.basis) if keeps_solution else None
        solution = solution._replace(subspace=projection.shrink(solution))
        estimate = self._estimate(solution, direct, curvature.gradient, curvature.loss, upper_loss)
        if projection.keep == 0:
            estimate.memory = dict(zip(("hypergradient", "lower_grad"), estimate.gradients, strict=True))
        if solution_vector is not None:
            estimate.memory["guess"] = solution_vector
        estimate.eigenvalues, estimate.curvature = solution.eigenvalues, solution.curvature
        return estimate

    def small(self, point: Point, carryover: Carryover) -> GradientEstimate:
        if self.projection.keep == 0:
            return self._small_with_fixed_solution(point, carryover)
        basis, names = carryover.memory["basis"], ("lower_grad", "upper_grad", "direct", "hessian", "cross")
        totals, moments = _recursive_estimate(
            self, lambda at: self._local_estimates(at, basis), point, carryover, names, 2
        )
        lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss = totals
        subspace = Subspace(basis, hessian, cross)
        solution = self.projection.solve_in_place(subspace, upper_grad, self.spaces[1], carryover.memory.get("mu"))
        # Only a large batch reports a spectrum, since the matrix here is a clamped one plus a correction.
        clips = {name: solution.diagnostics[name] for name in ("upper_grad_clipped", "cross_clipped")}
        estimate = self._estimate(solution._replace(diagnostics=clips), direct, lower_grad, lower_loss, upper_loss)
        estimate.diagnostics |= moments
        estimate.memory |= {name: value for name, value in carryover.memory.items() if name == "guess"}
        return estimate

    def _small_with_fixed_solution(self, point: Point, carryover: Carryover) -> GradientEstimate:
        """Applies the recursion to ∇_y g and to w = ∇_x f − G·z, where z is the large batch's solution."""
        solution_vector, names = carryover.memory["guess"], ("lower_grad", "hypergradient")

        def evaluate(at: Point) -> list[Tensor]:
            upper_loss, direct, _ = self.upper(at, summed=False)
            lower_loss, lower_grad, mixed = self.mixed(at, solution_vector)
            return [lower_grad, direct - mixed, lower_loss, upper_loss]

        (lower_grad, hypergradient, *losses), moments = _recursive_estimate(self, evaluate, point, carryover, names, 1)
        memory = {"lower_grad": lower_grad, "hypergradient": hypergradient, "guess": solution_vector}
        return GradientEstimate((hypergradient, lower_grad), memory, self._diagnostics(lower_grad, *losses) | moments)

    def _diagnostics(self, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor) -> dict[str, Tensor]:
        norm = self.spaces[1].norm(lower_grad)[0]
        return {"train/lower_loss": lower_loss, "train/upper_loss": upper_loss, "solver/lower_grad_norm": norm}

    def _local_estimates(self, point: Point, basis: Tensor) -> list[Tensor]:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        lower_loss, lower_grad, hessian, cross = self.restricted(point, basis)
        return [lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss]

    def _estimate(
        self, solution: Solution, direct: Tensor, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor
    ) -> GradientEstimate:
        memory = {"direct": direct, "lower_grad": lower_grad, "upper_grad": solution.upper_grad}
        diagnostics = self._diagnostics(lower_grad, lower_loss, upper_loss)
        diagnostics |= {f"projection/{name}": value for name, value in solution.diagnostics.items()}
        if solution.mu is not None:
            memory["mu"], diagnostics["projection/mu"] = solution.mu, solution.mu[0]
        return GradientEstimate(
            (direct - solution.correction, lower_grad), memory | solution.subspace._asdict(), diagnostics
        )
