"""The numbers that a run collects: what its losses log, its diagnostics, and the sums of an evaluation."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..parallel.collectives import all_objects, all_sum
from .diagnostics import Diagnostics
from .variables import Placement

MetricStates = dict[Any, dict[str, Any]]


def saved_states(metrics: Iterable[Any]) -> MetricStates:
    """Returns the states of torchmetrics objects. The objects go on with copies, since their updates work in place."""
    states: MetricStates = {}
    for metric in metrics:
        states[metric] = {name: getattr(metric, name) for name in (*metric._defaults, "_update_count")}
        _set_state(metric, states[metric])
    return states


def restore_states(states: MetricStates) -> None:
    for metric, state in states.items():
        _set_state(metric, state)


def updated_since(states: MetricStates) -> MetricStates:
    return {metric: state for metric, state in states.items() if metric._update_count != state["_update_count"]}


def _set_state(metric: Any, state: dict[str, Any]) -> None:
    with torch.inference_mode(False):
        for name, value in state.items():
            setattr(metric, name, value.clone() if isinstance(value, Tensor) else copy.copy(value))
    metric._computed = None


def _compute(metric: Any, name: str) -> float:
    """Returns the value of a torchmetrics object over all workers. It is a collective call."""
    with warnings.catch_warnings(action="ignore"):  # torchmetrics warns if this worker had no sample.
        value = metric.compute()
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise BilevelError(
            f"The metric that is logged as {name!r} gives more than one number. Log each by its own name."
        )
    return float(value)


class LossLogger:
    """The receiver of `self.log` inside a loss. It gives each name's mean over the samples of all workers.

    A loss runs many times in a step, and also at other points than the current one. Only the passes at the current
    point count, and the others leave no trace, even in the torchmetrics objects that the loss updates.

    Attributes:
        shown: The names that go to the progress bar.
        in_training: The names that a training step has logged.
        has_logged: Whether a loss has ever logged on this worker.
        objects: The module's torchmetrics objects, by their attributes' names.
    """

    def __init__(self) -> None:
        self.shown: set[str] = set()
        self.in_training: set[str] = set()
        self.has_logged = False
        self._calls: dict[str, list[Any]] | None = None
        self.objects: Mapping[str, Any] = {}
        self._logged_objects: dict[str, str] = {}  # Maps a logged name to the attribute of its object.
        self._attempts: dict[str, MetricStates] = {}
        self._stale: set[str] = set()
        self._sums: dict[str, tuple[Any, float]] = {}

    @property
    def is_recording(self) -> bool:
        """Whether a loss is running inside `recording`."""
        return self._calls is not None

    @contextmanager
    def recording(self, weight: float) -> Iterator[None]:
        """Collects what the losses of one pass log, with its samples' `weight`, which is 0 if it does not count."""
        calls: dict[str, list[Any]] = defaultdict(list)
        outer, self._calls = self._calls, calls
        attempts, self._attempts, before = self._attempts, {}, saved_states(self.objects.values())
        try:
            yield
        finally:
            self._calls, self._attempts = outer, attempts
            if not weight:
                restore_states(before)
        for name, values in calls.items() if weight else ():
            total, weights = self._sums.get(name, (0, 0.0))
            self._sums[name] = total + weight * sum(values) / len(values), weights + weight

    @contextmanager
    def attempt(self, kind: str) -> Iterator[None]:
        """Wraps a loss that may run on the same samples again. What it logs replaces what its last attempt logged."""
        self._stale = set(self._calls or ())
        restore_states(self._attempts.pop(kind, {}))
        before = saved_states(self.objects.values())
        yield
        self._attempts[kind] = updated_since(before)

    def add(self, name: str, value: Any) -> None:
        """Records one call of `self.log` with a number, a tensor or a torchmetrics object."""
        assert self._calls is not None
        self.has_logged = True
        if isinstance(value, nn.Module):
            self._add_object(name, value)
            return
        if name in self._stale:
            self._stale.discard(name)
            self._calls[name] = []
        self._calls[name].append(value.detach().double().mean() if isinstance(value, torch.Tensor) else value)

    def _add_object(self, name: str, metric: nn.Module) -> None:
        attribute = next((attribute for attribute, known in self.objects.items() if known is metric), None)
        if attribute is None:
            raise BilevelError(
                f"The metric that is logged as {name!r} is not part of the module. Make it an attribute."
            )
        self._logged_objects[name] = attribute

    def clear(self) -> None:
        """Drops the sums, and resets the torchmetrics objects that were logged."""
        self._sums = {}
        for attribute in self._logged_objects.values():
            if attribute in self.objects:
                self.objects[attribute].reset()

    def means(self, workers: int) -> dict[str, float]:
        """Returns each name's mean over all workers, and clears the sums. It is a collective call."""
        sums = {name: (float(total), weight) for name, (total, weight) in self._sums.items()}
        updated = {name: attribute for name, attribute in self._logged_objects.items() if self._was_updated(attribute)}
        all_sums, all_updated = zip(*all_objects((sums, updated), workers), strict=True)
        pairs = {name: [other[name] for other in all_sums if name in other] for other in all_sums for name in other}
        means = {
            name: sum(total for total, _ in sums_and_weights) / sum(weight for _, weight in sums_and_weights)
            for name, sums_and_weights in pairs.items()
        }
        for name, attribute in sorted({pair for worker in all_updated for pair in worker.items()}):
            means[name], self._logged_objects[name] = _compute(self.objects[attribute], name), attribute
        self.clear()
        return means

    def _was_updated(self, attribute: str) -> bool:
        return attribute in self.objects and self.objects[attribute].update_called


@dataclass
class Metrics:
    """All the numbers that a run has collected.

    Attributes:
        diagnostics: The diagnostics of the latest steps.
        loss_logger: What the losses have logged.
        results: The latest value of everything that was reported, in full precision.
        sets: The scores of each data set so far, in an evaluation of several.
    """

    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    loss_logger: LossLogger = field(default_factory=LossLogger)
    results: dict[str, float] = field(default_factory=dict)
    sets: dict[str, dict[str, float]] = field(default_factory=dict)
    _sums: dict[str, Tensor] = field(default_factory=dict)

    def start_evaluation(self, *, first_set: bool = True) -> None:
        if first_set:
            self.sets = {}
        self._sums = {}
        self.loss_logger.clear()

    def add(self, name: str, values: Tensor) -> None:
        """Adds float64 `values` to one of this worker's sums over an evaluation."""
        self._sums[name] = self._sums[name] + values if name in self._sums else values

    def totals(self, placement: Placement) -> dict[str, Tensor]:
        """Returns and clears the sums over all workers, even if some saw no sample. It is a collective call."""
        sums, self._sums = self._sums, {}
        all_shapes = all_objects({name: tuple(values.shape) for name, values in sums.items()}, placement.workers)
        shapes = dict(sorted(pair for worker in all_shapes for pair in worker.items()))
        parts = [
            sums[name] if name in sums else torch.zeros(shape, dtype=torch.float64, device=placement.device)
            for name, shape in shapes.items()
        ]
        return dict(zip(shapes, all_sum(parts, placement.workers), strict=True))

    def logged_in_evaluation(self, part: str, workers: int) -> dict[str, float]:
        """Returns what the losses logged in an evaluation, as `PART/NAME`. It is a collective call.

        A name that training does not use is also returned without the prefix, for callbacks that monitor it.
        """
        means = self.loss_logger.means(workers)
        named = {f"{part}/{name}": mean for name, mean in means.items() if not name.startswith(f"{part}/")}
        return {name: mean for name, mean in means.items() if name not in self.loss_logger.in_training} | named
