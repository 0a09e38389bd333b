"""A module's trainable parameters as the solver's flat point.

A point whose last vector is this worker's pieces of the parameters, one after another.

Where a step's variables live: whole on every worker, or in shards.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from ..core.derivatives import add_gradients, collecting, leaves_of, nodes
from ..core.devices import CPU, is_accelerator
from ..core.vectors import Point, Shapes, Space, flatten, unflatten
from ..data.batches import converted
from ..parallel.collectives import StepReduce, all_sum
from ..parallel.sharding.local_shards import ShardLayout, piece_of, rows, sum_over_shards
from ..parallel.sharding.network import Shards
from ..runtime.precision import working_like

Groups = Sequence[Sequence[Tensor]]
"""The upper parameters, and the lower ones where they live across steps."""


def trainable(*modules: nn.Module) -> list[Tensor]:
    """Each parameter that is not frozen, once, however many places it is tied to."""
    return list(dict.fromkeys(p for module in modules for p in module.parameters() if p.requires_grad))


def trainable_names(module: nn.Module) -> list[str]:
    return [name for name, parameter in module.named_parameters() if parameter.requires_grad]


def converter_for(module: nn.Module) -> Callable[[Tensor], Tensor]:
    """What takes a sample's tensors to the parameters' device and to the working type."""
    return partial(converted, like=working_like(module))


class Variables:
    """Groups of parameters, one for each vector of a point. The parameters stay the module's own.

    Attributes:
        start: A copy of the values that they had at first.
    """

    def __init__(self, groups: Groups, held: Groups | None = None) -> None:
        self.groups, self._held = groups, held or groups  # where this worker keeps each parameter's values
        self.shapes: list[Shapes] = [[tensor.shape for tensor in group] for group in self._held]
        self.spaces = [Space(sum(parameter.numel() for parameter in group)) for group in groups]
        with torch.no_grad():
            self.start: Point = tuple(flatten(group) for group in self._held)
        self._loaded: list[tuple[weakref.ref[Tensor], int] | None] = [_mark(vector) for vector in self.start]
        self._summing: tuple[Tensor | None, Callable[[int], None] | None] = None, None

    def holds(self, point: Point) -> bool:
        return all(self._holds(group, vector) for group, vector in enumerate(point))

    def _holds(self, group: int, vector: Tensor) -> bool:
        mark = self._loaded[group]
        return mark is not None and mark[0]() is vector and mark[1] == _mark(vector)[1]

    @torch.no_grad()
    def load(self, point: Point) -> None:
        """Writes `point` into the parameters, which ends the life of any graph built on them."""
        for group, vector in enumerate(point):
            if not self._holds(group, vector):
                self._write(group, vector)
                self._written(group)

    @torch.no_grad()
    def restore(self) -> None:
        """Puts the first values back, after a failure."""
        for group, vector in enumerate(self.start):
            self._write(group, vector)

    def _write(self, group: int, vector: Tensor) -> None:
        self._loaded[group] = None
        torch._foreach_copy_(list(self._held[group]), unflatten(vector, self.shapes[group]))
        self._loaded[group] = _mark(vector)

    def _written(self, group: int) -> None:
        """For parameters that are held elsewhere too."""

    @torch.no_grad()
    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        """Loads `point` with size·vector added to its last group."""
        self.load(point[:-1])
        self._loaded[-1], shapes, size = None, self.shapes[-1], size.reshape(())
        for parameter, value, shift in zip(
            self._held[-1], unflatten(point[-1], shapes), unflatten(vector, shapes), strict=True
        ):
            torch.addcmul(value, shift, size, out=parameter)
        self._written(len(point) - 1)

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None], *, last: bool = True) -> bool:
        """Adds the gradient in each group to its flat total, if any, and tells whether it reached the last group.

        The totals are complete only after the `last` of a batch's passes.
        """
        if not loss.requires_grad:
            return False
        leaves, pieces = self._targets(totals)
        first = len(leaves) - len(self.groups[-1])
        total, written = self._summing if last else (None, None)
        if last:
            self._summing = None, None

        def tell(index: int) -> None:
            if written and index >= first:
                written(index - first)

        reached = add_gradients([loss], leaves, pieces, written=tell if written and total is totals[-1] else None)
        return max(reached, default=-1) >= first

    def sum_early(self, total: Tensor, reduce: StepReduce) -> None:
        """Lets the sum of the last group's `total` over the workers begin during the last pass."""
        written = reduce.begin(total, [parameter.numel() for parameter in self.groups[-1]])
        self._summing = (total, written) if written else (None, None)

    def _targets(self, totals: Sequence[Tensor | None]) -> tuple[list[Tensor], list[Tensor]]:
        leaves: list[Tensor] = []
        pieces: list[Tensor] = []
        for group, shapes, total in zip(self.groups, self.shapes, totals, strict=True):
            if total is not None:
                leaves += group
                pieces += unflatten(total, shapes)
        return leaves, pieces


