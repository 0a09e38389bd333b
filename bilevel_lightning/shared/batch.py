"""A step's samples and the user's losses, as the core's `SharedBatch`.

A shared problem's losses, and how much each micro-batch of theirs weighs.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import Curvature, leaves_of, nodes
from ..core.errors import BilevelError
from ..core.problems import MicroBatch, source_name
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


class SharedLosses(NamedTuple):
    """
    Attributes:
        losses: The "lower", the "upper" and the "plain" one. Each maps a batch to its mean.
        terms: For those that average something other than samples, what counts that in a batch.
        metrics: Further means of an evaluation's batch.
        rows: Weights on the lower data's rows, while those are scored.
    """

    losses: Mapping[str, Callable[[Any], Tensor]]
    terms: Mapping[str, Callable[[Any], float | Tensor | None]] = {}
    metrics: Callable[[Any], Mapping[str, Tensor]] = lambda batch: {}
    rows: RowWeights | None = None

    def count_terms(self, share: RankBatch, kind: str) -> list[float]:
        """For each of this worker's micro-batches."""
        counts: list[float] = list(share.sizes)
        if kind not in self.terms:
            return counts
        for index, size in enumerate(share.sizes):
            if size and (given := self.terms[kind](share.batch(index))) is not None:
                number = torch.as_tensor(given)
                counts[index] = float(number) if number.numel() == 1 else math.nan
                if not 0 <= counts[index] < math.inf:
                    raise BilevelError(
                        f"`{kind}_terms` gave {given!r}. Return one count for the whole batch, 0 or more."
                    )
        return counts

    def weigh(self, step: StepBatch, reduce: StepReduce, like: Tensor) -> None:
        """Sets the weights of the step's micro-batches. It takes one small all-reduce, if any loss counts terms."""
        shares = {name: share for name, share in step.shares.items() if source_name(name) in self.terms}
        if not shares:
            return
        counts = [self.count_terms(share, source_name(name)) for name, share in shares.items()]
        (totals,) = reduce([like.new_tensor([sum(local) for local in counts])])
        for share, local, total in zip(shares.values(), counts, totals.tolist(), strict=True):
            share.weights = [count / (total or 1) for count in local]


Compiling = Callable[[str], AbstractContextManager[object]]


class Batch:
    def __init__(
        self,
        step: StepBatch,
        losses: SharedLosses,
        context: PassContext,
        workspace: Workspace,
        placement: Placement,
        notes: LossLogger,
        compiling: Compiling,
    ) -> None:
        self._compiling = compiling
        self._buffers: dict[str, list[Tensor]] = {}  # as each unrolled step has met them
        self._step, self._losses, self._context, self._placement, self._notes = step, losses, context, placement, notes
        number, self._variables, self._ledger, self._reduce, *_ = workspace
        self._in_last_pass = False  # of any worker, so that no other call comes between those of its backward pass
        self._recorded: set[str] = set()
        self._used: dict[str, set[Tensor]] | None = {} if number == 0 else None  # by each loss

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
        placement = self._placement
        if twice and placement.sharded:
            raise BilevelError(
                "Exact products need a second derivative, which a sharded network does not have. "
                'Give the solver `projection=bl.Projection(products="difference")`.'
            )
        context = replace(self._context, twice=twice, mixed=None if precise else self._context.mixed)
        loss, counts = self._losses.losses[source_name(name)], self._starts_record(name)
        for index, (samples, weight) in enumerate(self._step.shares[name]):
            if weight or placement.sharded:  # otherwise its mean would be 0/0
                seed, recorded = derive_seed(self._step.seed, name, placement.rank, index), weight if counts else 0.0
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

    def _starts_record(self, name: str) -> bool:
        """Whether this is the one pass over a batch that moves the buffers, and whose notes count."""
        start, further = self._variables.start, name != source_name(name)
        if further and name not in self._recorded:  # another step of y, which advances the buffers again
            self._ledger.commit()
            if source_name(name) == "lower":
                self._buffers[name] = self._ledger.snapshot()
        current = start[:1] if name == "upper" else start  # a rule may step y before it asks for f
        if name in self._recorded or not (further or self._variables.holds(current)):
            return False
        self._recorded.add(name)
        self._ledger.attach_to_all_reduce(self._reduce)
        return True

    @contextmanager
    def _forward(self, context: PassContext, seed: int, weight: float, name: str) -> Iterator[None]:
        scratch = partial(self._ledger.scratch, start=self._buffers.get(name))
        compiling = nullcontext() if context.twice else self._compiling(source_name(name))
        with (
            context.forward(seed, scratch(weight, int(name == "upper")), scratch),
            self._notes.recording(weight),
            compiling,
        ):
            yield

    def _backward(self, name: str | None, loss: Tensor) -> AbstractContextManager[None]:
        if self._used is not None and name is not None:
            self._used.setdefault(name, set()).update(leaves_of(nodes(loss.grad_fn)))
        return self._ledger.scratch()  # other libraries' checkpoints run layers again in there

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
