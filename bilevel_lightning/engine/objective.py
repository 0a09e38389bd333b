"""What the engine needs to know of a kind of problem."""

from typing import NamedTuple, Protocol

from torch import Tensor, nn

from ..core.problems import Problem
from ..core.shelf import Shelf
from ..data.shares import Step
from ..parallel.collectives import StepReduce
from ..runtime.survey import Survey
from .buffers import BufferLedger
from .variables import Groups, Variables


class Workspace(NamedTuple):
    """What the engine lends an objective for the step of this `number`, from 0. The `loss_scale` is 1 but in float16."""

    number: int
    variables: Variables
    ledger: BufferLedger
    reduce: StepReduce
    survey: Survey
    shelf: Shelf
    loss_scale: float = 1.0


class Objective(Protocol):
    """How a batch becomes a problem. There is one for each kind of module.

    Attributes:
        layers: Holds every parameter and buffer that the losses read, under the names that checkpoints use.
        groups: The upper parameters, and the lower ones where they live across steps.
        buffer_accounts: As in `BufferLedger`.
    """

    layers: nn.Module
    groups: Groups
    buffer_accounts: int

    def problem(self, batch: Step, workspace: Workspace) -> Problem: ...

    def evaluate(self, batch: Step, part: str) -> None:
        """Adds this worker's share of the "val" or "test" `part` to the metrics' sums."""

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        """What those sums come to over all workers."""
