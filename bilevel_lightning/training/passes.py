"""How far a long step has come, by the passes that it has made."""

import sys
import time
from datetime import timedelta
from typing import Any

from lightning import Callback, Trainer

from ..core.problems import source_name
from ..core.unrolling.reverse_pass import spacing_for
from ..data.batches import Step
from ..engine.variables import trainable


class PassProgress(Callback):
    """A line every so many `seconds`."""

    def __init__(self, seconds: float, what: str = "This step") -> None:
        self._seconds, self._what = seconds, what
        self._done = self._total = 0
        self._began = self._said = 0.0

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: object, batch_idx: int) -> None:
        if not isinstance(batch, Step) or not trainer.is_global_zero:
            return
        solver, parts = pl_module.solver, {"lower": 0, "upper": 0, "plain": 0}
        for name, share in batch.shares.items():
            parts[source_name(name)] += share.most_parts
        steps, rank = solver.lower_steps, solver.projection.rank or 1
        walks: float = 1 + rank * (parts["lower"] > 1)
        if solver.unrolls:  # its steps are taken, replayed but for the last ones, and differentiated
            size = sum(weight.nbytes for weight in trainable(pl_module.lower))
            walks = 3 - spacing_for(steps, size).kept / steps
        self._done, self._total = 0, round(walks * parts["lower"]) + parts["upper"] + parts["plain"]
        self._began = self._said = time.monotonic()
        batch.watch(self._advance)

    def _advance(self) -> None:
        done, now, self._done = self._done, time.monotonic(), self._done + 1
        if done and now - self._said >= self._seconds:
            left = timedelta(seconds=round((now - self._began) * max(self._total - done, 0) / done))
            print(f"{self._what}: {min(done / self._total, 0.99):.0%}, about {left} left", file=sys.stderr, flush=True)
            self._said = now
