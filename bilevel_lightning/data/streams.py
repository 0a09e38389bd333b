"""Reading an iterable data set pass after pass, and returning to a stored place in it."""

import copy
import itertools
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypedDict, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..core.errors import BilevelError
from ..core.seeds import derive_seed
from ..core.trees import leaves, map_nodes, map_tensors
from ..runtime.logging import remark, warn
from ..runtime.randomness import forked_generators, reseed
from ..storage.descriptions import is_plain
from .signatures import TOLERANCE

_COMPARED_ROWS = 32
_SAMPLED_ELEMENTS = 256
_ARRAY = "__ndarray__"

Split = Literal["whole", "shards", "own"]
"""What a worker reads: all rows, of which it keeps its part, some of the shards, or what the stream gives it."""

Gather = Callable[[Any], list[Any]]
"""A collective call that returns every worker's value, in the order of their ranks."""

Digest = tuple[int, float, float]
"""A row's checksum of all that is exact, a projection of the values that may be rounded, and its tolerance."""


class Place(TypedDict):
    """One worker's place in a stream, as a checkpoint holds it.

    Attributes:
        epoch: The number of passes that have ended.
        row: The number of rows that were read in this pass.
        state: The stream's `state_dict` after `state_row` rows, if it has one. That is before the `last` rows, so that
            reading those again shows whether the state restores the stream.
        first: The digests of the stream's first rows.
        last: The digests of the rows just before this place.
    """

    split: Split
    epoch: int
    row: int
    state: Any
    state_row: int
    first: list[Digest]
    last: list[Digest]


@runtime_checkable
class _Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> None: ...


@runtime_checkable
class _HasShards(_Stateful, Protocol):
    """A stream of Hugging Face's `datasets`, or one with the same interface."""

    num_shards: int

    def shard(self, num_shards: int, index: int, contiguous: bool) -> Any: ...


@runtime_checkable
class _HasEpochs(Protocol):
    def set_epoch(self, epoch: int, /) -> None: ...


@dataclass(frozen=True)
class Stream:
    """One worker's view of an iterable data set. Each pass reads a copy, so the user's object stays as it is."""

    dataset: Any
    name: str
    seed: int
    rank: int = 0
    workers: int = 1
    split: Split = "whole"

    def opened(self, epoch: int, state: Any = None) -> Any:
        """Returns a copy of the data set that is at the start of a pass, or at this `state_dict` within it."""
        try:
            dataset = (copy.deepcopy if isinstance(self.dataset, _Stateful) else copy.copy)(self.dataset)
        except TypeError as error:
            raise BilevelError(
                f"The {self.name} stream cannot be copied ({error}), and each pass needs a copy with its own state. "
                "Open its files and connections in `__iter__`."
            ) from None
        if self.split == "shards":
            dataset = dataset.shard(num_shards=self.workers, index=self.rank, contiguous=False)
        if isinstance(dataset, _HasEpochs):
            dataset.set_epoch(epoch)
        if state is not None:
            dataset.load_state_dict(map_nodes(_as_numpy, copy.deepcopy(state)))
        return dataset

    def rows(self, dataset: Any, epoch: int, start: int = 0) -> Iterator[Any]:
        """Yields the rows of an opened copy, and seeds the global generators for each by its number."""
        reseed(derive_seed(self.seed, epoch, start))
        for number, row in enumerate(dataset, start + 1):
            yield row
            reseed(derive_seed(self.seed, epoch, number))

    def count(self, limit: int) -> int:
        """Returns the number of rows in the first pass, or `limit` if there are more."""
        with forked_generators():
            return sum(1 for _ in itertools.islice(self.rows(self.opened(0), 0), limit))

    def first_digests(self) -> list[Digest]:
        with forked_generators():
            return [_digest(row) for row in itertools.islice(self.rows(self.opened(0), 0), _COMPARED_ROWS)]

    def is_repeatable(self) -> bool:
        """Returns whether the stream begins with the same rows each time."""
        return _agree(self.first_digests(), self.first_digests())

    def has_changed(self, place: Place) -> bool:
        """Returns whether the stream begins with other rows than it did, as far as one process can tell."""
        if place["split"] == "own":
            return False
        stream, first = replace(self, split=place["split"]), place["first"]
        return not _agree(first, stream.first_digests()[: len(first)]) and stream.is_repeatable()

    def divided(self, gather: Gather, *, by_shards: bool) -> "Stream":
        """Returns the stream with the split that suits it. It is a collective call.

        A stream that gives the workers different rows has divided itself, and dividing it again would lose rows.
        """
        if self.workers == 1:
            return self
        starts = gather(self.first_digests())
        if not all(_agree(starts[0], start) for start in starts):
            if not all(starts):
                raise BilevelError(
                    f"The {self.name} stream gives worker {starts.index([])} no rows. Give each worker a part, use "
                    "fewer workers, or give all of them the whole stream, which is then divided for you."
                )
            checksums = {tuple(checksum for checksum, *_ in start) for start in starts}
            # With equal checksums, noise from a generator of the stream's own may be all that differs.
            if len(checksums) > 1 or all(gather(self.is_repeatable())):
                return replace(self, split="own")
        sharded = replace(self, split="shards")
        if by_shards and self._has_even_shards() and all(gather(sharded.count(1))):
            return sharded
        return self

    def _has_even_shards(self) -> bool:
        if not isinstance(self.dataset, _HasShards) or self.dataset.num_shards % self.workers:
            return False
        # `skip` and `take` choose other rows in shards than in the whole, which would leak held-out rows into training.
        stages = repr(self.dataset.state_dict())
        return "SkipExamplesIterable" not in stages and "TakeExamplesIterable" not in stages


