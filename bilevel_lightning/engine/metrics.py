"""Notes, diagnostics and results, on their way out."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..parallel.collectives import all_objects, all_sum
from .diagnostics import Diagnostics
from .notes import Notes
from .placement import Placement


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
    notes: Notes = field(default_factory=Notes)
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
