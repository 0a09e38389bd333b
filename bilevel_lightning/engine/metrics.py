"""Notes, diagnostics and results, on their way out.

`self.log` inside a loss, which runs many times in a step and at other points than the current one.

The torchmetrics objects that losses update. Only the passes that count may leave a trace in them.
"""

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

States = dict[Any, dict[str, Any]]


def saved_states(metrics: Iterable[Any]) -> States:
    """The objects go on with copies, since an update works in place."""
    states: States = {}
    for metric in metrics:
        states[metric] = {name: getattr(metric, name) for name in (*metric._defaults, "_update_count")}
        _put(metric, states[metric])
    return states


def restore_states(states: States) -> None:
    for metric, state in states.items():
        _put(metric, state)


def updated_since(states: States) -> States:
    return {metric: state for metric, state in states.items() if metric._update_count != state["_update_count"]}


def _put(metric: Any, state: dict[str, Any]) -> None:
    with torch.inference_mode(False):
        for name, value in state.items():
            setattr(metric, name, value.clone() if isinstance(value, Tensor) else copy.copy(value))
    metric._computed = None


def computed(metric: Any, name: str) -> float:
    """Over all workers, so a collective call."""
    with warnings.catch_warnings(action="ignore"):  # that this worker had no sample
        value = metric.compute()
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise BilevelError(
            f"The metric that is logged as {name!r} gives more than one number. Log each by its own name."
        )
    return float(value)


class LossLogger:
    """Each name's mean over the samples of all workers, from the passes at the current point.

    Attributes:
        shown: The names that go to the progress bar.
        in_training: The names that a training step has logged.
        heard: Whether a loss has ever logged on this worker.
        objects: The module's torchmetrics objects, by their attributes' names.
    """

    def __init__(self) -> None:
        self.shown: set[str] = set()
        self.in_training: set[str] = set()
        self.heard = False
        self._calls: dict[str, list[Any]] | None = None
        self.objects: Mapping[str, Any] = {}
        self._logged_objects: dict[str, str] = {}  # their attributes' names, by the names that they are logged as
        self._attempts: dict[str, States] = {}
        self._stale: set[str] = set()
        self._sums: dict[str, tuple[Any, float]] = {}

    @property
    def listening(self) -> bool:
        return self._calls is not None

    @contextmanager
    def recording(self, weight: float) -> Iterator[None]:
        """Around the losses of samples that weigh `weight`, which is 0 for a pass that does not count."""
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
        """Around a loss that may run on the same samples again. What it logs takes the place of the last attempt's."""
        self._stale = set(self._calls or ())
        restore_states(self._attempts.pop(kind, {}))
        before = saved_states(self.objects.values())
        yield
        self._attempts[kind] = updated_since(before)

    def add(self, name: str, value: Any) -> None:
        assert self._calls is not None
        self.heard = True
        if isinstance(value, nn.Module):
            self._add_object(name, value)
            return
        if name in self._stale:
            self._stale.discard(name)
            self._calls[name] = []
        self._calls[name].append(value.detach().double().mean() if isinstance(value, torch.Tensor) else value)

    def _add_object(self, name: str, metric: nn.Module) -> None:
        place = next((place for place, known in self.objects.items() if known is metric), None)
        if place is None:
            raise BilevelError(f"The metric that is logged as {name!r} is no part of the module. Make it an attribute.")
        self._logged_objects[name] = place

    def clear(self) -> None:
        self._sums = {}
        for place in self._logged_objects.values():
            if place in self.objects:
                self.objects[place].reset()

    def means(self, workers: int) -> dict[str, float]:
        """A collective call. It clears the sums."""
        sums = {name: (float(total), weight) for name, (total, weight) in self._sums.items()}
        updated = {name: place for name, place in self._logged_objects.items() if self._was_updated(place)}
        all_sums, all_updated = zip(*all_objects((sums, updated), workers), strict=True)
        pairs = {name: [other[name] for other in all_sums if name in other] for other in all_sums for name in other}
        means = {
            name: sum(total for total, _ in found) / sum(weight for _, weight in found) for name, found in pairs.items()
        }
        for name, place in sorted({pair for worker in all_updated for pair in worker.items()}):
            means[name], self._logged_objects[name] = computed(self.objects[place], name), place
        self.clear()
        return means

    def _was_updated(self, place: str) -> bool:
        return place in self.objects and self.objects[place].update_called


@dataclass
class Metrics:
    """
    Attributes:
        diagnostics: Of the latest steps.
        notes: What the losses have logged.
        results: The latest value of everything that was reported, in full precision.
        sets: The scores of each data set so far, in an evaluation of several.
    """

    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    notes: LossLogger = field(default_factory=LossLogger)
    results: dict[str, float] = field(default_factory=dict)
    sets: dict[str, dict[str, float]] = field(default_factory=dict)
    _sums: dict[str, Tensor] = field(default_factory=dict)

    def start_evaluation(self, *, first_set: bool = True) -> None:
        if first_set:
            self.sets = {}
        self._sums = {}
        self.notes.clear()

    def add(self, name: str, values: Tensor) -> None:
        """Adds float64 `values` to one of this worker's sums over an evaluation."""
        self._sums[name] = self._sums[name] + values if name in self._sums else values

    def totals(self, placement: Placement) -> dict[str, Tensor]:
        """Those sums over all workers, of which some may have seen no sample. A collective call."""
        sums, self._sums = self._sums, {}
        theirs = all_objects({name: tuple(values.shape) for name, values in sums.items()}, placement.workers)
        shapes = dict(sorted(pair for worker in theirs for pair in worker.items()))
        parts = [
            sums[name] if name in sums else torch.zeros(shape, dtype=torch.float64, device=placement.device)
            for name, shape in shapes.items()
        ]
        return dict(zip(shapes, all_sum(parts, placement.workers), strict=True))

    def evaluation_notes(self, part: str, workers: int) -> dict[str, float]:
        """A name that training does not use is reported as it stands too, for callbacks that monitor it."""
        means = self.notes.means(workers)
        named = {f"{part}/{name}": mean for name, mean in means.items() if not name.startswith(f"{part}/")}
        return {name: mean for name, mean in means.items() if name not in self.notes.in_training} | named
