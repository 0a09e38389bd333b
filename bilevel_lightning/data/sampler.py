"""The sampler that makes a step's batches a function of (seed, step), and the loader that iterates over its steps."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..core.micro_batches import plain_name, source_name, unrolled_name
from ..core.seeds import derive_seed
from ..core.solvers.base import Solver
from ..runtime.randomness import host_defaults
from .batches import RankBatch, StepBatch
from .loader_processes import in_processes
from .sources import Source
from .stream_sources import StreamSource


@dataclass
class StepSampler:
    """A map from a step's index to its `StepBatch` on one rank. It can be sent to loader processes.

    Attributes:
        solver: Gives the size of each random batch in training. Without it, the steps go once through `count` samples
            in order, with one micro-batch for each rank.
        lockstep: Whether all ranks get the same number of micro-batches, as sharding requires.
        accumulation: The factor by which each random batch grows. The micro-batches keep their size.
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

    def __getitem__(self, index: int) -> StepBatch:
        step = StepBatch(derive_seed(self.seed, index), {})
        step.set_name, step.index = self.set_name, index
        sizes: defaultdict[str, list[int]] = defaultdict(list)
        for name, keys, micro_batch in self.batches(index):
            local_keys = keys[self.share(len(keys))]
            # The split is even, so that batch norm never gets a remainder of one sample.
            parts = np.array_split(local_keys, -(-len(local_keys) // micro_batch)) if len(local_keys) else []
            max_parts = -(-len(keys) // (self.workers * micro_batch))
            step.shares[name] = RankBatch(
                len(keys), parts, derive_seed(step.seed, name) if self.solver else self.seed, max_parts
            )
            if self.lockstep:  # The padding has two samples, since batch norm needs them.
                step.shares[name].pad(max_parts, keys[: min(micro_batch, 2)])
            if name.startswith("lower "):  # An unrolled step has too many lower batches to preload.
                continue
            if isinstance(self.sources[source_name(name)], StreamSource):  # The loader's `feed` brings its rows.
                continue
            with host_defaults(self.dtype):
                step.shares[name].preload(
                    self.sources[source_name(name)],
                    sizes[source_name(name)],
                    more=source_name(name) == "plain",
                    for_gpu=self.for_gpu,
                )
        return step

    def share(self, count: int) -> slice:
        """Returns this rank's part of a batch of `count` samples."""
        return slice(count * self.rank // self.workers, count * (self.rank + 1) // self.workers)

    def batches(self, index: int) -> Iterator[tuple[str, np.ndarray, int]]:
        """Yields the name, the keys and the largest micro-batch size of each of a step's batches."""
        for name, source in self.sources.items():
            seed = derive_seed(self.seed, name)
            if self.solver is None:
                width = self.micro_batch * self.workers
                yield name, np.arange(index * width, min((index + 1) * width, self.count)), self.micro_batch
            elif name == "plain":
                steps, count = self.solver.plain_batches()
                for number in range(steps):
                    yield (
                        plain_name(number),
                        *self._draw(source, count, (index * steps + number) * (count or 0), seed),
                    )
            elif name == "lower" and self.solver.unrolls:
                yield from self._unrolled(source, self.solver, index, seed)
            elif (count := self.solver.batch_size(index, upper=name == "upper")) != 0:
                position = self.solver.drawn_before(index, upper=name == "upper")
                keys, limit = self._draw(source, count, position, seed)
                yield name, keys, min(limit, self.lower_micro_batch or limit) if name == "lower" else limit

    def _unrolled(self, source: Source, solver: Solver, index: int, seed: int) -> Iterator[tuple[str, np.ndarray, int]]:
        count, steps = solver.batch_size(index), solver.lower_steps
        for number in range(steps):
            if number == 0 or count is not None:  # The keys of a full batch serve every lower step.
                keys, limit = self._draw(source, count, (index * steps + number) * (count or 0), seed)
            yield unrolled_name(number), keys, min(limit, self.lower_micro_batch or limit)

    def _draw(self, source: Source, count: int | None, position: int, seed: int) -> tuple[np.ndarray, int]:
        if count is None or self.accumulation == 1:
            return source.draw(count, position, seed), self.micro_batch
        keys = source.draw(count * self.accumulation, position * self.accumulation, seed)
        return keys, min(self.micro_batch, -(-count // self.workers))

    def reader(self, name: str) -> Callable[[np.ndarray, int], Any]:
        """Returns a function that loads a micro-batch of the batch called `name`, from its keys and a seed."""

        def read(keys: np.ndarray, seed: int) -> Any:
            with host_defaults(self.dtype):
                return self.sources[source_name(name)].load(keys, seed)

        return read


class StepLoader:
    """A loader of `length` steps on every rank, from the step that `start` returns when the iteration begins.

    Attributes:
        feed: Gives each step the rows of its streams, if it has any.
    """

    def __init__(
        self, sampler: StepSampler, length: int, start: Callable[[], int], num_workers: int, pin: bool
    ) -> None:
        self.step_sampler, self._length, self._start = sampler, length, start
        self.num_workers, self._pin = num_workers, pin
        self.feed: Callable[[StepBatch], None] | None = None

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[StepBatch]:
        start = self._start()
        indices = range(start, start + self._length)
        steps: Iterator[StepBatch] = (self.step_sampler[index] for index in indices)
        if self.num_workers:
            options = {"sampler": indices, "num_workers": self.num_workers, "pin_memory": self._pin}
            steps = in_processes(self.step_sampler, self.step_sampler.dtype, **options)
        requested_at = time.perf_counter()
        for step in steps:
            for name, rank_batch in step.shares.items():
                rank_batch.read = self.step_sampler.reader(name)
            if self.feed is not None:
                self.feed(step)
            step.waited = time.perf_counter() - requested_at
            yield step
            requested_at = time.perf_counter()

    # The solver and the data module save the position. These methods only tell Lightning that the loader can resume.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
