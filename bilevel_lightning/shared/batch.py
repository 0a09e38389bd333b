"""A step's samples and the user's losses, in the form that the solvers' `SharedBatch` asks for."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import Curvature, leaves_of, nodes
from ..core.errors import BilevelError
from ..core.micro_batches import MicroBatch, source_name
from ..core.seeds import derive_seed
from ..core.vectors import Point
from ..data.batches import RankBatch, StepBatch
from ..engine.metrics import LossLogger
from ..engine.objective import Workspace
from ..engine.variables import Placement
from ..parallel.collectives import StepReduce
from ..runtime.forward import PassContext
from ..runtime.logging import warn
from .row_weights import RowWeights

CompileContext = Callable[[str], AbstractContextManager[object]]
"""Gives the context in which a pass may be compiled, from the name of its loss."""


class SharedLosses(NamedTuple):
    """The user's losses of a shared problem, and the weight that each micro-batch has in them.

    Attributes:
        losses: The "lower", the "upper" and the "plain" loss. Each maps a batch to its mean.
        terms: For each loss that averages something other than samples, the function that counts its terms in a batch.
        metrics: Maps an evaluation batch to further means.
        rows: The weights on the rows of the lower data, while those are scored.
        untrained: Gives the names of the module's trainable parameters that are neither upper nor lower variables.
    """

    losses: Mapping[str, Callable[[Any], Tensor]]
    terms: Mapping[str, Callable[[Any], float | Tensor | None]] = {}
    metrics: Callable[[Any], Mapping[str, Tensor]] = lambda batch: {}
    rows: RowWeights | None = None
    untrained: Callable[[], Mapping[Tensor, str]] = dict

    def count_terms(self, rank_batch: RankBatch, kind: str) -> list[float]:
        """Returns the number of terms that the loss averages in each of this worker's micro-batches."""
        counts: list[float] = list(rank_batch.sizes)
        if kind not in self.terms:
            return counts
        for index, size in enumerate(rank_batch.sizes):
            if size and (given := self.terms[kind](rank_batch.batch(index))) is not None:
                number = torch.as_tensor(given)
                counts[index] = float(number) if number.numel() == 1 else math.nan
                if not 0 <= counts[index] < math.inf:
                    raise BilevelError(
                        f"`{kind}_terms` gave {given!r}. Return one count for the whole batch, 0 or more."
                    )
        return counts

    def set_weights(self, step: StepBatch, reduce: StepReduce, like: Tensor) -> None:
        """Sets the weights of the step's micro-batches. It takes one small all-reduce, if any loss counts terms."""
        rank_batches = {name: rank_batch for name, rank_batch in step.shares.items() if source_name(name) in self.terms}
        if not rank_batches:
            return
        counts = [self.count_terms(rank_batch, source_name(name)) for name, rank_batch in rank_batches.items()]
        (totals,) = reduce([like.new_tensor([sum(local) for local in counts])])
        for rank_batch, local, total in zip(rank_batches.values(), counts, totals.tolist(), strict=True):
            rank_batch.weights = [count / (total or 1) for count in local]


