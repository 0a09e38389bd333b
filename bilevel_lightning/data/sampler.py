"""The samples of a step as a function of (seed, step).

The steps of a plan, loaded here or in processes of their own.
"""

import os
import pickle
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from ..core.errors import BilevelError
from ..core.problems import plain_name, source_name, unrolled_name
from ..core.seeds import derive_seed
from ..core.solvers.base import Solver
from ..runtime.randomness import host_defaults
from .batches import RankBatch, StepBatch
from .sources import Source


@dataclass
class StepSampler:
    """Step t's `StepBatch`, for one rank. It can be sent to loader processes.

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

    def __getitem__(self, index: int) -> StepBatch:
        step = StepBatch(derive_seed(self.seed, index), {})
        step.set_name, step.index = self.set_name, index
        sizes: defaultdict[str, list[int]] = defaultdict(list)
        for name, keys, micro_batch in self._batches(index):
            mine = keys[len(keys) * self.rank // self.workers : len(keys) * (self.rank + 1) // self.workers]
            # Even micro-batches, so that batch norm never gets a remainder of one sample.
            parts = np.array_split(mine, -(-len(mine) // micro_batch)) if len(mine) else []
            most = -(-len(keys) // (self.workers * micro_batch))
            step.shares[name] = RankBatch(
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


class StepLoader:
    """`length` steps of a plan from the step that `start` names. Every rank gets as many."""

    def __init__(self, plan: StepSampler, length: int, start: Callable[[], int], num_workers: int, pin: bool) -> None:
        self._plan, self._length, self._start = plan, length, start
        self._num_workers, self._pin = num_workers, pin

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[StepBatch]:
        start = self._start()
        indices = range(start, start + self._length)
        steps = self._in_processes(indices) if self._num_workers else (self._plan[index] for index in indices)
        asked = time.perf_counter()
        for step in steps:
            step.waited = time.perf_counter() - asked
            for name, share in step.shares.items():
                share.read = self._plan.reader(name)
            yield step
            asked = time.perf_counter()

    def _in_processes(self, indices: range) -> Iterator[StepBatch]:
        plan: Any = self._plan
        with host_defaults(self._plan.dtype):
            loader = DataLoader(
                plan,
                batch_size=None,
                sampler=indices,
                num_workers=self._num_workers,
                pin_memory=self._pin,
                worker_init_fn=_leave_signals_to_parent,
                generator=torch.Generator(),
            )
            try:
                return iter(loader)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                if "pickle" not in str(error) and "local object" not in str(error):
                    raise
                raise BilevelError(
                    f"Loader processes are not forked here, so the data must be pickled, and cannot be ({error}). "
                    "Define the sampler or the data set at the top of a file, or set `num_workers=0`."
                ) from None

    # The position is the solver's step, so there is nothing to save. These mark the loader resumable.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def _leave_signals_to_parent(_: int) -> None:
    """A scheduler signals all of a job's processes. A loader must live until the run has saved."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    parent = os.getppid()

    def end_at_parents_word() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
            pass
        os._exit(0)

    threading.Thread(target=end_at_parents_word, daemon=True).start()
