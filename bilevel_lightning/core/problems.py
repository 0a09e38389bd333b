"""What a solver may ask of one step's samples: gradients and products, at points of its choice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .derivatives import Curvature, require_dependence, require_scalar
from .finite_differences import Difference
from .groups import Rate
from .projection import Projection
from .unrolling.state_store import StateStore
from .vectors import Point, Reduce, Space, inner

_IMAGE_ELEMENTS = 2**22  # of the Hessian products that `restricted` holds at once


@dataclass(kw_only=True)
class Problem:
    """One step's samples. It counts the work that is asked of it.

    Each answer costs an all-reduce. With `summed=False` it is this worker's part, and `total` sums
    any number of such parts in one call. All workers must ask the same questions in the same order.

    Attributes:
        spaces: One for each vector of a point. The last may be sharded, so take inner products through it.
        evaluations: A sample seen at two points counts twice.
        rates: For each vector, those of its parameters, or none if all are the solver's own.
        clip: The bound on each gradient that a mirror gets, and whether it is on the "norm" or each "value".
    """

    reduce: Reduce
    spaces: Sequence[Space]
    rates: Sequence[Sequence[Rate]] = ((), ())
    clip: tuple[float, str] | None = None
    evaluations: int = field(default=0, init=False)
    products: int = field(default=0, init=False)

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        """The sums of `vectors`, which lie in the last space, and then of `others`. It may overwrite them."""
        if self.spaces[-1].sharded:  # the backward pass has summed those already
            return [*vectors, *self.reduce(others)]
        return list(self.reduce([*vectors, *others]))


@dataclass(kw_only=True)
class EpisodicProblem(Problem):
    """Samples that each have a lower problem of their own, so that only the hypergradient can be asked for.

    Attributes:
        evaluate: This worker's part of the mean hypergradient at a point, and of the means of `names`. It is told
            whether that part goes to `total` as it is, so that the sum over the workers may begin early.
        samples: The episodes of all workers.
    """

    evaluate: Callable[[Point, bool], tuple[Tensor, Tensor]]
    names: Sequence[str]
    samples: int

    def hypergradient(self, point: Point, *, summed: bool = True) -> Sequence[Tensor]:
        """The mean hypergradient, and the means of `names`."""
        hypergradient, means = self._part(point, summed)
        return self.total([hypergradient], [means]) if summed else (hypergradient, means)

    def _part(self, point: Point, to_be_summed: bool = True) -> tuple[Tensor, Tensor]:
        self.evaluations += self.samples
        return self.evaluate(point, to_be_summed)


def plain_name(index: int) -> str:
    return f"plain {index}"


def unrolled_name(index: int) -> str:
    return f"lower {index}"


def source_name(batch_name: str) -> str:
    """Which data and which loss a batch is of. All plain batches have the same, and so have all unrolled ones."""
    return batch_name.split()[0]


class MicroBatch(NamedTuple):
    """One pass of a loss over some samples.

    Attributes:
        loss: The user's, with its samples bound.
        weight: Of that loss, so that the sum over all micro-batches and workers is the batch mean.
        forward: The context in which the loss is called.
        backward: Given the weighted loss, the context in which it is differentiated.
    """

    loss: Callable[[], object]
    weight: float = 1.0
    forward: AbstractContextManager[object] = nullcontext()
    backward: Callable[[Tensor], AbstractContextManager[object]] = nullcontext


class SharedBatch(Protocol):
    """This worker's share of one step's samples, and the variables that the losses read.

    A batch's name is "lower", "upper", `plain_name(i)` or `unrolled_name(i)`. Every pass over it sees the same samples
    and the same random numbers.
    """

    def size(self, name: str) -> int:
        """The samples of all workers."""

    def parts(self, name: str) -> int:
        """The most micro-batches that any worker has."""

    def load(self, point: Point) -> None: ...

    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        """Loads (x, y + size·vector)."""

    def passes(self, name: str, *, twice: bool, precise: bool) -> Iterable[MicroBatch]:
        """At the loaded point. They may be differentiated `twice`, or be `precise` whatever the run's precision."""

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None]) -> bool:
        """Adds the gradients in x and y to those `totals` that are given, and tells whether the loss reached y."""

    def sum_early(self, total: Tensor) -> None:
        """Says that the next passes' `total` in y will be summed as they leave it, which may then begin in the last."""

    def graph(self, loss: Tensor, lower_grad: Tensor | None) -> Curvature:
        """The graph of ∇_y g, whose value is added to `lower_grad`."""