class SharedStepBatch:
    """The `SharedBatch` of one step. It runs the user's losses on micro-batches, and tracks buffers and logging."""

    def __init__(
        self,
        step: StepBatch,
        losses: SharedLosses,
        context: PassContext,
        workspace: Workspace,
        placement: Placement,
        loss_logger: LossLogger,
        compiling: CompileContext,
    ) -> None:
        self._compiling = compiling
        self._buffers: dict[str, list[Tensor]] = {}  # The buffers at the start of each unrolled step.
        self._step, self._losses, self._context, self._placement, self._loss_logger = (
            step,
            losses,
            context,
            placement,
            loss_logger,
        )
        number, self._variables, self._buffer_tracker, self._reduce, *_ = workspace
        # This means the last pass of any worker, so that no other collective comes between those of its backward pass.
        self._in_last_pass = False
        self._recorded: set[str] = set()
        # The first step collects the parameters that each loss depends on.
        self._used: dict[str, set[Tensor]] | None = {} if number == 0 else None
        self._untrained = losses.untrained() if number == 0 else {}

    def size(self, name: str) -> int:
        return self._step.shares[name].total

    def parts(self, name: str) -> int:
        return self._step.shares[name].most_parts

    def load(self, point: Point) -> None:
        self._variables.load(point)

    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        self._variables.load_shifted(point, vector, size)

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None]) -> bool:
        return self._variables.add_gradient(loss, totals, last=self._in_last_pass)

    def sum_early(self, total: Tensor) -> None:
        self._variables.sum_early(total, self._reduce)

    def graph(self, loss: Tensor, lower_grad: Tensor | None) -> Curvature:
        upper, lower = self._variables.groups
        return Curvature(loss, upper, lower, lower_grad)

    def passes(self, name: str, *, twice: bool, precise: bool) -> Iterator[MicroBatch]:
        """Yields this worker's micro-batches of the batch `name`, each with its loss, its weight and its contexts."""
        placement = self._placement
        if twice and placement.sharded:
            raise BilevelError(
                "Exact products need a second derivative, which a sharded network does not have. "
                'Give the solver `projection=bl.Projection(products="difference")`.'
            )
        context = replace(self._context, twice=twice, mixed=None if precise else self._context.mixed)
        loss, is_recorded = self._losses.losses[source_name(name)], self._begin_recording(name)
        for index, (samples, weight) in enumerate(self._step.shares[name]):
            if weight or placement.sharded:  # The mean of a micro-batch without terms would be 0/0.
                seed, recorded = (
                    derive_seed(self._step.seed, name, placement.rank, index),
                    weight if is_recorded else 0.0,
                )
                call, self._in_last_pass = partial(loss, samples), index + 1 == self.parts(name)
                if self._losses.rows is not None and source_name(name) == "lower":
                    call = partial(self._losses.rows.weighted, call, self._step.shares[name].parts[index])
                yield MicroBatch(
                    placement.with_weights(call),
                    weight,
                    self._forward(context, seed, recorded, name),
                    partial(self._backward, source_name(name) if recorded else None),
                )
        if self._used is not None and self._used.keys() >= {"upper", "lower"}:
            self._require_a_hypergradient(self._used["upper"], self._used["lower"])
            self._used = None

    def _begin_recording(self, name: str) -> bool:
        """Returns whether this is the one pass over a batch that advances the buffers and whose logging counts."""
        start, is_further_step = self._variables.start, name != source_name(name)
        if is_further_step and name not in self._recorded:  # Each further step of y advances the buffers again.
            self._buffer_tracker.commit()
            if source_name(name) == "lower":
                self._buffers[name] = self._buffer_tracker.snapshot()
        current = start[:1] if name == "upper" else start  # A rule may step y before it asks for f.
        if name in self._recorded or not (is_further_step or self._variables.holds(current)):
            return False
        self._recorded.add(name)
        self._buffer_tracker.attach_to_all_reduce(self._reduce)
        return True

    @contextmanager
    def _forward(self, context: PassContext, seed: int, weight: float, name: str) -> Iterator[None]:
        scratch = partial(self._buffer_tracker.scratch, start=self._buffers.get(name))
        compiling = nullcontext() if context.twice else self._compiling(source_name(name))
        with (
            context.forward(seed, scratch(weight, int(name == "upper")), scratch),
            self._loss_logger.recording(weight),
            compiling,
        ):
            yield

    def _backward(self, name: str | None, loss: Tensor) -> AbstractContextManager[None]:
        if self._used is not None and name is not None:
            self._used.setdefault(name, set()).update(leaves_of(nodes(loss.grad_fn)))
        if self._untrained and name is not None:
            self._refuse_untrained(name, leaves_of(nodes(loss.grad_fn)))
        return self._buffer_tracker.scratch()  # Other libraries' activation checkpoints run layers again here.

    def _refuse_untrained(self, kind: str, used: set[Tensor]) -> None:
        if names := [name for parameter, name in self._untrained.items() if parameter in used]:
            raise BilevelError(
                f"The {kind} loss uses {textwrap.shorten(', '.join(names), 200)}, which would never be trained: only "
                "the parameters of `upper` and `lower` are. Put them in one of those modules, or freeze them with "
                "`requires_grad_(False)`."
            )

    def _require_a_hypergradient(self, upper: set[Tensor], lower: set[Tensor]) -> None:
        if not upper:
            raise BilevelError(
                "The upper loss depends on no variable, so the hypergradient is 0. Compute it from `self.lower`, "
                "without `detach()`, `item()` or `torch.no_grad()`."
            )
        if (upper | lower).isdisjoint(self._variables.groups[0]):
            warn(
                "Neither loss of the first step depends on the upper variables, so their gradient is 0. Compute one "
                "from `self.upper`, without `detach()`, `item()` or a copy by `torch.tensor`."
            )
