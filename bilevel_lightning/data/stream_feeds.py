"""Filling a step's batches with the rows of streams, and the places in them at which a run resumes."""

import itertools
import pickle
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch.utils.data import IterableDataset
from torch.utils.data._utils import worker

from ..core.errors import BilevelError
from ..core.micro_batches import source_name
from ..core.seeds import derive_seed
from ..runtime.randomness import host_defaults, seeded
from .batches import RankBatch, StepBatch
from .loader_processes import in_processes
from .sampler import StepSampler
from .sources import Source, seed_of_batch
from .stream_sources import DatasetStream, StreamSource, copied
from .streams import Cursor, Gather, Place, Stream

_MAX_EVALUATED_ROWS = 2**17  # A longer stream may be endless, and is evaluated only if the Trainer has a limit.

Places = dict[int, dict[str, Place]]
"""The place in each stream, by the worker's rank and the stream's name."""

_Samples = list[tuple[Any, Any]]  # Keys with their rows.
_StepRows = tuple[dict[str, _Samples], dict[str, Place]]  # The samples of each batch, and the places after them.


def streams_of(sources: Mapping[str, Source], seed: int, rank: int = 0, workers: int = 1) -> dict[str, Stream]:
    """Returns the streams that the sources read, by name."""
    return {
        name: Stream(dataset, name, derive_seed(seed, name), rank, workers)
        for source in sources.values()
        if isinstance(source, StreamSource)
        for name, dataset in source.streams.items()
    }


@dataclass
class _HeldRows(Source):
    """A worker's rows of one batch, which are held for all passes of a step. A key is an index in the whole batch."""

    source: StreamSource
    samples: _Samples
    start: int
    padding: Any

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        return np.arange(self.start, self.start + len(self.samples))

    def load(self, keys: np.ndarray, seed: int) -> Any:
        if keys[0] < 0:
            return copied(self.padding)
        own_keys, rows = zip(*(self.samples[key - self.start] for key in keys), strict=True)
        with seeded(seed_of_batch(seed, "collate", keys)):
            return self.source.collate(np.array(own_keys), list(rows))


class _Feed:
    """The base of what a `StepLoader` calls to give each step its rows."""

    def __init__(self, sampler: StepSampler) -> None:
        self._sources = {name: source for name, source in sampler.sources.items() if isinstance(source, StreamSource)}
        self._sampler = replace(sampler, sources=self._sources)
        self._padding: dict[str, Any] = {}

    def _hold(self, name: str, rank_batch: RankBatch, samples: _Samples) -> None:
        """Gives a batch its rows. A micro-batch that is left without any becomes padding, which has no weight."""
        sampler, kind = self._sampler, source_name(name)
        held = _HeldRows(self._sources[kind], samples, sampler.share(rank_batch.total).start, None)
        parts = np.split(held.draw(None, 0, 0), np.cumsum(rank_batch.sizes, dtype=int))[:-1]
        rank_batch.sizes = [len(part) for part in parts]
        rank_batch.parts = [part if len(part) else np.array([-1]) for part in parts]
        with host_defaults(sampler.dtype):
            if 0 in rank_batch.sizes and kind not in self._padding:
                self._padding[kind] = held.source.load(held.source.draw(min(sampler.micro_batch, 2), 0, 0), 0)
            held.padding = self._padding.get(kind)
            if not name.startswith("lower "):  # An unrolled step has too many lower batches to preload.
                rank_batch.preload(held, [], more=False, for_gpu=sampler.for_gpu)
        rank_batch.read = replace(sampler, sources={kind: held}).reader(name)


class TrainingFeed(_Feed):
    """Reads each training step's rows once, and records the places in the streams before and after it.

    Args:
        sampler: The sampler of the steps.
        gather: Collects a value from every worker.
        places: The places at the start of each step, by its index, which this object reads and updates. It keeps those
            before and after the latest step, since that step may yet be abandoned.
        prefetch: Whether a loader process may read ahead.
    """

    def __init__(self, sampler: StepSampler, gather: Gather, places: dict[int, Places], *, prefetch: bool) -> None:
        super().__init__(sampler)
        self._gather, self._places = gather, places
        # The batches of another source may depend on the module, and then cannot be read ahead.
        self._prefetch = prefetch and all(isinstance(source, DatasetStream) for source in self._sources.values())
        self._reader: list[Iterator[_StepRows]] = []
        # A loader process that the garbage collector finds in a cycle takes seconds to end, so it is held from outside.
        weakref.finalize(self, self._reader.clear)
        self._next_index: int | None = None

    def __call__(self, step: StepBatch) -> None:
        before = self._places.get(step.index, {}) if step.index else {}
        if step.index != self._next_index:
            self._reader[:] = [self._open(step.index, before)]
        self._next_index = None  # A read that fails leaves the streams at an unknown place.
        samples, after = next(self._reader[0])
        self._next_index = step.index + 1
        self._places.clear()
        self._places.update({step.index: before, step.index + 1: {self._sampler.rank: after}})
        for name, held in samples.items():
            self._hold(name, step.shares[name], held)

    def _open(self, index: int, places: Places) -> Iterator[_StepRows]:
        """Returns the rows of the steps from `index` on. It is a collective call."""
        sampler, places = self._sampler, gathered(places, self._gather)
        own_places = places.get(sampler.rank, places.get(0, {}))
        streams = streams_of(self._sources, sampler.seed, sampler.rank, sampler.workers)
        for name, stream in streams.items():
            if name not in own_places:
                with host_defaults(sampler.dtype):
                    streams[name] = stream.divided(self._gather, by_shards=True)
            elif len(places) == sampler.workers or own_places[name]["split"] == "whole":
                streams[name] = replace(stream, split=own_places[name]["split"])
            else:
                raise BilevelError(
                    f"The checkpoint's {len(places)} workers each read their own part of the {name} stream, and there "
                    f"are now {sampler.workers}, so rows would be lost or repeated. Resume with {len(places)} workers."
                )
        steps = _StepReader(sampler, streams, own_places, index)
        if not self._prefetch:
            return iter(steps)
        return map(pickle.loads, in_processes(steps, sampler.dtype, num_workers=1, collate_fn=_pickled))