class Slope(NamedTuple):
    """A loss and its gradients."""

    loss: Tensor
    upper: Tensor  # in x
    lower: Tensor  # in y


@dataclass(kw_only=True)
class SharedProblem(Problem):
    """What a solver's rule asks for gradients and Hessian products, on the batches of one step.

    You meet it when you write a `Solver`, and never build one. Each method takes a point, which is a pair of flat
    vectors (x, y), and takes care of micro-batches and workers. In its docstrings f is the upper loss, g the lower one,
    H the Hessian of g in y, and G its mixed derivative.

    Attributes:
        seed: For the solver's own random numbers. It is the same on every worker.
        difference: The rule for products, or `None` for exact ones.
        shelf: For what a long step need not compute again after a stop.

    Examples:
        >>> class Looks(bl.Solver):
        ...     upper_lr = lower_lr = 1.0
        ...     def update(self, problem, point, state, stride):
        ...         print(problem.upper(point).upper)  # the gradient of f in x
        ...         return bl.Update(point, state, {})
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(tasks.Toy(Looks(), x=1.0, y=0.0), tasks.NoData())
        tensor([2.])
    """

    batch: SharedBatch
    projection: Projection
    seed: int
    workers: int = 1
    difference: Difference | None = None
    shelf: StateStore = field(default_factory=StateStore)

    def upper(self, point: Point, *, summed: bool = True) -> Slope:
        """Gives the upper `loss`, and its gradients in x and y as `upper` and `lower`."""
        return self._slope("upper", point, summed)

    def lower(self, point: Point, *, summed: bool = True) -> Slope:
        """Gives the lower `loss`, and its gradients in x and y as `upper` and `lower`."""
        return self._slope("lower", point, summed)

    def plain(self, point: Point, index: int) -> tuple[Tensor, Tensor]:
        """The loss of one of the solver's `plain_batches`, and its gradient in y."""
        return self._lower_gradient(plain_name(index), point, twice=False)

    def unrolled(self, point: Point, index: int) -> tuple[Tensor, Tensor]:
        """g and ∇_y g on the batch of one unrolled step, by the kernels and so with the masks of its products."""
        return self._lower_gradient(unrolled_name(index), point, twice=self.difference is None)

    def unrolled_products(self, point: Point, index: int, vector: Tensor) -> Sequence[Tensor]:
        """H·v and G·v on that batch."""
        name = unrolled_name(index)
        if self.difference is not None:
            return [rows[0] for rows in _DifferenceCurvature(self, point, self.difference, name).products(vector[None])]
        self.evaluations += self.batch.size(name)
        self.products += 1
        self.batch.load(point)
        mixed, image = map(torch.zeros_like, point)
        self._graphs(lambda graph: graph.add_products(vector, image, mixed), mixed, name=name)
        return self.total([image], [mixed])

    def _lower_gradient(self, name: str, point: Point, *, twice: bool) -> tuple[Tensor, Tensor]:
        self.evaluations += self.batch.size(name)
        self.batch.load(point)
        self.batch.sum_early(gradient := torch.zeros_like(point[1]))
        gradient, loss = self.total([gradient], [self._add_gradient(name, (None, gradient), point[0], twice=twice)])
        return loss.clone(), gradient  # a view would keep the whole message

    def curvature(self, point: Point, *, summed: bool = True) -> "LowerCurvature":
        """g and ∇_y g, with any number of products to follow. Take those before you ask at another point."""
        rule = self.difference
        curvature = _ExactCurvature(self, point) if rule is None else _DifferenceCurvature(self, point, rule)
        if summed:
            curvature.total([], [])
        return curvature

    def restricted(self, point: Point, basis: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """This worker's part of g, ∇_y g, QᵀHQ and (GQ)ᵀ, for the rows Qᵀ of `basis`."""
        hessian, cross = basis.new_zeros(len(basis), len(basis)), basis.new_zeros(len(basis), len(point[0]))
        at_once = max(_IMAGE_ELEMENTS // self.spaces[1].size, 1)
        chunks = [slice(first, first + at_once) for first in range(0, len(basis), at_once)]

        if self.difference is not None:
            curvature = self.curvature(point, summed=False)
            for rows in chunks:
                images, cross[rows] = curvature.products(basis[rows], summed=False)
                hessian[rows] = inner(images, basis) / self.spaces[1].copies
                del images
            return curvature.loss, curvature.gradient, hessian, cross

        def add(graph: Curvature) -> None:  # each micro-batch's graph is built once
            for rows in chunks:
                images = torch.zeros_like(basis[rows])
                for row in zip(basis[rows], images, cross[rows], strict=True):
                    graph.add_products(*row)
                hessian[rows] += inner(images, basis)
                del images, row

        self.evaluations += self.batch.size("lower")
        self.products += len(basis)
        self.batch.load(point)
        lower_grad = torch.zeros_like(point[1])
        return self._graphs(add, point[0], lower_grad), lower_grad, hessian, cross

    def mixed(self, point: Point, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """This worker's part of g, ∇_y g and G·v."""
        if self.difference is not None:
            loss, lower_grad, _, (mixed,) = self.restricted(point, vector[None])
            return loss, lower_grad, mixed
        self.evaluations += self.batch.size("lower")
        self.products += 1
        self.batch.load(point)
        mixed, lower_grad = map(torch.zeros_like, point)
        return self._graphs(lambda graph: graph.add_mixed(vector, mixed), mixed, lower_grad), lower_grad, mixed

    def _slope(self, name: str, point: Point, summed: bool, *, precise: bool = False) -> Slope:
        self.evaluations += self.batch.size(name)
        self.batch.load(point)
        upper, lower = map(torch.zeros_like, point)
        if summed:
            self.batch.sum_early(lower)
        loss = self._add_gradient(name, (upper, lower), upper, precise=precise)
        if summed:
            lower, upper, loss = self.total([lower], [upper, loss])
        return Slope(loss, upper, lower)

    def _add_gradient(
        self, name: str, totals: Sequence[Tensor | None], like: Tensor, *, precise: bool = False, twice: bool = False
    ) -> Tensor:
        """Adds the gradients at the loaded point to `totals`, and gives the loss."""

        def add(loss: Tensor) -> None:
            require_dependence(self.batch.add_gradient(loss, totals) or name == "upper")

        with self.difference.arithmetic(like.device) if precise and self.difference else nullcontext():
            return self._each_loss(name, self.batch.passes(name, twice=twice, precise=precise), add, like)

    def _graphs(
        self, use: Callable[[Curvature], object], like: Tensor, lower_grad: Tensor | None = None, name: str = "lower"
    ) -> Tensor:
        """Hands each lower micro-batch's graph to `use`, and gives the loss. ∇_y g is added to `lower_grad`."""
        passes = self.batch.passes(name, twice=True, precise=False)
        return self._each_loss("lower", passes, lambda loss: use(self.batch.graph(loss, lower_grad)), like)

    @staticmethod
    def _each_loss(name: str, passes: Iterable[MicroBatch], use: Callable[[Tensor], object], like: Tensor) -> Tensor:
        total = like.new_zeros(())
        for micro_batch in passes:
            with micro_batch.forward:
                loss = micro_batch.loss()
            loss = micro_batch.weight * require_scalar(loss, source_name(name)).to(total.dtype)
            if micro_batch.weight:
                total += loss.detach()
            with micro_batch.backward(loss):
                use(loss)
            del loss  # and with it the graph, before the next is built
        return total


class LowerCurvature(ABC):
    """Products with H = ∇²_yy g and G = ∇²_xy g at one point. Its leading dimensions are independent problems.

    Attributes:
        loss: g.
        gradient: ∇_y g.
    """

    loss: Tensor
    gradient: Tensor

    def __init__(self, problem: SharedProblem, point: Point) -> None:
        self._problem, self._point = problem, point

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        """The problem's `total`, which in the same call turns `loss` and `gradient` from parts into sums."""
        self.gradient, *sums, self.loss = self._problem.total([self.gradient, *vectors], [*others, self.loss])
        return sums

    def products(self, vectors: Tensor, *, summed: bool = True) -> tuple[Tensor, Tensor]:
        """H·v and G·v for each row v."""
        images = torch.empty_like(vectors)
        return images, self.write_products(vectors, images.unbind(), summed=summed)

    def write_products(self, vectors: Tensor, images: Sequence[Tensor], *, summed: bool = True) -> Tensor:
        """Writes H·v into `images`, and gives G·v."""
        self._problem.products += len(vectors)
        mixed = vectors.new_zeros(len(vectors), *self._point[0].shape)
        self._write(vectors, images, mixed)
        if summed:
            *sums, mixed = self._problem.total(images, [mixed])
            for image, found in zip(images, sums, strict=True):
                if found is not image:
                    image.copy_(found)
        return mixed

    @abstractmethod
    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        """Writes this rank's terms of H·v into `images`, and those of G·v into `mixed`, which holds zeros."""


class _ExactCurvature(LowerCurvature):
    """By a second backward pass. One graph is alive at a time, so several micro-batches are built again."""

    def __init__(self, problem: SharedProblem, point: Point) -> None:
        super().__init__(problem, point)
        batch, self.gradient = problem.batch, torch.zeros_like(point[1])
        problem.evaluations += batch.size("lower")
        # All workers decide alike, so that they walk through the batch equally often.
        self._kept: list[Curvature] | None = [] if batch.parts("lower") == 1 else None
        batch.load(point)
        self.loss = problem._graphs(id if self._kept is None else self._kept.append, point[0], self.gradient)

    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        def add(graph: Curvature) -> None:
            for row in zip(vectors, images, mixed, strict=True):
                graph.add_products(*row)

        for image in images:
            image.zero_()
        if self._kept is not None:
            for graph in self._kept:
                add(graph)
        else:
            self._problem.batch.load(self._point)
            self._problem._graphs(add, mixed)


class _DifferenceCurvature(LowerCurvature):
    """By gradients at y + εv. Each shifted point is made from the solver's copy of y, so y itself never drifts."""

    def __init__(self, problem: SharedProblem, point: Point, rule: Difference, name: str = "lower") -> None:
        super().__init__(problem, point)
        self.loss, self._upper, self.gradient = problem._slope(name, point, summed=False, precise=True)
        self._rule, self._name, space = rule, name, problem.spaces[1]
        self._part = 1.0  # of `gradient`, which this worker subtracts from its own part at y + εv
        if rule.tf32:  # all workers must take the same step
            gradient, loss = problem.total([self.gradient.clone()], [self.loss.clone()])
            problems = point[1].shape[:-1].numel()  # whose losses are summed
            self._slope = space.norm(gradient)
            self._length = rule.length(space.norm(point[1]), loss / problems, self._slope)
        else:
            self._length = rule.length(space.norm(point[1]))

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        self._part = 1.0 if self._problem.spaces[1].sharded else 1 / self._problem.workers
        return super().total(vectors, others)

    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        centre, space = ((self._upper, 1.0), (self.gradient, self._part)), self._problem.spaces[1]
        for vector, *totals in zip(vectors, mixed, images, strict=True):
            norm, add_gradients = space.norm(vector), partial(self._add_gradients, vector, totals)
            size = self._length / torch.where(norm > 0, norm, 1)
            if self._rule.tf32:
                self._rule._replace(central=False).write(totals, size, add_gradients, centre)
                (image,) = self._problem.total([totals[1]], [])
                size = size * self._rule.stretch(size * space.norm(image) / self._slope)
            self._rule.write(totals, size, add_gradients, centre)

    def _add_gradients(self, vector: Tensor, totals: Sequence[Tensor], size: Tensor) -> None:
        self._problem.batch.load_shifted(self._point, vector, size)
        self._problem._add_gradient(self._name, totals, vector, precise=True)
