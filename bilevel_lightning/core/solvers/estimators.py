"""The large and small batch recursion, on five estimates or on the hypergradient itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..derivatives import Curvature, gradient
from ..projection import Projection, Solution, Subspace
from ..seeds import generator_on
from ..vectors import Reduce, flatten

Point = tuple[Tensor, ...]
"""Flat variables: (x, y) with a shared lower network, and (x,) with episodes."""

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
    """One step's samples, ready to be evaluated at any point."""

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


@dataclass
class EpisodicEstimator:
    """The recursion on w, for samples that each have a lower problem of their own.

    Args:
        evaluate: This worker's part of the mean hypergradient at a point, and of the means of `names`.
    """

    evaluate: Callable[[Point], tuple[Tensor, Tensor]]
    names: Sequence[str]
    reduce: Reduce

    def large(self, point: Point) -> Estimate:
        return self._estimate(self.reduce(self.evaluate(point)), {})

    def small(self, point: Point, past: Past) -> Estimate:
        return self._estimate(*_recur(self.evaluate, self.reduce, point, past, [past.memory["hypergradient"]]))

    def _estimate(self, totals: Sequence[Tensor], moments: dict[str, Tensor]) -> Estimate:
        hypergradient, means = totals
        diagnostics = dict(zip(self.names, means, strict=True)) | moments
        return Estimate((hypergradient,), {"hypergradient": hypergradient}, diagnostics)


class SharedBatch(Protocol):
    """This worker's share of one step's samples, for a lower network that lives across steps.

    The losses come one micro-batch at a time, weighted so that their sum over all micro-batches and
    workers is the batch mean. Every pass sees the same samples and the same random numbers.
    """

    @property
    def upper(self) -> Sequence[Tensor]: ...

    @property
    def lower(self) -> Sequence[Tensor]: ...

    @property
    def lower_parts(self) -> int:
        """The number of lower micro-batches."""

    def load(self, point: Point) -> None: ...

    def lower_losses(self) -> Iterator[Tensor]: ...

    def upper_losses(self) -> Iterator[Tensor]: ...


@dataclass
class SharedEstimator:
    """Algorithm 2's five estimates u, v, h, G and H, with G and H inside the large batch's subspace.

    Workers average first and project afterwards: the mean of their own solutions is another number.
    """

    batch: SharedBatch
    projection: Projection
    reduce: Reduce
    seed: int

    def large(self, point: Point) -> Estimate:
        self.batch.load(point)
        upper_loss, direct, upper_grad = self._upper_pass(point)
        lower_loss, lower_grad = point[1].new_zeros(()), torch.zeros_like(point[1])
        graphs = []
        for loss, curvature in self._curvatures():
            lower_loss += loss
            lower_grad += curvature.lower_grad
            if self.batch.lower_parts == 1:  # then one graph serves all the products
                graphs.append(curvature)
            del curvature
        lower_grad, direct, upper_grad, lower_loss, upper_loss = self.reduce(
            [lower_grad, direct, upper_grad, lower_loss, upper_loss]
        )

        def products(vectors: Tensor) -> tuple[Tensor, Tensor]:
            images, mixed = torch.zeros_like(vectors), vectors.new_zeros(len(vectors), len(direct))
            for _, curvature in [(None, graphs[0])] if graphs else self._curvatures():
                _accumulate((images, mixed), curvature.products(vectors))
                del curvature
            images, mixed = self.reduce([images, mixed])
            return images, mixed

        solution = self.projection.decompose(products, upper_grad, generator_on(direct.device, self.seed))
        count = len(solution.eigenvalues)
        solution = solution._replace(subspace=self.projection.shrink(solution))
        estimate = _shared_estimate(solution, direct, lower_grad, lower_loss, upper_loss, count)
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
        count = len(basis) * (1 if past.point is None else 2)
        solution = solution._replace(diagnostics=clips)
        estimate = _shared_estimate(solution, direct, lower_grad, lower_loss, upper_loss, count)
        estimate.diagnostics |= moments
        return estimate

    def _curvatures(self) -> Iterator[tuple[Tensor, Curvature]]:
        """Callers drop each graph before they ask for the next, so that only one is alive."""
        for loss in self.batch.lower_losses():
            yield loss.detach(), Curvature(loss, self.batch.upper, self.batch.lower)
            del loss

    def _upper_pass(self, point: Point) -> tuple[Tensor, Tensor, Tensor]:
        total, both = point[0].new_zeros(()), flatten(point).zero_()
        for loss in self.batch.upper_losses():
            total += loss.detach()
            both += gradient(loss, [*self.batch.upper, *self.batch.lower])
        return total, both[: len(point[0])], both[len(point[0]) :]

    def _all_five(self, point: Point, basis: Tensor) -> list[Tensor]:
        self.batch.load(point)
        upper_loss, direct, upper_grad = self._upper_pass(point)
        at_once = max(_IMAGE_ELEMENTS // basis.shape[1], 1)
        lower_loss, lower_grad, hessian, cross = (
            torch.zeros_like(upper_loss),
            torch.zeros_like(upper_grad),
            basis.new_zeros(len(basis), len(basis)),
            basis.new_zeros(len(basis), len(direct)),
        )
        for loss, curvature in self._curvatures():
            _accumulate((lower_loss, lower_grad), (loss, curvature.lower_grad))
            for rows in (slice(first, first + at_once) for first in range(0, len(basis), at_once)):
                images, mixed = curvature.products(basis[rows])
                _accumulate((hessian[rows], cross[rows]), (images @ basis.mT, mixed))
            del curvature
        return [lower_grad, direct, upper_grad, hessian, cross, lower_loss, upper_loss]


def _accumulate(totals: Iterable[Tensor], terms: Iterable[Tensor]) -> None:
    for total, term in zip(totals, terms, strict=True):
        total += term


def _shared_estimate(
    solution: Solution,
    direct: Tensor,
    lower_grad: Tensor,
    lower_loss: Tensor,
    upper_loss: Tensor,
    products: int,
) -> Estimate:
    memory = {"direct": direct, "lower_grad": lower_grad, "upper_grad": solution.upper_grad}
    diagnostics = {
        "train/lower_loss": lower_loss,
        "train/upper_loss": upper_loss,
        "solver/lower_grad_norm": torch.linalg.vector_norm(lower_grad),
        "products": direct.new_full((), products),
    } | {f"projection/{name}": value for name, value in solution.diagnostics.items()}
    return Estimate((direct - solution.correction, lower_grad), memory | solution.subspace._asdict(), diagnostics)
