"""`self.log` inside a loss, which runs many times in a step and at other points than the current one."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from ..core.errors import BilevelError
from ..parallel.collectives import all_objects
from .metric_objects import States, computed, restore_states, saved_states, updated_since


class Notes:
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
    def taking(self, weight: float) -> Iterator[None]:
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
