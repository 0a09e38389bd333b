"""What the engine needs to know of a kind of problem."""

from typing import NamedTuple, Protocol

from torch import Tensor, nn

from ..core.problems import Problem
from ..core.unrolling.state_store import StateStore
from ..data.batches import StepBatch
from ..parallel.collectives import StepReduce
from ..runtime.forward import ModuleTraits
from .buffers import BufferTracker
from .variables import Groups, Variables


class Workspace(NamedTuple):
    """What the engine lends an objective for one step.

    Attributes:
        number: Of the step, from 0.
        loss_scale: It is 1, except in float16.
        halved: Whether each pass is to take half as many samples, since the memory ran out.
    """

    number: int
    variables: Variables
    ledger: BufferTracker
    reduce: StepReduce
    survey: ModuleTraits
    shelf: StateStore
    loss_scale: float = 1.0
    halved: bool = False


class Objective(Protocol):
    """How a batch becomes a problem. There is one for each kind of module.

    Attributes:
        layers: Holds every parameter and buffer that the losses read, under the names that checkpoints use.
        groups: The upper parameters, and the lower ones where they live across steps.
        buffer_accounts: As in `BufferTracker`.
    """

    layers: nn.Module
    groups: Groups
    buffer_accounts: int

    def problem(self, batch: StepBatch, workspace: Workspace) -> Problem: ...

    def may_halve(self, batch: StepBatch) -> bool:
        """Whether this worker alone can take the batch in passes of half the size, with the same result."""

    def evaluate(self, batch: StepBatch, part: str) -> None:
        """Adds this worker's share of the "val" or "test" `part` to the metrics' sums."""

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        """What those sums come to over all workers."""
