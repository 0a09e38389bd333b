"""The interface between the engine and a kind of problem."""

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
    """What the engine provides to an objective for one step.

    Attributes:
        number: The number of the step, from 0.
        variables: The trainable parameters as the solver's point.
        buffer_tracker: The tracker of the changes that passes make to the buffers.
        reduce: The step's all-reduce.
        traits: The properties of the layers that decide how a forward pass is run.
        state_store: Where a long step keeps its intermediate states.
        loss_scale: The factor on the losses, which is 1 except in float16.
        halved: Whether each pass is to take half as many samples, since the memory ran out.
    """

    number: int
    variables: Variables
    buffer_tracker: BufferTracker
    reduce: StepReduce
    traits: ModuleTraits
    state_store: StateStore
    loss_scale: float = 1.0
    halved: bool = False


class Objective(Protocol):
    """Turns a batch into a problem for the solver. Each kind of module has one.

    Attributes:
        layers: Holds every parameter and buffer that the losses read, under the names that checkpoints use.
        groups: The upper parameters, and the lower ones too if they persist across steps.
        buffer_accumulators: The number of separate sums that the `BufferTracker` keeps.
    """

    layers: nn.Module
    groups: Groups
    buffer_accounts: int

    def problem(self, batch: StepBatch, workspace: Workspace) -> Problem:
        """Returns the problem on which the solver takes this step."""

    def may_halve(self, batch: StepBatch) -> bool:
        """Returns whether this worker alone can take the batch in passes of half the size, with the same result."""

    def evaluate(self, batch: StepBatch, part: str) -> None:
        """Adds this worker's samples of the "val" or "test" `part` to the metrics' sums."""

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        """Returns the scores that follow from the `totals` of those sums over all workers."""
