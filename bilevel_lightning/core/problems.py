"""The interface through which a solver gets losses, gradients and Hessian-vector products on a step's batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .derivatives import Curvature, require_dependence, require_scalar
from .finite_differences import Difference
from .groups import Rate
from .micro_batches import MicroBatch, SharedBatch, plain_name, source_name, unrolled_name
from .projection import Projection
from .unrolling.state_store import StateStore
from .vectors import Point, Reduce, Space, inner

_IMAGE_ELEMENTS = 2**22  # `restricted` holds at most this many elements of Hessian-vector products at once.


@dataclass(kw_only=True)
class Problem:
    """The samples of one step, with counters of the work that a solver does on them.

    Each result costs an all-reduce. With `summed=False` a method returns this rank's term of the sum, and `total` sums
    any number of such terms in one all-reduce. All ranks must make the same calls in the same order.

    Attributes:
        reduce: Sums tensors over all ranks.
        spaces: One space for each vector of a point. The last may be sharded, so take inner products through it.
        rates: For each vector, the `Rate` of each of its parameters. It is empty if no group applies to the vector.
        clip: The bound on each gradient that a mirror gets, and whether it is on the "norm" or on each "value".
        evaluations: The number of samples evaluated. A sample that is evaluated at two points counts twice.
        products: The number of Hessian-vector products taken.
    """

    reduce: Reduce
    spaces: Sequence[Space]
    rates: Sequence[Sequence[Rate]] = ((), ())
    clip: tuple[float, str] | None = None
    evaluations: int = field(default=0, init=False)
    products: int = field(default=0, init=False)

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        """Returns the sums over all ranks of `vectors`, which lie in the last space, and then of `others`.

        It may overwrite its arguments.
        """
        if self.spaces[-1].sharded:  # The backward pass has already reduce-scattered `vectors`.
            return [*vectors, *self.reduce(others)]
        return list(self.reduce([*vectors, *others]))


@dataclass(kw_only=True)
class EpisodicProblem(Problem):
    """A batch of episodes, each with a lower problem of its own, which offers only the hypergradient.

    Attributes:
        evaluate: Returns this rank's terms of the mean hypergradient at a point, and of the means of `names`. Its
            second argument says whether they go to `total` unchanged, so that the all-reduce may overlap the backward
            pass.
        names: The names of the diagnostics that are averaged over the episodes.
        samples: The number of episodes on all ranks together.
    """

    evaluate: Callable[[Point, bool], tuple[Tensor, Tensor]]
    names: Sequence[str]
    samples: int

    def hypergradient(self, point: Point, *, summed: bool = True) -> Sequence[Tensor]:
        """Returns the mean hypergradient, and the means of the diagnostics in `names`."""
        hypergradient, means = self._local_terms(point, summed)
        return self.total([hypergradient], [means]) if summed else (hypergradient, means)

    def _local_terms(self, point: Point, to_be_summed: bool = True) -> tuple[Tensor, Tensor]:
        self.evaluations += self.samples
        return self.evaluate(point, to_be_summed)


class Slope(NamedTuple):
    """A loss, with its gradient in x as `upper` and its gradient in y as `lower`."""

    loss: Tensor
    upper: Tensor
    lower: Tensor


@dataclass(kw_only=True)
class SharedProblem(Problem):
    """The source of a solver's gradients and Hessian-vector products, on the batches of one step.

    You meet it when you write a `Solver`, and never build one. Each method takes a point, which is a pair of flat
    vectors (x, y), and takes care of micro-batches and ranks. In its docstrings f is the upper loss, g the lower one, H
    the Hessian of g in y, and G its mixed derivative.

    Attributes:
        seed: The seed for the solver's own random numbers. It is the same on every rank.
        difference: The finite-difference settings for Hessian-vector products, or `None` for exact products.
        state_store: The store for intermediate states, which a long step need not compute again after an interruption.

    Examples:
        >>> class Inspect(bl.Solver):
        ...     upper_lr = lower_lr = 1.0
        ...     def update(self, problem, point, state, stride):
        ...         print(problem.upper(point).upper)  # the gradient of f in x
        ...         return bl.Update(point, state, {})
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(tasks.Toy(Inspect(), x=1.0, y=0.0), tasks.NoData())
        tensor([2.])
    """

    batch: SharedBatch
    projection: Projection
    seed: int
    workers: int = 1
    difference: Difference | None = None
    state_store: StateStore = field(default_factory=StateStore)

    def upper(self, point: Point, *, summed: bool = True) -> Slope:
        """Returns the upper `loss`, and its gradients in x and y as `upper` and `lower`."""
        return self._loss_and_gradients("upper", point, summed)

    def lower(self, point: Point, *, summed: bool = True) -> Slope:
        """Returns the lower `loss`, and its gradients in x and y as `upper` and `lower`."""
        return self._loss_and_gradients("lower", point, summed)

    def plain(self, point: Point, index: int) -> tuple[Tensor, Tensor]:
        """Returns the loss on one of the solver's `plain_batches`, and its gradient in y."""
        return self._lower_gradient(plain_name(index), point, twice=False)

    def unrolled(self, point: Point, index: int) -> tuple[Tensor, Tensor]:
        """Returns g and ∇_y g on one unrolled step's batch, with the kernels and dropout masks of its products."""
        return self._lower_gradient(unrolled_name(index), point, twice=self.difference is None)

    def unrolled_products(self, point: Point, index: int, vector: Tensor) -> Sequence[Tensor]:
        """Returns H·v and G·v on the batch of one unrolled step."""
        name = unrolled_name(index)
        if self.difference is not None:
            return [rows[0] for rows in _DifferenceCurvature(self, point, self.difference, name).products(vector[None])]
        self.evaluations += self.batch.size(name)
        self.products += 1
        self.batch.load(point)
        mixed, image = map(torch.zeros_like, point)
        self._for_each_graph(lambda graph: graph.add_products(vector, image, mixed), mixed, name=name)
        return self.total([image], [mixed])

    def _lower_gradient(self, name: str, point: Point, *, twice: bool) -> tuple[Tensor, Tensor]:
        self.evaluations += self.batch.size(name)
        self.batch.load(point)
        self.batch.sum_early(gradient := torch.zeros_like(point[1]))
        gradient, loss = self.total([gradient], [self._add_gradient(name, (None, gradient), point[0], twice=twice)])
        return loss.clone(), gradient  # A view would keep the whole all-reduce buffer alive.

    def curvature(self, point: Point, *, summed: bool = True) -> "LowerCurvature":
        """Returns an object with g as `loss`, ∇_y g as `gradient`, and a method `products` for H·v and G·v.

        Take all the products that you need before you evaluate another point.
        """
        difference = self.difference
        curvature = (
            _ExactCurvature(self, point) if difference is None else _DifferenceCurvature(self, point, difference)
        )
        if summed:
            curvature.total([], [])
        return curvature

    def restricted(self, point: Point, basis: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns this rank's terms of g, ∇_y g, QᵀHQ and (GQ)ᵀ, where `basis` is Qᵀ."""
        hessian, cross = basis.new_zeros(len(basis), len(basis)), basis.new_zeros(len(basis), len(point[0]))
        chunk_size = max(_IMAGE_ELEMENTS // self.spaces[1].size, 1)
        chunks = [slice(first, first + chunk_size) for first in range(0, len(basis), chunk_size)]

        if self.difference is not None:
            curvature = self.curvature(point, summed=False)
            for rows in chunks:
                images, cross[rows] = curvature.products(basis[rows], summed=False)
                hessian[rows] = inner(images, basis) / self.spaces[1].copies
                del images
            return curvature.loss, curvature.gradient, hessian, cross

        def add(graph: Curvature) -> None:  # Each micro-batch's graph is built only once.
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
        return self._for_each_graph(add, point[0], lower_grad), lower_grad, hessian, cross

    def mixed(self, point: Point, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns this rank's terms of g, ∇_y g and G·v."""
        if self.difference is not None:
            loss, lower_grad, _, (mixed,) = self.restricted(point, vector[None])
            return loss, lower_grad, mixed
        self.evaluations += self.batch.size("lower")
        self.products += 1
        self.batch.load(point)
        mixed, lower_grad = map(torch.zeros_like, point)
        return self._for_each_graph(lambda graph: graph.add_mixed(vector, mixed), mixed, lower_grad), lower_grad, mixed

    def _loss_and_gradients(self, name: str, point: Point, summed: bool, *, precise: bool = False) -> Slope:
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
        """Adds the gradients at the loaded point to `totals`, and returns the loss."""

        def add(loss: Tensor) -> None:
            require_dependence(self.batch.add_gradient(loss, totals) or name == "upper")

        with self.difference.precision_context(like.device) if precise and self.difference else nullcontext():
            return self._for_each_loss(name, self.batch.passes(name, twice=twice, precise=precise), add, like)

    def _for_each_graph(
        self, use: Callable[[Curvature], object], like: Tensor, lower_grad: Tensor | None = None, name: str = "lower"
    ) -> Tensor:
        """Calls `use` on each lower micro-batch's graph, adds ∇_y g to `lower_grad`, and returns the loss."""
        passes = self.batch.passes(name, twice=True, precise=False)
        return self._for_each_loss("lower", passes, lambda loss: use(self.batch.graph(loss, lower_grad)), like)

    @staticmethod
    def _for_each_loss(
        name: str, passes: Iterable[MicroBatch], use: Callable[[Tensor], object], like: Tensor
    ) -> Tensor:
        """Calls `use` on each micro-batch's weighted loss, and returns the sum of those losses."""
        total = like.new_zeros(())
        for micro_batch in passes:
            with micro_batch.forward:
                loss = micro_batch.loss()
            loss = micro_batch.weight * require_scalar(loss, source_name(name)).to(total.dtype)
            if micro_batch.weight:
                total += loss.detach()
            with micro_batch.backward(loss):
                use(loss)
            del loss  # This frees the graph before the next one is built.
        return total


class LowerCurvature(ABC):
    """The products with H = ∇²_yy g and G = ∇²_xy g at one point, whose leading dimensions index independent problems.

    Attributes:
        loss: The lower loss g.
        gradient: Its gradient ∇_y g.
    """

    loss: Tensor
    gradient: Tensor

    def __init__(self, problem: SharedProblem, point: Point) -> None:
        self._problem, self._point = problem, point

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        """Returns the problem's `total`, and sums `loss` and `gradient` over the ranks in the same all-reduce."""
        self.gradient, *sums, self.loss = self._problem.total([self.gradient, *vectors], [*others, self.loss])
        return sums

    def products(self, vectors: Tensor, *, summed: bool = True) -> tuple[Tensor, Tensor]:
        """Returns H·v and G·v for each row v of `vectors`."""
        images = torch.empty_like(vectors)
        return images, self.write_products(vectors, images.unbind(), summed=summed)

    def write_products(self, vectors: Tensor, images: Sequence[Tensor], *, summed: bool = True) -> Tensor:
        """Writes H·v into `images`, and returns G·v."""
        self._problem.products += len(vectors)
        mixed = vectors.new_zeros(len(vectors), *self._point[0].shape)
        self._write(vectors, images, mixed)
        if summed:
            *sums, mixed = self._problem.total(images, [mixed])
            for image, reduced in zip(images, sums, strict=True):
                if reduced is not image:
                    image.copy_(reduced)
        return mixed

    @abstractmethod
    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        """Writes this rank's terms of H·v into `images`, and those of G·v into `mixed`, which holds zeros."""


class _KeptGraph(NamedTuple):
    """A micro-batch's position in its batch, its graph, and the context in which that is differentiated."""

    position: int
    graph: Curvature
    backward: Callable[[Tensor], AbstractContextManager[object]]


class _ExactCurvature(LowerCurvature):
    """Exact products by double backward.

    Only one micro-batch's graph is in memory at a time. Each call begins with the graph that was built last, and builds
    the others again.
    """

    def __init__(self, problem: SharedProblem, point: Point) -> None:
        super().__init__(problem, point)
        problem.evaluations += problem.batch.size("lower")
        self._kept: _KeptGraph | None = None
        self.gradient = torch.zeros_like(point[1])
        self.loss = self._for_other_graphs(id, self.gradient)

    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        def add(graph: Curvature) -> None:
            for row in zip(vectors, images, mixed, strict=True):
                graph.add_products(*row)

        for image in images:
            image.zero_()
        if self._kept is not None:
            with self._kept.backward(self.loss):
                add(self._kept.graph)
        if self._problem.batch.parts("lower") > 1:  # All ranks decide alike, so that they make as many passes.
            self._for_other_graphs(add)

    def _for_other_graphs(self, use: Callable[[Curvature], object], lower_grad: Tensor | None = None) -> Tensor:
        """Does what the problem's `_for_each_graph` does, but skips the graph that is kept, and keeps the last one."""
        batch, skipped = self._problem.batch, self._kept.position if self._kept else None

        def build(position: int, micro_batch: MicroBatch, loss: Tensor) -> None:
            self._kept = _KeptGraph(position, batch.graph(loss, lower_grad), micro_batch.backward)
            use(self._kept.graph)

        batch.load(self._point)
        total = self.gradient.new_zeros(())
        for position, micro_batch in enumerate(batch.passes("lower", twice=True, precise=False)):
            if position != skipped:
                self._kept = None
                building = partial(build, position, micro_batch)
                total += self._problem._for_each_loss("lower", [micro_batch], building, total)
        return total


class _DifferenceCurvature(LowerCurvature):
    """Products by finite differences of the gradients at y + εv.

    Each shifted point is computed from the solver's copy of y, so rounding never makes y itself drift.
    """

    def __init__(self, problem: SharedProblem, point: Point, difference: Difference, name: str = "lower") -> None:
        super().__init__(problem, point)
        self.loss, self._grad_in_x, self.gradient = problem._loss_and_gradients(name, point, summed=False, precise=True)
        self._difference, self._name, space = difference, name, problem.spaces[1]
        # This rank subtracts `gradient` times this weight from its local gradient at y + εv.
        self._centre_weight = 1.0
        if difference.tf32:  # All ranks must take the same step.
            gradient, loss = problem.total([self.gradient.clone()], [self.loss.clone()])
            problem_count = point[1].shape[:-1].numel()  # The loss is the sum over this many problems.
            self._grad_norm = space.norm(gradient)
            self._length = difference.length(space.norm(point[1]), loss / problem_count, self._grad_norm)
        else:
            self._length = difference.length(space.norm(point[1]))

    def total(self, vectors: Sequence[Tensor], others: Sequence[Tensor]) -> list[Tensor]:
        self._centre_weight = 1.0 if self._problem.spaces[1].sharded else 1 / self._problem.workers
        return super().total(vectors, others)

    def _write(self, vectors: Tensor, images: Sequence[Tensor], mixed: Tensor) -> None:
        at_centre, space = ((self._grad_in_x, 1.0), (self.gradient, self._centre_weight)), self._problem.spaces[1]
        for vector, *totals in zip(vectors, mixed, images, strict=True):
            norm, add_gradients = space.norm(vector), partial(self._add_gradients, vector, totals)
            epsilon = self._length / torch.where(norm > 0, norm, 1)
            if self._difference.tf32:
                self._difference._replace(central=False).write(totals, epsilon, add_gradients, at_centre)
                (image,) = self._problem.total([totals[1]], [])
                epsilon = epsilon * self._difference.rescale_factor(epsilon * space.norm(image) / self._grad_norm)
            self._difference.write(totals, epsilon, add_gradients, at_centre)

    def _add_gradients(self, vector: Tensor, totals: Sequence[Tensor], epsilon: Tensor) -> None:
        self._problem.batch.load_shifted(self._point, vector, epsilon)
        self._problem._add_gradient(self._name, totals, vector, precise=True)
