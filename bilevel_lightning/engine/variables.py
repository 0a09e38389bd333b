"""A module's trainable parameters as the solver's point of flat vectors, either replicated or sharded."""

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
"""The upper parameters, and the lower ones too if they persist across steps."""

Result = TypeVar("Result")


def trainable(*modules: nn.Module) -> list[Tensor]:
    """Returns each parameter that is not frozen, and a tied one only once."""
    return list(dict.fromkeys(p for module in modules for p in module.parameters() if p.requires_grad))


def trainable_names(module: nn.Module) -> list[str]:
    return [name for name, parameter in module.named_parameters() if parameter.requires_grad]


def converter_for(module: nn.Module) -> Callable[[Tensor], Tensor]:
    """Returns the function that moves a sample's tensors to the module's device and working type."""
    return partial(converted, like=working_like(module))


class Variables:
    """Groups of parameters, one for each flat vector of a point. The parameters stay the module's own.

    Args:
        groups: The parameters.
        local: The tensors in which this worker keeps their values, if those are not the parameters themselves.

    Attributes:
        start: A copy of the values that the parameters had at first.
    """

    def __init__(self, groups: Groups, local: Groups | None = None) -> None:
        self.groups, self._local = groups, local or groups
        self.shapes: list[Shapes] = [[tensor.shape for tensor in group] for group in self._local]
        self.spaces = [Space(sum(parameter.numel() for parameter in group)) for group in groups]
        with torch.no_grad():
            self.start: Point = tuple(flatten(group) for group in self._local)
        self._loaded: list[tuple[weakref.ref[Tensor], int] | None] = [_stamp(vector) for vector in self.start]
        self._early_sum: tuple[Tensor | None, Callable[[int], None] | None] = None, None

    def holds(self, point: Point) -> bool:
        """Returns whether the parameters hold these very vectors, unchanged since they were loaded."""
        return all(self._holds(group, vector) for group, vector in enumerate(point))

    def _holds(self, group: int, vector: Tensor) -> bool:
        stamp = self._loaded[group]
        return stamp is not None and stamp[0]() is vector and stamp[1] == _stamp(vector)[1]

    @torch.no_grad()
    def load(self, point: Point) -> None:
        """Writes `point` into the parameters, which invalidates any autograd graph that was built on them."""
        for group, vector in enumerate(point):
            if not self._holds(group, vector):
                self._write(group, vector)
                self._after_write(group)

    @torch.no_grad()
    def restore(self) -> None:
        """Puts the first values back, after a failure."""
        for group, vector in enumerate(self.start):
            self._write(group, vector)

    def _write(self, group: int, vector: Tensor) -> None:
        self._loaded[group] = None
        torch._foreach_copy_(list(self._local[group]), unflatten(vector, self.shapes[group]))
        self._loaded[group] = _stamp(vector)

    def _after_write(self, group: int) -> None:
        """Lets a subclass update further copies of a group that has just been written."""

    @torch.no_grad()
    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        """Loads `point` with size·vector added to its last group."""
        self.load(point[:-1])
        self._loaded[-1], shapes, size = None, self.shapes[-1], size.reshape(())
        for parameter, value, shift in zip(
            self._local[-1], unflatten(point[-1], shapes), unflatten(vector, shapes), strict=True
        ):
            torch.addcmul(value, shift, size, out=parameter)
        self._after_write(len(point) - 1)

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None], *, last: bool = True) -> bool:
        """Adds each group's gradient to its flat total, if it has one. Returns whether the loss reached the last group.

        The totals are complete only after the `last` of a batch's passes.
        """
        if not loss.requires_grad:
            return False
        leaves, views = self._targets(totals)
        first = len(leaves) - len(self.groups[-1])
        total, written = self._early_sum if last else (None, None)
        if last:
            self._early_sum = None, None

        def on_written(index: int) -> None:
            if written and index >= first:
                written(index - first)

        reached = add_gradients([loss], leaves, views, written=on_written if written and total is totals[-1] else None)
        return max(reached, default=-1) >= first

    def sum_early(self, total: Tensor, reduce: StepReduce) -> None:
        """Lets the all-reduce of the last group's `total` overlap with the last backward pass."""
        written = reduce.begin(total, [parameter.numel() for parameter in self.groups[-1]])
        self._early_sum = (total, written) if written else (None, None)

    def _targets(self, totals: Sequence[Tensor | None]) -> tuple[list[Tensor], list[Tensor]]:
        """Returns the parameters that have a total, and the view of that total for each."""
        leaves: list[Tensor] = []
        views: list[Tensor] = []
        for group, shapes, total in zip(self.groups, self.shapes, totals, strict=True):
            if total is not None:
                leaves += group
                views += unflatten(total, shapes)
        return leaves, views


