"""A module's trainable parameters as the solver's flat point."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from ..core.derivatives import add_gradients
from ..core.vectors import Point, Shapes, Space, flatten, unflatten
from ..data.batches import converted
from ..parallel.collectives import StepReduce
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
