"""Everything that a run carries from step to step, apart from the module's parameters and buffers."""

from collections.abc import Callable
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
    """The factor that keeps small gradients from underflowing in float16.

    It follows torch's `GradScaler`, except that a step that overflows is repeated and not skipped.

    Attributes:
        factor: Multiplies the loss before the backward pass, and divides the gradient after it.
        steady_steps: The steps since the factor last changed.
    """

    factor: float = 2.0**16
    steady_steps: int = 0

    def halve(self) -> bool:
        """Halves the factor, or returns false if it is 1 already and so cannot be the cause of an overflow."""
        if self.factor <= 1:
            return False
        self.factor, self.steady_steps = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        """Counts a step without overflow, and doubles the factor after many of them in a row."""
        self.steady_steps += 1
        if self.steady_steps == _GROWTH_INTERVAL:
            self.factor, self.steady_steps = 2 * self.factor, 0


class MicroBatchChoice(NamedTuple):
    """How a run has resolved the solver's `micro_batch`.

    Attributes:
        setting: The solver's `micro_batch`. The choice is dropped when that changes.
        size: The number that was measured for "auto".
        halved: Whether the device's memory ran out, so that each micro-batch is taken in two passes.
    """

    setting: int | str | None = None
    size: int | None = None
    halved: bool = False


@dataclass
class RunState:
    """The state of a run. It is changed in place and never replaced, so callbacks may keep a reference to it.

    Attributes:
        solver: The solver's own state.
        metrics: The diagnostics, the results and what the losses have logged.
        flags: The numbers that are summed over the workers in each step.
        spent: The spent fraction of a budget that a callback keeps, which the schedule then follows.
        last_iterate: The last iterate, while the random one is in the parameters.
        trainable: The names of the parameters that the solver's state belongs to.
        first_trainable: The names of the parameters that were trainable when the run began.
        scratch: The folder for a long step's intermediate states, and a function that identifies the run's network and
            data. It is not saved in checkpoints.
        loss_scale: The loss scale of a run in float16.
        micro_batch: The micro-batch that was chosen to fit the memory.
        compiled: The passes that the run compiles, once it has chosen them.
        compiler: Runs the compiled passes. It is not saved in checkpoints.
    """

    solver: SolverState
    metrics: Metrics = field(default_factory=Metrics)
    flags: SyncedFlags = field(default_factory=SyncedFlags)
    spent: float = 0.0
    last_iterate: Point | None = None
    trainable: list[str] = field(default_factory=list)
    first_trainable: list[str] = field(default_factory=list)
    scratch: tuple[Path, Callable[[], str]] | None = None
    loss_scale: LossScale | None = None
    micro_batch: MicroBatchChoice = field(default_factory=MicroBatchChoice)
    compiled: Choice | None = None
    compiler: Compiler = field(default_factory=Compiler)

    def restart(self, solver: SolverState, trainable: list[str]) -> None:
        """Resets the state for a new run, which may be one of a module that has been trained before."""
        self.solver, self.last_iterate, self.first_trainable = solver, None, trainable
        self.metrics.diagnostics, self.flags.reduced = Diagnostics(), {}
        self.loss_scale, self.micro_batch, self.compiled = None, MicroBatchChoice(), None

    def choice_for(self, solver: Solver) -> MicroBatchChoice:
        """Returns the micro-batch that was chosen, or an empty choice if the solver's setting has changed since."""
        return (
            self.micro_batch if self.micro_batch.setting == solver.micro_batch else MicroBatchChoice(solver.micro_batch)
        )

    def counts(self) -> dict[str, float]:
        """Returns the samples, the work and the time so far, under the names by which they are logged."""
        return self.metrics.diagnostics.progress(self.solver)

    def state_dict(self) -> dict[str, Any]:
        return {
            "solver": dict(vars(self.solver)),
            "diagnostics": self.metrics.diagnostics.state_dict(),
            "time": self.flags.reduced.get("time", 0.0),
            "last_iterate": self.last_iterate,
            "trainable": (self.first_trainable, self.trainable),
            "loss_scale": self.loss_scale and astuple(self.loss_scale),
            "micro_batch": tuple(self.micro_batch),
            "compiled": self.compiled,
        }

    def load_state_dict(self, stored: dict[str, Any], state_class: type[SolverState]) -> None:
        self.solver, self.last_iterate = state_class(**stored["solver"]), stored["last_iterate"]
        self.metrics.diagnostics.load_state_dict(stored["diagnostics"])
        self.flags.reduced = {"time": stored["time"]}
        self.first_trainable, self.trainable = stored["trainable"]
        self.loss_scale = LossScale(*scale) if (scale := stored.get("loss_scale")) else None
        self.micro_batch = MicroBatchChoice(*stored.get("micro_batch", ()))
        self.compiled = stored.get("compiled")