class Cursor:
    """A reader of a stream, which begins another pass whenever the stream ends."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self._first: list[Digest] = []
        self._open(0)

    def _open(self, epoch: int, row: int = 0, state: Any = None) -> None:
        self._epoch, self._row, self._dataset = epoch, row, self.stream.opened(epoch, state)
        self._rows = self.stream.rows(self._dataset, epoch, row)
        self._states = deque([(row, state)], maxlen=2)
        self._last: deque[Digest] = deque(maxlen=_COMPARED_ROWS)

    def take(self, count: int) -> list[Any]:
        """Returns the next `count` rows."""
        with forked_generators():
            rows = list(self._read(count))
            while len(rows) < count:
                if self._row == 0:
                    raise BilevelError(self._why_empty())
                self._open(self._epoch + 1)
                rows += self._read(count - len(rows))
        return rows

    def _why_empty(self) -> str:
        if self._epoch == 0:
            return f"The {self.stream.name} stream is empty. Give it at least one sample."
        return (
            f"The {self.stream.name} stream has ended, and gives no rows when it is read again. Make its `__iter__` "
            "start from the beginning each time, or lower `max_steps`."
        )

    def _read(self, count: int) -> Iterator[Any]:
        """Yields up to `count` rows of this pass, and records what `place` needs after the last of them."""
        for remaining, row in zip(reversed(range(count)), self._rows, strict=False):
            if self._epoch == 0 and len(self._first) == self._row < _COMPARED_ROWS:
                self._first.append(_digest(row))
            self._row += 1
            if remaining < _COMPARED_ROWS:
                self._last.append(_digest(row))
            if remaining <= 2 * _COMPARED_ROWS and self._row >= self._states[-1][0] + _COMPARED_ROWS:
                self._states.append((self._row, self._state()))
            yield row

    def _state(self) -> Any:
        """Returns a copy of the stream's state that loads with `weights_only=True`, or `None` if there is none."""
        if not isinstance(self._dataset, _Stateful):
            return None
        if is_plain(state := map_nodes(_as_plain, self._dataset.state_dict())):
            return map_tensors(state, Tensor.clone)
        warn(
            f"The `state_dict` of the {self.stream.name} stream holds more than numbers, strings and arrays, so it is "
            "not stored, and a resumed run reads the stream again up to its place."
        )
        return None

    def place(self) -> Place:
        state_row, state = self._states[0]
        return Place(
            split=self.stream.split,
            epoch=self._epoch,
            row=self._row,
            state=state,
            state_row=state_row,
            first=list(self._first),
            last=list(self._last),
        )

    def seek(self, place: Place) -> None:
        """Goes to a stored place: by the stream's state if that gives the same rows again, and else by replaying."""
        if place["row"] == 0:  # Nothing has been read.
            return
        stream, self._first = self.stream, list(place["first"])
        has_state = isinstance(stream.dataset, _Stateful) and (place["state"] is not None or not place["state_row"])
        if has_state and self._reaches(place, place["state_row"], place["state"]):
            return
        if not stream.is_repeatable():
            if not has_state:
                raise BilevelError(
                    f"The {stream.name} stream has no `state_dict` to resume from, and cannot be replayed, since it "
                    "gives other rows each time. Give it `state_dict` and `load_state_dict`, or seed its generator "
                    "in `__iter__`. Or load only the checkpoint's weights, and start a new run."
                )
            warn(
                f"The {stream.name} stream gives other rows each time. It goes on from its `state_dict`, but not as an "
                "unbroken run would. Seed its random numbers, or draw them from the global generators."
            )
            return
        cause = "Its `state_dict` does not restore it, as with a shuffle buffer" if has_state else "It has no state"
        remark(f"The {stream.name} stream is replayed for {place['row']:,} rows. {cause}.")
        if not self._reaches(place, 0, None):
            raise BilevelError(
                f"The {stream.name} stream does not have the rows that the checkpoint had read last, up to row "
                f"{place['row']:,}. Give the same data, with the same seed if it is shuffled, or start a new run."
            )

    def _reaches(self, place: Place, row: int, state: Any) -> bool:
        """Reads from a state up to the place, and returns whether the last rows are the stored ones."""
        with forked_generators():
            self._open(place["epoch"], row, state)
            deque(self._read(place["row"] - row), maxlen=0)
        return self._row == place["row"] and _agree(place["last"], self._last)


