"""What a solver may ask of one step's samples: gradients and products, at points of its choice."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .derivatives import Curvature, gradient
from .projection import Projection
from .vectors import Point, Reduce, flatten


@dataclass(kw_only=True)
class Problem:
    """One step's samples. It counts the work that is asked of it.

    Attributes:
        evaluations: A sample seen at two points counts twice.
    """

    reduce: Reduce
    evaluations: int = field(default=0, init=False)
    products: int = field(default=0, init=False)


@dataclass(kw_only=True)
class EpisodicProblem(Problem):
    """Samples that each have a lower problem of their own, so that only the hypergradient can be asked for.

    Attributes:
        evaluate: This worker's part of the mean hypergradient at a point, and of the means of `names`.
        samples: The episodes of all workers.
    """

    evaluate: Callable[[Point], tuple[Tensor, Tensor]]
    names: Sequence[str]
    samples: int

    def hypergradient(self, point: Point, *, summed: bool = True) -> Sequence[Tensor]:
        """The mean hypergradient and the means of `names`, or this worker's part of them."""
        self.evaluations += self.samples
        parts = self.evaluate(point)
        return self.reduce(parts) if summed else parts


class SharedBatch(Protocol):
    """This worker's share of one step's samples, for a lower network that lives across steps.

    The losses come one micro-batch at a time, weighted so that their sum over all micro-batches and
    workers is the batch mean. Every pass sees the same samples and the same random numbers.
    """

    @property
    def upper(self) -> Sequence[Tensor]: ...

    @property
    def lower(self) -> Sequence[Tensor]: ...

    def size(self, name: str) -> int:
        """The samples of all workers for the "lower" or the "upper" loss."""

    def parts(self, name: str) -> int:
        """This worker's micro-batches for it."""

    def load(self, point: Point) -> None: ...

    def losses(self, name: str) -> Iterator[Tensor]: ...


class Slope(NamedTuple):
    """A loss and its gradients."""

    loss: Tensor
    upper: Tensor  # in x
    lower: Tensor  # in y


@dataclass(kw_only=True)
class SharedProblem(Problem):
    """f and g on one step's batches.

    Each answer costs an all-reduce. With `summed=False` it is this worker's part, and `reduce` sums
    any number of such parts in one call. All workers must ask the same questions in the same order.
    """

    batch: SharedBatch
    projection: Projection
    seed: int

    def upper(self, point: Point, *, summed: bool = True) -> Slope:
        """f, ∇_x f and ∇_y f."""
        return self._slope("upper", point, summed)

    def lower(self, point: Point, *, summed: bool = True) -> Slope:
        """g, ∇_x g and ∇_y g."""
        return self._slope("lower", point, summed)

    def curvature(self, point: Point) -> "LowerCurvature":
        """g and ∇_y g, with any number of products to follow. Take those before you ask anything else."""
        self.evaluations += self.batch.size("lower")
        return LowerCurvature(self, point)

    def _slope(self, name: str, point: Point, summed: bool) -> Slope:
        self.evaluations += self.batch.size(name)
        self.batch.load(point)
        total, both = point[0].new_zeros(()), flatten(point).zero_()
        for loss in self.batch.losses(name):
            total += loss.detach()
            both += gradient(loss, [*self.batch.upper, *self.batch.lower])
        slope = Slope(total, both[: len(point[0])], both[len(point[0]) :])
        return Slope(*self.reduce(slope)) if summed else slope


class LowerCurvature:
    """Products with H = ∇²_yy g and G = ∇²_xy g at one point.

    Attributes:
        loss: This worker's part of g.
        gradient: Its part of ∇_y g.
    """

    def __init__(self, problem: SharedProblem, point: Point) -> None:
        self._problem, self._point = problem, point
        self.loss, self.gradient = point[1].new_zeros(()), torch.zeros_like(point[1])
        self._kept: list[Curvature] = []
        problem.batch.load(point)
        for loss, curvature in self._graphs():
            self.loss += loss
            self.gradient += curvature.lower_grad
            if problem.batch.parts("lower") == 1:  # then one graph serves all the products
                self._kept.append(curvature)
            del curvature

    def products(self, vectors: Tensor, *, summed: bool = True) -> Sequence[Tensor]:
        """H·v and G·v for each row v."""
        self._problem.products += len(vectors)
        images, mixed = torch.zeros_like(vectors), vectors.new_zeros(len(vectors), len(self._point[0]))
        for _, curvature in [(None, self._kept[0])] if self._kept else self._graphs():
            for total, term in zip((images, mixed), curvature.products(vectors), strict=True):
                total += term
            del curvature
        return self._problem.reduce([images, mixed]) if summed else (images, mixed)

    def _graphs(self) -> Iterator[tuple[Tensor, Curvature]]:
        """Callers drop each graph before they ask for the next, so that only one is alive."""
        batch = self._problem.batch
        for loss in batch.losses("lower"):
            yield loss.detach(), Curvature(loss, batch.upper, batch.lower)
            del loss
