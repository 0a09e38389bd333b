"""The samples of a step as a function of (seed, step), and each worker's share of them."""

import os
import pickle
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader

from ..core.errors import BilevelError
from ..core.problems import plain_name
from ..core.seeds import derive_seed
from ..core.solvers.contract import Solver
from ..runtime.randomness import host_defaults

# A share holds this much at most. The rest of a larger one is read again at each pass.
_HELD_BYTES = 32 * 2**20
_HELD_TENSORS = 256  # each costs a file descriptor on its way from a loader process
_COPIED_BYTES = 2**18


class Source(ABC):
    """Where samples come from. `BilevelData` takes one in place of a data set, to draw batches in another way.

    Keys are an array with one entry, or one row, for each sample. Evaluation loads the keys 0, 1, 2 and so on.
    """

    @abstractmethod
    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        """The keys of a random batch, the one after `position` samples in the stream of `seed`. `None` is all."""

    @abstractmethod
    def load(self, keys: np.ndarray, seed: int) -> Any:
        """One micro-batch. A sample depends on its key and the seed alone."""


def map_tensors(batch: Any, function: Callable[[Any], Any], kinds: Any = Tensor) -> Any:
    if type(batch) is list and all(isinstance(part, kinds) for part in batch):
        return [function(part) for part in batch]  # `allow_frozen` turns the library's own short cut off
    return apply_to_collection(batch, kinds, function, allow_frozen=True)


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device of `like`, of its type if it is floating, and fit for autograd."""
    dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
    if tensor.dtype == dtype and tensor.device == like.device and not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        return tensor.to(like.device, dtype, non_blocking=like.is_cuda, copy=tensor.is_inference())


class Share:
    """One worker's part of a batch. It iterates over micro-batches, each with its part of the whole."""

    def __init__(self, total: int, parts: list[np.ndarray], seed: int) -> None:
        self.total = total
        self.parts = parts
        self.sizes = [len(keys) for keys in parts]  # 0 for a part that is only there to keep step
        self.seed = seed
        self.held: list[Any] = []
        self.weights: list[float] = []  # where they are not in proportion to the sizes
        self._lent: dict[int, list[tuple[Tensor, int]]] = {}
        self.read: Callable[[np.ndarray, int], Any] | None = None
        self._convert: Callable[[Tensor], Tensor] | None = None

    def fill(self, count: int, keys: np.ndarray) -> None:
        """Adds micro-batches of weight 0 until there are `count`."""
        while len(self.parts) < count:
            self.parts.append(keys)
            self.sizes.append(0)

    def hold(self, source: Source, sizes: list[int], *, more: bool) -> None:
        """Loads micro-batches while there is room. `sizes` has those of the tensors that count against it.

        With `more`, another share will count against the same room.
        """
        for keys in self.parts:
            if len(sizes) >= _HELD_TENSORS or (self.held and sum(sizes) >= _HELD_BYTES):
                break
            self.held.append(source.load(keys, self.seed))
            if more or len(self.held) < len(self.parts):
                map_tensors(self.held[-1], lambda tensor: sizes.append(tensor.numel() * tensor.itemsize))

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        self._convert = function
        self.held = [map_tensors(batch, function) for batch in self.held]

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        """A loss may change the batch that it gets: the next pass gets it as it was."""
        for index in range(len(self.parts)):
            yield self.batch(index), self.weights[index] if self.weights else self.sizes[index] / self.total

    def batch(self, index: int) -> Any:
        lent = self._lent.get(index, ())
        if index < len(self.held) and all(tensor._version == version for tensor, version in lent):
            self._lent[index] = lent = []
            return map_tensors(self.held[index], partial(_lend, lent=lent), (Tensor, np.ndarray))
        assert self.read is not None and self._convert is not None
        return map_tensors(self.read(self.parts[index], self.seed), self._convert)


def _lend(values: Tensor | np.ndarray, lent: list[tuple[Tensor, int]]) -> Tensor | np.ndarray:
    """A copy. A large tensor goes out itself, and its micro-batch is read again if it comes back changed."""
    if isinstance(values, np.ndarray):
        return values.copy()
    if values.layout != torch.strided or values.nbytes <= _COPIED_BYTES:
        return values.clone()
    lent.append((values, values._version))
    return values


class Step:
    """What Lightning passes as a batch: this worker's share of each source."""

    def __init__(self, seed: int, shares: dict[str, Share]) -> None:
        self.seed = seed
        self.shares = shares
        self.waited = 0.0  # seconds, for it to be loaded

    def pin_memory(self) -> "Step":
        for share in self.shares.values():
            share.held = [map_tensors(batch, Tensor.pin_memory) for batch in share.held]
        return self


@dataclass
class Plan:
    """Step t's `Step`, for one rank. It can be sent to loader processes.

    In training `solver` gives the size of each random batch. Without it, the steps walk once
    through `count` samples in order, one micro-batch for each rank. With `lockstep` all ranks get as many
    micro-batches, as sharding needs.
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

    def __getitem__(self, index: int) -> Step:
        step = Step(derive_seed(self.seed, index), {})
        sizes: defaultdict[str, list[int]] = defaultdict(list)
        for name, keys in self._batches(index):
            mine = keys[len(keys) * self.rank // self.workers : len(keys) * (self.rank + 1) // self.workers]
            # Even micro-batches, so that batch norm never gets a remainder of one sample.
            parts = np.array_split(mine, -(-len(mine) // self.micro_batch)) if len(mine) else []
            step.shares[name] = Share(len(keys), parts, derive_seed(step.seed, name) if self.solver else self.seed)
            if self.lockstep:  # two samples, which batch norm needs
                step.shares[name].fill(
                    -(-len(keys) // (self.workers * self.micro_batch)), keys[: min(self.micro_batch, 2)]
                )
            with host_defaults(self.dtype):
                step.shares[name].hold(self.sources[_kind(name)], sizes[_kind(name)], more=_kind(name) == "plain")
        return step

    def _batches(self, index: int) -> Iterator[tuple[str, np.ndarray]]:
        for name, source in self.sources.items():
            stream = derive_seed(self.seed, name)
            if self.solver is None:
                width = self.micro_batch * self.workers
                yield name, np.arange(index * width, min((index + 1) * width, self.count))
            elif name == "plain":
                steps, count = self.solver.plain_batches()
                for number in range(steps):
                    yield plain_name(number), source.draw(count, (index * steps + number) * (count or 0), stream)
            elif (count := self.solver.batch_size(index, upper=name == "upper")) != 0:
                yield name, source.draw(count, self.solver.drawn_before(index, upper=name == "upper"), stream)

    def reader(self, name: str) -> Callable[[np.ndarray, int], Any]:
        def read(keys: np.ndarray, seed: int) -> Any:
            with host_defaults(self.dtype):
                return self.sources[_kind(name)].load(keys, seed)

        return read


def _kind(name: str) -> str:
    """The source of a batch. All plain batches have the same."""
    return name.split()[0]


class StepLoader:
    """`length` steps of a plan from the step that `start` names. Every rank gets as many."""

    def __init__(self, plan: Plan, length: int, start: Callable[[], int], num_workers: int, pin: bool) -> None:
        self._plan, self._length, self._start = plan, length, start
        self._num_workers, self._pin = num_workers, pin

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Step]:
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

    def _in_processes(self, indices: range) -> Iterator[Step]:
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
