"""The paper's step: the large and small batch recursion, on five estimates or on w itself, and what follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from torch import Tensor

from ..problems import EpisodicProblem, Problem, SharedProblem
from ..projection import Solution, Subspace
from ..seeds import host_generator
from ..vectors import Point, combination

Memory = dict[str, Tensor]


class Past(NamedTuple):
    """What a small step takes over from the step before."""

    memory: Memory
    point: Point | None  # None when the carry is 0 and nothing is to be learnt from a second pass
    carry: float


@dataclass
class GradientEstimate:
    """One step's gradients. Every worker holds the same one."""

    gradients: Point  # (w, v) or (w,)
    memory: Memory
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    eigenvalues: Tensor | None = None
    curvature: Tensor | None = None  # as in `Solution`


class Estimator(Protocol):
    """A problem that also gives the paper's estimates."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate: ...

    def small(self, point: Point, past: Past) -> GradientEstimate: ...


def _recur(
    problem: Problem,
    evaluate: Callable[[Point], Sequence[Tensor]],
    point: Point,
    past: Past,
    names: Sequence[str],
    vectors: int,
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁)) for each of `names`, then whatever else `evaluate` returns.

    The first `vectors` of them lie in the problem's last space. It also gives the two inner products whose
    ratio is the α of least variance for the first. The current point is evaluated last, so that it stays loaded.
    When the past's point is the current one, this is a running mean, and takes one pass.
    """
    if past.point is None or past.point is point:
        parts = evaluate(point)
        now = problem.total(parts[:vectors], parts[vectors:])
        for estimate, name in zip(now, names if past.point else (), strict=False):
            estimate.lerp_(past.memory[name], past.carry)
        return now, {}
    old, new = evaluate(past.point)[: len(names)], evaluate(point)
    sums = iter(problem.total([*old[:vectors], *new[:vectors]], [*old[vectors:], *new[vectors:]]))
    before, now = [next(sums) for _ in range(vectors)], [next(sums) for _ in range(vectors)]
    before += [next(sums) for _ in names[vectors:]]
    now += sums
    noises = [estimate.sub_(past.memory[name]) for estimate, name in zip(before, names, strict=True)]
    space = problem.spaces[-1]
    moments = {"covariance": space.dot(now[0], noises[0]), "variance": space.dot(noises[0], noises[0])}
    for estimate, noise in zip(now, noises, strict=False):
        estimate.add_(noise, alpha=-past.carry)
    return now, moments


class EpisodicEstimator(EpisodicProblem):
    """The recursion on w."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        return self._estimate(self.hypergradient(point), {})

    def small(self, point: Point, past: Past) -> GradientEstimate:
        return self._estimate(*_recur(self, self._part, point, past, ["hypergradient"], 1))

    def _estimate(self, totals: Sequence[Tensor], moments: dict[str, Tensor]) -> GradientEstimate:
        hypergradient, means = totals
        diagnostics = dict(zip(self.names, means, strict=True)) | moments
        return GradientEstimate((hypergradient,), {"hypergradient": hypergradient}, diagnostics)


class SharedEstimator(SharedProblem):
    """Algorithm 2's five estimates u, v, h, G and H, with G and H inside the large batch's subspace.

    Workers average first and project afterwards: the mean of their own solutions is another number.
    """

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        curvature = self.curvature(point, summed=False)
        upper_grad, direct, upper_loss = curvature.total([upper_grad], [direct, upper_loss])
        generator = host_generator(self.seed)
        space, projection = self.spaces[1], self.projection
        solution = projection.decompose_in_place(curvature.write_products, upper_grad, generator, space, guess)
        keeps_solution = projection.warm or projection.keep == 0
        solved = combination(solution.coordinates, solution.subspace.basis) if keeps_solution else None
        solution = solution._replace(subspace=projection.shrink(solution))
        estimate = self._estimate(solution, direct, curvature.gradient, curvature.loss, upper_loss)
        if projection.keep == 0:
            estimate.memory = dict(zip(("hypergradient", "lower_grad"), estimate.gradients, strict=True))
        if solved is not None:
            estimate.memory["guess"] = solved
        estimate.eigenvalues, estimate.curvature = solution.eigenvalues, solution.curvature
        return estimate

    def small(self, point: Point, past: Past) -> GradientEstimate:
        if self.projection.keep == 0:
            return self._with_the_same_solution(point, past)
        basis, names = past.memory["basis"], ("lower_grad", "upper_grad", "direct", "hessian", "cross")
        totals, moments = _recur(self, lambda at: self._all_five(at, basis), point, past, names, 2)
        lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss = totals
        subspace = Subspace(basis, hessian, cross)
        solution = self.projection.solve_in_place(subspace, upper_grad, self.spaces[1], past.memory.get("mu"))
        # The spectrum is the large batch's to report: here it is a clamped one plus a difference.
        clips = {name: solution.diagnostics[name] for name in ("upper_grad_clipped", "cross_clipped")}
        estimate = self._estimate(solution._replace(diagnostics=clips), direct, lower_grad, lower_loss, upper_loss)
        estimate.diagnostics |= moments
        estimate.memory |= {name: value for name, value in past.memory.items() if name == "guess"}
        return estimate

    def _with_the_same_solution(self, point: Point, past: Past) -> GradientEstimate:
        """The recursion on v and on w = u − G·z."""
        solved, names = past.memory["guess"], ("lower_grad", "hypergradient")

        def evaluate(at: Point) -> list[Tensor]:
            upper_loss, direct, _ = self.upper(at, summed=False)
            lower_loss, lower_grad, mixed = self.mixed(at, solved)
            return [lower_grad, direct - mixed, lower_loss, upper_loss]

        (lower_grad, hypergradient, *losses), moments = _recur(self, evaluate, point, past, names, 1)
        memory = {"lower_grad": lower_grad, "hypergradient": hypergradient, "guess": solved}
        return GradientEstimate((hypergradient, lower_grad), memory, self._logs(lower_grad, *losses) | moments)

    def _logs(self, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor) -> dict[str, Tensor]:
        norm = self.spaces[1].norm(lower_grad)[0]
        return {"train/lower_loss": lower_loss, "train/upper_loss": upper_loss, "solver/lower_grad_norm": norm}

    def _all_five(self, point: Point, basis: Tensor) -> list[Tensor]:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        lower_loss, lower_grad, hessian, cross = self.restricted(point, basis)
        return [lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss]

    def _estimate(
        self, solution: Solution, direct: Tensor, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor
    ) -> GradientEstimate:
        memory = {"direct": direct, "lower_grad": lower_grad, "upper_grad": solution.upper_grad}
        diagnostics = self._logs(lower_grad, lower_loss, upper_loss)
        diagnostics |= {f"projection/{name}": value for name, value in solution.diagnostics.items()}
        if solution.mu is not None:
            memory["mu"], diagnostics["projection/mu"] = solution.mu, solution.mu[0]
        return GradientEstimate(
            (direct - solution.correction, lower_grad), memory | solution.subspace._asdict(), diagnostics
        )
