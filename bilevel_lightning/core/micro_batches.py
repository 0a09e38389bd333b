"""The batches of a step as a problem sees them: their names, and the passes over their micro-batches."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

from torch import Tensor

from .derivatives import Curvature
from .vectors import Point


def plain_name(index: int) -> str:
    """Returns the name of the batch for the plain step with this index."""
    return f"plain {index}"


def unrolled_name(index: int) -> str:
    """Returns the name of the batch for the unrolled step with this index."""
    return f"lower {index}"


def source_name(batch_name: str) -> str:
    """Returns "lower", "upper" or "plain", which selects the data and the loss of a batch."""
    return batch_name.split()[0]


class MicroBatch(NamedTuple):
    """One forward and backward pass of a loss over some samples.

    Attributes:
        loss: The user's loss function, with its samples bound.
        weight: The factor on that loss which makes the sum over all micro-batches and ranks the batch mean.
        forward: The context in which the loss is called.
        backward: Takes the weighted loss, and returns the context in which it is differentiated.
    """

    loss: Callable[[], object]
    weight: float = 1.0
    forward: AbstractContextManager[object] = nullcontext()
    backward: Callable[[Tensor], AbstractContextManager[object]] = nullcontext


class SharedBatch(Protocol):
    """This rank's samples of one step, and the variables that the losses read.

    A batch's name is "lower", "upper", `plain_name(i)` or `unrolled_name(i)`. Every pass over it sees the same samples
    and the same random numbers.
    """

    def size(self, name: str) -> int:
        """Returns the number of samples in the batch, on all ranks together."""

    def parts(self, name: str) -> int:
        """Returns the largest number of micro-batches that any rank has."""

    def load(self, point: Point) -> None: ...

    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        """Loads the point (x, y + size·vector)."""

    def passes(self, name: str, *, twice: bool, precise: bool) -> Iterable[MicroBatch]:
        """Returns the batch's micro-batches at the loaded point.

        With `twice` they can be differentiated twice. With `precise` they ignore the run's mixed precision.
        """

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None]) -> bool:
        """Adds the gradients in x and y to the `totals` that are not `None`, and returns whether y got one."""

    def sum_early(self, total: Tensor) -> None:
        """Declares that the next passes' gradient `total` is all-reduced unchanged, which may overlap the last pass."""

    def graph(self, loss: Tensor, lower_grad: Tensor | None) -> Curvature:
        """Returns the graph of ∇_y g, and adds the value of that gradient to `lower_grad`."""