def _digest(row: Any) -> Digest:
    """Returns a row's digest. Paths do not count, since the same data may move."""
    exact: list[object] = []
    rounded = [np.zeros(0)]
    for leaf in leaves(row):
        if isinstance(leaf, int | bytes) or (isinstance(leaf, str) and (" " in leaf or "/" not in leaf)):
            exact.append(zlib.crc32(leaf) if isinstance(leaf, bytes) else leaf)
        elif (values := _sampled(leaf)) is not None:
            if values.dtype.kind == "f" or values.dtype == np.uint8:  # Image decoders differ in their rounding.
                rounded.append(values)
            else:
                exact.append(values.tolist())
    numbers = np.nan_to_num(np.concatenate(rounded), posinf=0, neginf=0)
    spread = float(numbers.std()) * len(numbers) ** 0.5 if len(numbers) else 0.0
    return zlib.crc32(ascii(exact).encode()), float(numbers @ np.cos(np.arange(len(numbers)))), TOLERANCE * spread


def _sampled(leaf: Any) -> np.ndarray | None:
    """Returns evenly spaced values of a number, a tensor, an array or an image, and `None` for anything else."""
    with suppress(TypeError, ValueError, RuntimeError):  # NumPy has no sparse or nested tensors.
        if isinstance(leaf, Tensor):
            leaf = (leaf.float() if leaf.dtype == torch.bfloat16 else leaf).numpy(force=True)
        if (values := np.asarray(leaf)).dtype.kind in "biuf":
            return np.asarray(values.flat[:: (values.size // _SAMPLED_ELEMENTS) | 1])
    return None


def _agree(first: Sequence[Digest], second: Sequence[Digest]) -> bool:
    return len(first) == len(second) and all(
        checksum == other[0] and abs(projection - other[1]) <= tolerance + 1e-6 * abs(projection)
        for (checksum, projection, tolerance), other in zip(first, second, strict=True)
    )


def _as_plain(node: object, _: object) -> object:
    if isinstance(node, np.ndarray):
        return {_ARRAY: node.tolist(), "dtype": node.dtype.str}
    return node.item() if isinstance(node, np.generic) else None


def _as_numpy(node: object, _: object) -> object:
    return np.array(node[_ARRAY], node["dtype"]) if isinstance(node, dict) and _ARRAY in node else None
