"""One trial of a comparison: a solver's training within a budget, and its learning curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from lightning import Callback, LightningModule, Trainer

from ...core.errors import BilevelError, Checks, NonFiniteError
from ...engine.state.run_state import RunState
from ...training.data import StepData
from ...training.lightning_patches import set_validation_interval
from ...training.module import SolverModule
from ..monitoring import resolve_monitor

_NEVER = 10**9  # a number of steps that no run reaches
_FIRST_FRACTION, _GROWTH = 0.01, 1.12  # the first validation's fraction of the budget, and the growth from there


@dataclass(frozen=True)
class Terms:
    """The budget and the metric, which are the same for every solver.

    Args:
        seconds: The budget in training time, which excludes validation.
        evaluations: The budget in samples, in place of `seconds`. A sample counts once for each point at which it is
            evaluated.
        metric: The metric that is compared. The default is that of `Run`'s `monitor`.
        mode: "min" or "max", as for `Run`.
        target: A value of the metric. The budget that is spent to reach it is measured.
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


class Measurement(NamedTuple):
    """The results of one validation, with the budget spent by then and the value of the compared metric."""

    spent: float
    value: float
    results: dict[str, float]  # all metrics, and the counts under `progress/`


@dataclass
class Curve:
    """A trial's learning curve, measured at geometrically growing fractions of the budget.

    Attributes:
        brief: Whether to measure only at the end, unless there is a target. The step-size search needs no more.
        sign: 1 if the metric is minimized, and −1 if it is maximized.
        failure: The reason why the trial ended early, if it did.
    """

    terms: Terms
    brief: bool = False
    measurements: list[Measurement] = field(default_factory=list)
    metric: str = ""
    sign: int = 1
    failure: str | None = None

    def is_due(self, spent: float) -> bool:
        """Returns whether to validate now that this much of the budget is spent."""
        if spent >= self.terms.budget or (self.brief and self.terms.target is None):
            return spent >= self.terms.budget
        if not self.measurements:
            return spent >= _FIRST_FRACTION * self.terms.budget
        return spent >= _GROWTH * self.measurements[-1].spent

    def add(self, spent: float, results: dict[str, float]) -> None:
        self.metric, self.sign = resolve_monitor(results, self.terms.metric, self.terms.mode, "--metric")
        self.measurements.append(Measurement(spent, results[self.metric], dict(results)))

    @property
    def is_over(self) -> bool:
        return bool(self.measurements) and self.measurements[-1].spent >= self.terms.budget

    @property
    def final(self) -> float:
        return math.nan if self.failure else self.measurements[-1].value

    def spent_until(self, target: float) -> float:
        """Returns the budget spent until the metric reaches `target` and stays there, or infinity if it never does.

        It interpolates linearly between two measurements.
        """
        misses = [
            i
            for i, measurement in enumerate(self.measurements)
            if not self.sign * measurement.value <= self.sign * target
        ]
        first = max(misses, default=-1) + 1
        if self.failure or first == len(self.measurements):
            return math.inf
        before, measurement = self.measurements[first - 1], self.measurements[first]
        if not misses or not math.isfinite(before.value):
            return measurement.spent
        fraction = (target - before.value) / (measurement.value - before.value)
        return before.spent + fraction * (measurement.spent - before.spent)

    @property
    def cost(self) -> tuple[float, float]:
        """Returns what the search minimizes: the budget spent to reach the target, and then the signed final value."""
        if not math.isfinite(self.final):
            return math.inf, math.inf
        return math.inf if self.terms.target is None else self.spent_until(self.terms.target), self.sign * self.final


class _CurveRecorder(Callback):
    """A callback that triggers each validation of a curve, and stops training when the budget is spent."""

    def __init__(self, curve: Curve, state: RunState) -> None:
        self._curve, self._state, self._spent = curve, state, 0.0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        if not trainer.enable_validation or not sum(trainer.num_val_batches):
            raise BilevelError(
                "There is no validation data on which to compare the solvers. Give the data a `val` part."
            )
        terms = self._curve.terms
        self._spent = self._state.counts()[f"progress/{terms.unit}"]
        if terms.seconds and trainer.world_size > 1:
            self._spent = trainer.strategy.broadcast(self._spent)
        self._state.spent = self._spent / terms.budget
        set_validation_interval(trainer, 1 if self._curve.is_due(self._spent) else _NEVER)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._curve.add(self._spent, self._state.metrics.results)
        trainer.should_stop = self._curve.is_over
        self._state.metrics.diagnostics.start_clock()


def run_trial(build_trainer: Callable[..., Trainer], model: SolverModule, data: StepData, curve: Curve) -> None:
    """Trains until the budget is spent, and fills `curve`. All ranks must call it together.

    A learning-rate schedule ends where the budget does.
    """
    disabled = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    unbounded = {"max_steps": _NEVER, "max_epochs": None, "max_time": None, "min_steps": None, "min_epochs": None}
    validation = {"val_check_interval": 1, "check_val_every_n_epoch": None, "num_sanity_val_steps": 0}
    trainer = build_trainer(
        callbacks=[_CurveRecorder(curve, model.run_record.state)],
        log_every_n_steps=0,
        **disabled,
        **unbounded,
        **validation,
    )
    try:
        trainer.fit(model, datamodule=data)
    except NonFiniteError as error:
        curve.failure = str(error)