def _mark(vector: Tensor) -> tuple[weakref.ref[Tensor], int]:
    """Names a vector's present values without keeping its memory."""
    return weakref.ref(vector), 0 if vector.is_inference() else vector._version


class ShardedVariables(Variables):
    """Loading a point and taking a gradient are collective calls here. `restore` is not."""

    def __init__(self, groups: Groups, shards: Shards) -> None:
        self._shards, mesh = shards, shards.mesh
        with torch.no_grad():
            pieces = [p.to_local() if isinstance(p, DTensor) else piece_of(p.reshape(-1), mesh) for p in groups[-1]]
            self._whole = {p: piece for p, piece in zip(groups[-1], pieces, strict=True) if not isinstance(p, DTensor)}
            self._first = [parameter.clone() for parameter in self._whole]
        super().__init__(groups, [*groups[:-1], pieces])
        self.spaces[-1] = ShardLayout(groups[-1], mesh).space

    def _written(self, group: int) -> None:
        if self._whole and group == len(self.groups) - 1:
            parts = [parameter.new_zeros(parameter.numel()) for parameter in self._whole]
            for part, piece in zip(parts, self._whole.values(), strict=True):
                self._local_part(part).copy_(piece)
            for parameter, values in zip(self._whole, sum_over_shards(parts, self._shards.mesh), strict=True):
                parameter.copy_(values.view_as(parameter))

    def _local_part(self, flat: Tensor) -> Tensor:
        mine = rows(len(flat), self._shards.mesh)
        return flat[mine.start : mine.stop]

    @torch.no_grad()
    def restore(self) -> None:
        super().restore()
        self._shards.drop_gradient()
        for parameter, first in zip(self._whole, self._first, strict=True):
            parameter.copy_(first)

    def sum_early(self, total: Tensor, reduce: StepReduce) -> None:
        """FSDP's backward pass sums it anyway."""

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None], *, last: bool = True) -> bool:
        """The last total gets the sum over the workers."""
        targets = dict(zip(*self._targets(totals), strict=True))
        parts = {parameter: torch.zeros_like(parameter) for parameter in self._whole}
        leaves = [parameter for group in self.groups for parameter in group]
        # FSDP gives zeros for weights that a loss does not use, so only the graph can tell.
        upper = {parameter for group in self.groups[:-1] for parameter in group}
        reached = bool(leaves_of(nodes(loss.grad_fn)) - upper)
        late: list[tuple[int, Tensor]] = []

        def add(index: int, found: Tensor) -> None:
            if (total := parts.get(leaves[index], targets.get(leaves[index]))) is not None:
                total.add_(found.to_local() if isinstance(found, DTensor) else found)

        # On a GPU, FSDP hands gradients over on a stream of its own, and gathered weights' come on the main one.
        two_streams = is_accelerator(loss.device) and self._shards.gathered
        self._shards.expect_backward(last=last)
        with collecting(leaves, (lambda *found: late.append(found)) if two_streams else add):
            if loss.requires_grad:
                loss.backward()  # `autograd.grad` does not reach sharded parameters
        for found in late:
            add(*found)
        for parameter, total in zip(parts, all_sum(list(parts.values()), dist.get_world_size()), strict=True):
            targets[parameter].add_(self._local_part(total.reshape(-1)))
        return reached


Result = TypeVar("Result")


@dataclass(frozen=True)
class Placement:
    """One worker's place. Several workers sum over torch's default process group."""

    device: torch.device = CPU
    rank: int = 0
    workers: int = 1
    shards: Shards | None = None

    @property
    def sharded(self) -> bool:
        return self.shards is not None

    def variables(self, groups: Groups) -> Variables:
        return Variables(groups) if self.shards is None else ShardedVariables(groups, self.shards)

    def with_weights(self, call: Callable[[], Result]) -> Callable[[], Result]:
        """`call`, made able to read the network's weights wherever they are held."""
        return call if self.shards is None else partial(self.shards.run, call)
