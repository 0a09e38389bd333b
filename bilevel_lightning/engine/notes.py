"""`self.log` inside a loss, which runs many times in a step and at other points than the current one."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..parallel.collectives import all_objects


class Notes:
    """Each name's mean over the samples of all workers, from the passes at the current point.

    Attributes:
        shown: The names that go to the progress bar.
        in_training: The names that a training step has logged.
        heard: Whether a loss has ever logged on this worker.
    """

    def __init__(self) -> None:
        self.shown: set[str] = set()
        self.in_training: set[str] = set()
        self.heard = False
        self._calls: dict[str, list[Any]] | None = None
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
        try:
            yield
        finally:
            self._calls = outer
        for name, values in calls.items() if weight else ():
            total, weights = self._sums.get(name, (0, 0.0))
            self._sums[name] = total + weight * sum(values) / len(values), weights + weight

    def anew(self) -> None:
        """A loss is about to run on the same samples again, and what it then logs takes the place of the last."""
        self._stale = set(self._calls or ())

    def add(self, name: str, value: Any) -> None:
        assert self._calls is not None
        self.heard = True
        if name in self._stale:
            self._stale.discard(name)
            self._calls[name] = []
        self._calls[name].append(value.detach().double().mean() if isinstance(value, torch.Tensor) else value)

    def clear(self) -> None:
        self._sums = {}

    def means(self, workers: int) -> dict[str, float]:
        """A collective call. It clears the sums."""
        local_sums = {name: (float(total), weight) for name, (total, weight) in self._sums.items()}
        self.clear()
        theirs = all_objects(local_sums, workers)
        pairs = {name: [other[name] for other in theirs if name in other] for other in theirs for name in other}
        return {
            name: sum(total for total, _ in found) / sum(weight for _, weight in found) for name, found in pairs.items()
        }
