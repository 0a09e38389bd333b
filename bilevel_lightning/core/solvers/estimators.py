"""The large and small batch recursion, on five estimates or on the hypergradient itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..problems import EpisodicProblem, SharedProblem
from ..projection import Solution, Subspace
from ..seeds import generator_on
from ..vectors import Point, Reduce

Memory = dict[str, Tensor]

_IMAGE_ELEMENTS = 2**25  # of the Hessian products that a small step holds at once


class Past(NamedTuple):
    """What a small step takes over from the step before."""

    memory: Memory
    point: Point | None  # None when the carry is 0 and nothing is to be learnt from a second pass
    carry: float


@dataclass
class Estimate:
    """One step's gradients. Every worker holds the same one."""

    gradients: Point  # (w, v) or (w,)
    memory: Memory
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    eigenvalues: Tensor | None = None


class Estimator(Protocol):
    """A problem that also gives the paper's estimates."""

    def large(self, point: Point) -> Estimate: ...

    def small(self, point: Point, past: Past) -> Estimate: ...


def _recur(
    evaluate: Callable[[Point], Sequence[Tensor]],
    reduce: Reduce,
    point: Point,
    past: Past,
    last: Sequence[Tensor],
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁)) for each of `last`, then whatever else `evaluate` returns.

    Also gives the two inner products whose ratio is the α of least variance for the first estimate.
    The current point is evaluated last, so that it stays loaded.
    """
    if past.point is None:
        return list(reduce(evaluate(point))), {}
    count = len(last)
    totals = reduce([*evaluate(past.point)[:count], *evaluate(point)])
    before, now = totals[:count], list(totals[count:])
    noises = [old - kept for old, kept in zip(before, last, strict=True)]
    moments = {"covariance": now[0] @ noises[0], "variance": noises[0] @ noises[0]}
    now[:count] = [new.add(noise, alpha=-past.carry) for new, noise in zip(now, noises, strict=False)]
    return now, moments


class EpisodicEstimator(EpisodicProblem):
    """The recursion on w."""

    def large(self, point: Point) -> Estimate:
        return self._estimate(self.hypergradient(point), {})

    def small(self, point: Point, past: Past) -> Estimate:
        evaluate = partial(self.hypergradient, summed=False)
        return self._estimate(*_recur(evaluate, self.reduce, point, past, [past.memory["hypergradient"]]))

    def _estimate(self, totals: Sequence[Tensor], moments: dict[str, Tensor]) -> Estimate:
        hypergradient, means = totals
        diagnostics = dict(zip(self.names, means, strict=True)) | moments
        return Estimate((hypergradient,), {"hypergradient": hypergradient}, diagnostics)


class SharedEstimator(SharedProblem):
    """Algorithm 2's five estimates u, v, h, G and H, with G and H inside the large batch's subspace.

    Workers average first and project afterwards: the mean of their own solutions is another number.
    """

    def large(self, point: Point) -> Estimate:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        curvature = self.curvature(point)
        lower_grad, direct, upper_grad, lower_loss, upper_loss = self.reduce(
            [curvature.gradient, direct, upper_grad, curvature.loss, upper_loss]
        )
        solution = self.projection.decompose(curvature.products, upper_grad, generator_on(direct.device, self.seed))
        solution = solution._replace(subspace=self.projection.shrink(solution))
        estimate = _shared_estimate(solution, direct, lower_grad, lower_loss, upper_loss)
        estimate.eigenvalues = solution.eigenvalues
        return estimate

    def small(self, point: Point, past: Past) -> Estimate:
        basis = past.memory["basis"]
        last = [past.memory[name] for name in ("lower_grad", "direct", "upper_grad", "hessian", "cross")]
        totals, moments = _recur(lambda at: self._all_five(at, basis), self.reduce, point, past, last)
        lower_grad, direct, upper_grad, hessian, cross, lower_loss, upper_loss = totals
        solution = self.projection.solve(Subspace(basis, hessian, cross), upper_grad)
        # The spectrum is the large batch's to report: here it is a clamped one plus a difference.
        clips = {name: solution.diagnostics[name] for name in ("upper_grad_clipped", "cross_clipped")}
        estimate = _shared_estimate(solution._replace(diagnostics=clips), direct, lower_grad, lower_loss, upper_loss)
        estimate.diagnostics |= moments
        return estimate

    def _all_five(self, point: Point, basis: Tensor) -> list[Tensor]:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        curvature = self.curvature(point)
        hessian, cross = basis.new_zeros(len(basis), len(basis)), basis.new_zeros(len(basis), len(direct))
        at_once = max(_IMAGE_ELEMENTS // basis.shape[1], 1)
        for rows in (slice(first, first + at_once) for first in range(0, len(basis), at_once)):
            images, cross[rows] = curvature.products(basis[rows], summed=False)
            hessian[rows] = images @ basis.mT
        return [curvature.gradient, direct, upper_grad, hessian, cross, curvature.loss, upper_loss]


def _shared_estimate(
    solution: Solution, direct: Tensor, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor
) -> Estimate:
    memory = {"direct": direct, "lower_grad": lower_grad, "upper_grad": solution.upper_grad}
    diagnostics = {
        "train/lower_loss": lower_loss,
        "train/upper_loss": upper_loss,
        "solver/lower_grad_norm": torch.linalg.vector_norm(lower_grad),
    } | {f"projection/{name}": value for name, value in solution.diagnostics.items()}
    return Estimate((direct - solution.correction, lower_grad), memory | solution.subspace._asdict(), diagnostics)