@dataclass
class _StepReader(IterableDataset[_StepRows]):
    """The rows of one worker's steps from `start` on. It can be sent to a loader process."""

    sampler: StepSampler
    streams: dict[str, Stream]
    places: dict[str, Place]
    start: int

    def __iter__(self) -> Iterator[_StepRows]:
        # Hugging Face's streams shuffle differently if they see a loader process, which must not change the run.
        worker._worker_info = None
        with host_defaults(self.sampler.dtype):
            cursors = {name: Cursor(stream) for name, stream in self.streams.items()}
            for name in sorted(cursors.keys() & self.places.keys()):
                cursors[name].seek(self.places[name])
        for index in itertools.count(self.start):
            with host_defaults(self.sampler.dtype):
                samples = {name: self._read(name, keys, cursors) for name, keys, _ in self.sampler.batches(index)}
            yield samples, {name: cursor.place() for name, cursor in cursors.items()}

    def _read(self, name: str, keys: np.ndarray, cursors: Mapping[str, Cursor]) -> _Samples:
        source, share = self.sampler.sources[source_name(name)], self.sampler.share(len(keys))
        assert isinstance(source, StreamSource)
        names, own, rows = source.stream_names(keys), range(share.start, share.stop), dict[int, Any]()
        for stream_name, cursor in cursors.items():
            candidates = range(len(keys)) if cursor.stream.split == "whole" else own
            if indices := [index for index in candidates if names[index] == stream_name]:
                rows.update(zip(indices, cursor.take(len(indices)), strict=True))
        return [(keys[index], rows.get(index)) for index in own]


def _pickled(rows: Any) -> bytes:
    """Returns a step's rows as one message, since torch would take a file descriptor for each tensor."""
    return pickle.dumps(copied(rows))


def gathered(places: Places, gather: Gather) -> Places:
    """Returns the places of all workers. It is a collective call."""
    return {rank: place for known in gather(places) for rank, place in known.items()}


class EvaluationFeed(_Feed):
    """Gives the batches of an evaluation one pass over a stream. Building it is a collective call.

    The rows are counted first, so that all workers take the same number of batches.

    Args:
        sampler: The sampler of the batches, whose only source is the stream.
        gather: Collects a value from every worker.
        source: The stream.
        max_batches: The Trainer's limit on the batches, if it is a whole number.

    Attributes:
        count: The number of samples that the batches have room for.
    """

    def __init__(self, sampler: StepSampler, gather: Gather, source: DatasetStream, max_batches: int | None) -> None:
        super().__init__(sampler)
        workers, limits = sampler.workers, [source.max_rows] if source.max_rows else []
        limits += [] if max_batches is None else [max_batches * sampler.micro_batch * workers]
        with host_defaults(sampler.dtype):
            stream = Stream(source.dataset, source.name, sampler.seed, sampler.rank, workers)
            self._stream = stream.divided(gather, by_shards=False)
            parts = 1 if self._stream.split == "whole" else workers
            self._rows = self._stream.count(-(-min(limits) // parts) if limits else _MAX_EVALUATED_ROWS + 1)
        most = max(gather(self._rows))
        if not most:
            raise BilevelError(f"The {source.name} stream is empty. Give it at least one sample.")
        if not limits and most > _MAX_EVALUATED_ROWS:
            raise BilevelError(
                f"The {source.name} stream has more than {_MAX_EVALUATED_ROWS:,} rows, and may never end. Give a "
                f"shorter one, or set the Trainer's `limit_{source.name.partition('/')[0]}_batches` to a whole number, "
                "which may be more than the stream has."
            )
        self.count, self._left = most * parts, 0
        self._cursor: Cursor | None = None

    def __call__(self, step: StepBatch) -> None:
        ((name, rank_batch),) = step.shares.items()
        share = self._sampler.share(rank_batch.total)
        is_whole = self._stream.split == "whole"
        with host_defaults(self._sampler.dtype):
            if self._cursor is None or step.index == 0:
                self._cursor, self._left = Cursor(self._stream), self._rows
            rows = self._cursor.take(min(rank_batch.total if is_whole else sum(rank_batch.sizes), self._left))
        self._left -= len(rows)
        self._hold(name, rank_batch, list(enumerate(rows[share] if is_whole else rows)))