def _stamp(vector: Tensor) -> tuple[weakref.ref[Tensor], int]:
    """Returns what identifies a vector's present values without keeping its memory alive."""
    return weakref.ref(vector), 0 if vector.is_inference() else vector._version


class ShardedVariables(Variables):
    """Variables whose last vector is this worker's local shards of the parameters, one after another.

    Loading a point and taking a gradient are collective calls here, and `restore` is not.
    """

    def __init__(self, groups: Groups, shards: Shards) -> None:
        self._shards, mesh = shards, shards.mesh
        with torch.no_grad():
            local_shards = [
                p.to_local() if isinstance(p, DTensor) else piece_of(p.reshape(-1), mesh) for p in groups[-1]
            ]
            self._replicated = {
                p: local_shard
                for p, local_shard in zip(groups[-1], local_shards, strict=True)
                if not isinstance(p, DTensor)
            }
            self._initial = [parameter.clone() for parameter in self._replicated]
        super().__init__(groups, [*groups[:-1], local_shards])
        self.spaces[-1] = ShardLayout(groups[-1], mesh).space

    def _after_write(self, group: int) -> None:
        if self._replicated and group == len(self.groups) - 1:
            parts = [parameter.new_zeros(parameter.numel()) for parameter in self._replicated]
            for part, local_shard in zip(parts, self._replicated.values(), strict=True):
                self._local_part(part).copy_(local_shard)
            for parameter, values in zip(self._replicated, sum_over_shards(parts, self._shards.mesh), strict=True):
                parameter.copy_(values.view_as(parameter))

    def _local_part(self, flat: Tensor) -> Tensor:
        local_rows = rows(len(flat), self._shards.mesh)
        return flat[local_rows.start : local_rows.stop]

    @torch.no_grad()
    def restore(self) -> None:
        super().restore()
        self._shards.drop_gradient()
        for parameter, first in zip(self._replicated, self._initial, strict=True):
            parameter.copy_(first)

    def sum_early(self, total: Tensor, reduce: StepReduce) -> None:
        """Does nothing, since FSDP's backward pass already reduces the gradient."""

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None], *, last: bool = True) -> bool:
        """Adds the gradients as the base class does, except that the last total gets the sum over the workers."""
        targets = dict(zip(*self._targets(totals), strict=True))
        parts = {parameter: torch.zeros_like(parameter) for parameter in self._replicated}
        leaves = [parameter for group in self.groups for parameter in group]
        # FSDP gives zeros for weights that a loss does not use, so only the graph can tell.
        upper = {parameter for group in self.groups[:-1] for parameter in group}
        reached = bool(leaves_of(nodes(loss.grad_fn)) - upper)
        deferred: list[tuple[int, Tensor]] = []

        def add(index: int, gradient: Tensor) -> None:
            if (total := parts.get(leaves[index], targets.get(leaves[index]))) is not None:
                total.add_(gradient.to_local() if isinstance(gradient, DTensor) else gradient)

        # On a GPU, FSDP delivers gradients on its own stream, while those of gathered weights come on the main one.
        two_streams = is_accelerator(loss.device) and self._shards.gathered
        self._shards.expect_backward(last=last)
        with collecting(leaves, (lambda *pair: deferred.append(pair)) if two_streams else add):
            if loss.requires_grad:
                loss.backward()  # `autograd.grad` does not reach sharded parameters.
        for index, gradient in deferred:
            add(index, gradient)
        for parameter, total in zip(parts, all_sum(list(parts.values()), dist.get_world_size()), strict=True):
            targets[parameter].add_(self._local_part(total.reshape(-1)))
        return reached


@dataclass(frozen=True)
class Placement:
    """One worker's device, rank and shards. Several workers reduce over torch's default process group."""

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
        """Wraps `call` so that it can read the network's weights even when they are sharded."""
        return call if self.shards is None else partial(self.shards.run, call)
