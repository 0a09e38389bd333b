"""The samples of a step as a function of (seed, step)."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.problems import plain_name, source_name, unrolled_name
from ..core.seeds import derive_seed
from ..core.solvers.base import Solver
from ..runtime.randomness import host_defaults
from .batches import Share, Step
from .sources import Source


@dataclass
class Plan:
    """Step t's `Step`, for one rank. It can be sent to loader processes.

    In training `solver` gives the size of each random batch. Without it, the steps walk once
    through `count` samples in order, one micro-batch for each rank. With `lockstep` all ranks get as many
    micro-batches, as sharding needs. `accumulation` multiplies each random batch, and not the micro-batches.
    """

    sources: Mapping[str, Source]
    seed: int
    rank: int
    workers: int
    micro_batch: int
    dtype: torch.dtype
    solver: Solver | None = None
    count: int = 0
    lockstep: bool = False
    set_name: str | None = None
    accumulation: int = 1
    lower_micro_batch: int | None = None
    for_gpu: bool = False

    def __getitem__(self, index: int) -> Step:
        step = Step(derive_seed(self.seed, index), {})
        step.set_name, step.index = self.set_name, index
        sizes: defaultdict[str, list[int]] = defaultdict(list)
        for name, keys, micro_batch in self._batches(index):
            mine = keys[len(keys) * self.rank // self.workers : len(keys) * (self.rank + 1) // self.workers]
            # Even micro-batches, so that batch norm never gets a remainder of one sample.
            parts = np.array_split(mine, -(-len(mine) // micro_batch)) if len(mine) else []
            most = -(-len(keys) // (self.workers * micro_batch))
            step.shares[name] = Share(
                len(keys), parts, derive_seed(step.seed, name) if self.solver else self.seed, most
            )
            if self.lockstep:  # two samples, which batch norm needs
                step.shares[name].fill(most, keys[: min(micro_batch, 2)])
            if name.startswith("lower "):  # an unrolled step's, of which there are too many to hold
                continue
            with host_defaults(self.dtype):
                step.shares[name].hold(
                    self.sources[source_name(name)],
                    sizes[source_name(name)],
                    more=source_name(name) == "plain",
                    for_gpu=self.for_gpu,
                )
        return step

    def _batches(self, index: int) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each one's name, its keys, and the largest micro-batch."""
        for name, source in self.sources.items():
            stream = derive_seed(self.seed, name)
            if self.solver is None:
                width = self.micro_batch * self.workers
                yield name, np.arange(index * width, min((index + 1) * width, self.count)), self.micro_batch
            elif name == "plain":
                steps, count = self.solver.plain_batches()
                for number in range(steps):
                    yield (
                        plain_name(number),
                        *self._drawn(source, count, (index * steps + number) * (count or 0), stream),
                    )
            elif name == "lower" and self.solver.unrolls:
                yield from self._unrolled(source, self.solver, index, stream)
            elif (count := self.solver.batch_size(index, upper=name == "upper")) != 0:
                position = self.solver.drawn_before(index, upper=name == "upper")
                keys, most = self._drawn(source, count, position, stream)
                yield name, keys, min(most, self.lower_micro_batch or most) if name == "lower" else most

    def _unrolled(self, source: Source, solver: Solver, index: int, seed: int) -> Iterator[tuple[str, np.ndarray, int]]:
        count, steps = solver.batch_size(index), solver.lower_steps
        for number in range(steps):
            if number == 0 or count is not None:  # the whole set's keys serve every step
                keys, most = self._drawn(source, count, (index * steps + number) * (count or 0), seed)
            yield unrolled_name(number), keys, min(most, self.lower_micro_batch or most)

    def _drawn(self, source: Source, count: int | None, position: int, seed: int) -> tuple[np.ndarray, int]:
        if count is None or self.accumulation == 1:
            return source.draw(count, position, seed), self.micro_batch
        keys = source.draw(count * self.accumulation, position * self.accumulation, seed)
        return keys, min(self.micro_batch, -(-count // self.workers))

    def reader(self, name: str) -> Callable[[np.ndarray, int], Any]:
        def read(keys: np.ndarray, seed: int) -> Any:
            with host_defaults(self.dtype):
                return self.sources[source_name(name)].load(keys, seed)

        return read
