"""One solver's run in a comparison: its budget, and the readings along it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from lightning import Callback, LightningModule, Trainer

from ...core.errors import BilevelError, Checks, NonFiniteError
from ...engine.state.run_state import RunState
from ...training.data import StepData
from ...training.module import SolverModule
from ..monitoring import monitored

_NEVER = 10**9  # steps
_FIRST_READING, _GROWTH = 0.01, 1.12  # in shares of the budget


@dataclass(frozen=True)
class Terms:
    """What is the same for every solver.

    Args:
        seconds: The budget in training time, which leaves out validation.
        evaluations: Or the budget in samples, each counted once for every point at which it is seen.
        metric: What is compared. The default is that of `Run`'s `monitor`.
        mode: "min" or "max", likewise.
        target: A value of the metric, the time to which is measured.
    """

    seconds: float | None = None
    evaluations: int | None = None
    metric: str | None = None
    mode: Literal["min", "max"] | None = None
    target: float | None = None

    def __post_init__(self) -> None:
        with Checks(self) as check:
            budgets = {name: value for name in ("seconds", "evaluations") if (value := getattr(self, name)) is not None}
            check.that(len(budgets) == 1, "Give one budget: `seconds` or `evaluations`.")
            check.positive(**budgets)
            check.that(self.target is None or math.isfinite(self.target), f"`target` is {self.target}; give a number.")
            check.that(not (self.metric or "").startswith("test/"), "`metric` is a test metric; give a `val/` one.")

    @property
    def unit(self) -> str:
        return "seconds" if self.seconds else "evaluations"

    @property
    def budget(self) -> float:
        return self.seconds or self.evaluations or 0


class Reading(NamedTuple):
    spent: float
    value: float
    results: dict[str, float]  # all metrics, and the counts under `progress/`


@dataclass
class Curve:
    """Readings at shares of the budget that grow in proportion.

    Attributes:
        brief: For a search. Without a target, it reads only at the end.
        sign: 1 where the metric is to be low, and otherwise −1.
        failure: Why the run ended early.
    """

    terms: Terms
    brief: bool = False
    readings: list[Reading] = field(default_factory=list)
    metric: str = ""
    sign: int = 1
    failure: str | None = None

    def is_due(self, spent: float) -> bool:
        if spent >= self.terms.budget or (self.brief and self.terms.target is None):
            return spent >= self.terms.budget
        return spent >= (_GROWTH * self.readings[-1].spent if self.readings else _FIRST_READING * self.terms.budget)

    def add(self, spent: float, results: dict[str, float]) -> None:
        self.metric, self.sign = monitored(results, self.terms.metric, self.terms.mode, "--metric")
        self.readings.append(Reading(spent, results[self.metric], dict(results)))

    @property
    def is_over(self) -> bool:
        return bool(self.readings) and self.readings[-1].spent >= self.terms.budget

    @property
    def final(self) -> float:
        return math.nan if self.failure else self.readings[-1].value

    def spent_until(self, target: float) -> float:
        """Until the metric reaches `target` to stay, on a straight line between two readings."""
        short = [i for i, reading in enumerate(self.readings) if not self.sign * reading.value <= self.sign * target]
        first = max(short, default=-1) + 1
        if self.failure or first == len(self.readings):
            return math.inf
        before, reading = self.readings[first - 1], self.readings[first]
        if not short or not math.isfinite(before.value):
            return reading.spent
        share = (target - before.value) / (reading.value - before.value)
        return before.spent + share * (reading.spent - before.spent)

    @property
    def cost(self) -> tuple[float, float]:
        """What a search lowers: the time to the target, and short of that the last value."""
        if not math.isfinite(self.final):
            return math.inf, math.inf
        return math.inf if self.terms.target is None else self.spent_until(self.terms.target), self.sign * self.final


class _Reader(Callback):
    def __init__(self, curve: Curve, state: RunState) -> None:
        self._curve, self._state, self._spent = curve, state, 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        if not trainer.enable_validation or not sum(trainer.num_val_batches):
            raise BilevelError("There is no validation, by which solvers are compared. Give the data a `val` part.")
        terms = self._curve.terms
        self._spent = self._state.counts()[f"progress/{terms.unit}"]
        if terms.seconds and trainer.world_size > 1:
            self._spent = trainer.strategy.broadcast(self._spent)
        self._state.spent = self._spent / terms.budget
        trainer.val_check_batch = 1 if self._curve.is_due(self._spent) else _NEVER

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._curve.add(self._spent, self._state.metrics.results)
        trainer.should_stop = self._curve.is_over
        self._state.metrics.diagnostics.start_clock()


def run_trial(build_trainer: Callable[..., Trainer], model: SolverModule, data: StepData, curve: Curve) -> None:
    """Trains until the budget is spent, which is also where a schedule ends. All workers call it together."""
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    unbounded = {"max_steps": _NEVER, "max_epochs": None, "max_time": None, "min_steps": None, "min_epochs": None}
    validation = {"val_check_interval": 1, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
    trainer = build_trainer(
        callbacks=[_Reader(curve, model.run_record.state)], log_every_n_steps=0, **off, **unbounded, **validation
    )
    try:
        trainer.fit(model, datamodule=data)
    except NonFiniteError as error:
        curve.failure = str(error)
