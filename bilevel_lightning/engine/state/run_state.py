"""All that a run carries from step to step, beside the module's own parameters and buffers.

The factor that keeps small gradients from vanishing in float16.
"""

from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ...core.solvers.base import Solver, SolverState
from ...core.vectors import Point
from ...runtime.compilation import Choice, Compiler
from ..diagnostics import Diagnostics
from ..metrics import Metrics
from .flags import SyncedFlags

_GROWTH_INTERVAL = 2000  # steps


@dataclass
class LossScale:
    """It follows torch's `GradScaler`, but a step that overflows is taken again and not skipped.

    Attributes:
        factor: Multiplies the loss before the backward pass, and divides the gradient after it.
        steady_steps: The steps since the factor last changed.
    """

    factor: float = 2.0**16
    steady_steps: int = 0

    def halve(self) -> bool:
        """Returns false once the factor is 1, where it is not the cause of an overflow."""
        if self.factor <= 1:
            return False
        self.factor, self.steady_steps = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        self.steady_steps += 1
        if self.steady_steps == _GROWTH_INTERVAL:
            self.factor, self.steady_steps = 2 * self.factor, 0


class MicroBatchChoice(NamedTuple):
    """What a run has made of the solver's `micro_batch`. It holds for as long as that `setting` stays.

    Attributes:
        size: The number that stands for "auto".
        halved: Whether the device's memory ran out, so that each micro-batch is taken in two passes.
    """

    setting: int | str | None = None
    size: int | None = None
    halved: bool = False


@dataclass
class RunState:
    """It is changed in place and never replaced, so that callbacks may hold on to it.

    Attributes:
        solver: The solver's own state.
        spent: The share of a budget that a callback keeps, for the schedule to follow.
        last_iterate: Kept here while the random one is in the parameters.
        trainable: The names of the parameters that the solver's state is for.
        first_trainable: Those that were trainable when the run began.
        scratch: A folder for what a long step stores, and what names the run's data. No checkpoint holds it.
        loss_scale: Of a run in float16.
        micro_batch: What was chosen for the memory.
        compiled: The passes that the run compiles, once it has chosen.
        compiler: Runs them. No checkpoint holds it.
    """

    solver: SolverState
    metrics: Metrics = field(default_factory=Metrics)
    ballot: SyncedFlags = field(default_factory=SyncedFlags)
    spent: float = 0.0
    last_iterate: Point | None = None
    trainable: list[str] = field(default_factory=list)
    first_trainable: list[str] = field(default_factory=list)
    scratch: tuple[Path, str] | None = None
    loss_scale: LossScale | None = None
    micro_batch: MicroBatchChoice = field(default_factory=MicroBatchChoice)
    compiled: Choice | None = None
    compiler: Compiler = field(default_factory=Compiler)

    def restart(self, solver: SolverState, trainable: list[str]) -> None:
        """For a new run, even of a trained module."""
        self.solver, self.last_iterate, self.first_trainable = solver, None, trainable
        self.metrics.diagnostics, self.ballot.tally = Diagnostics(), {}
        self.loss_scale, self.micro_batch, self.compiled = None, MicroBatchChoice(), None

    def choice_for(self, solver: Solver) -> MicroBatchChoice:
        return (
            self.micro_batch if self.micro_batch.setting == solver.micro_batch else MicroBatchChoice(solver.micro_batch)
        )

    def counts(self) -> dict[str, float]:
        """The samples, the work and the time so far, under the names that they are logged by."""
        return self.metrics.diagnostics.progress(self.solver)

    def state_dict(self) -> dict[str, Any]:
        return {
            "solver": dict(vars(self.solver)),
            "diagnostics": self.metrics.diagnostics.state_dict(),
            "time": self.ballot.tally.get("time", 0.0),
            "last_iterate": self.last_iterate,
            "trainable": (self.first_trainable, self.trainable),
            "loss_scale": self.loss_scale and astuple(self.loss_scale),
            "micro_batch": tuple(self.micro_batch),
            "compiled": self.compiled,
        }

    def load_state_dict(self, stored: dict[str, Any], kind: type[SolverState]) -> None:
        self.solver, self.last_iterate = kind(**stored["solver"]), stored["last_iterate"]
        self.metrics.diagnostics.load_state_dict(stored["diagnostics"])
        self.ballot.tally = {"time": stored["time"]}
        self.first_trainable, self.trainable = stored["trainable"]
        self.loss_scale = LossScale(*scale) if (scale := stored.get("loss_scale")) else None
        self.micro_batch = MicroBatchChoice(*stored.get("micro_batch", ()))
        self.compiled = stored.get("compiled")
