"""The data module of a shared lower network, with one data set for each loss."""

from collections.abc import Callable, Sequence, Sized
from typing import Any

import numpy as np
from torch.utils.data import Dataset, IterableDataset

from ..core.errors import BilevelError
from ..data.batches import RankBatch, StepBatch
from ..data.evaluation_sets import by_part, sets_of
from ..data.sampler import StepLoader, StepSampler
from ..data.signatures import Signature, agree, signature_of
from ..data.sources import DatasetSource, SeededSource, Source
from ..data.stream_feeds import EvaluationFeed, Places, TrainingFeed, gathered, streams_of
from ..data.stream_sources import DatasetStream, StreamSource
from ..parallel.collectives import all_objects
from ..runtime.randomness import host_defaults
from ..training.data import StepData, evaluation_seed, one_or_several
from ..training.lightning_patches import is_overridden

_TRAINING_PARTS = ("lower", "upper", "plain")
_DEFAULT_VAL_ROWS = 1024  # of an upper stream, which may be endless


class BilevelData(StepData, essential_hooks=True):
    """Gives a `BilevelModule` its batches, from one data set for each loss.

    A data set is map-style, or a stream: an `IterableDataset` or a streaming set of Hugging Face. A batch may be nested
    in any way. A `Source` with a length may stand in the place of any data set. Each worker reads only its part of a
    map-style set's batch.

    A stream gives its rows in its own order, and starts again when it ends. A checkpoint holds each worker's place in
    it, so with streams all workers must call `state_dict` together, as the Trainer does.

    Random numbers in a data set or a `collate_fn` are seeded by the step, so a resumed run draws the same ones. A data
    set with `__getitems__` is read a micro-batch at a time, unless it draws random numbers.

    Args:
        lower: The samples for the lower loss, which are usually the training data.
        upper: The samples for the upper loss, which are usually held-out or trusted data.
        val: Samples for `val/upper_loss`. The default is `upper`, or the first 1,024 rows if that is a stream. A list
            or a dict of several sets gives `val/NAME/upper_loss` for each, and their mean.
        test: Samples for `test/upper_loss`, or several sets. The default is none.
        plain: Samples for the plain steps that a solver's `lower_steps` adds. The default is `lower`.
        collate_fn: Makes a batch of a list of samples, as in torch's DataLoader.
        reshuffle: Walks through shuffled passes over each set, where the paper draws each batch independently. It is
            faster when each sample has an upper variable of its own.
        seed: The seed of the batches and their augmentation. The default is that of `seed_everything`, or 0.
        num_workers: The loader processes of each worker. Raise it if the run warns that loading is slow. With
            any, one more process reads the training streams ahead.
        steps_per_epoch: An epoch is only a number of steps, and does not change the batches. The default is the whole
            run when `max_steps` is its only bound in steps, and otherwise 100.

    Examples:
        >>> data = bl.BilevelData(lower=TensorDataset(torch.rand(80, 3)), upper=TensorDataset(torch.rand(20, 3)))
        >>> data.lower_rows()
        80
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        val: Any = None,
        test: Any = None,
        *,
        plain: Any = None,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        reshuffle: bool = False,
        seed: int | None = None,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__(seed, num_workers, steps_per_epoch)
        self._collate, self._reshuffle = collate_fn, reshuffle
        self._sources: dict[str, Source] = {}
        self._places: dict[int, Places] = {}
        self.use(lower, upper, val, test)
        if plain is not None:
            self._sources["plain"] = self._as_source(plain, "plain")

    def use(self, lower: Any, upper: Any, val: Any = None, test: Any = None, *, plain: Any = None) -> None:
        """Sets the data sets. A subclass that reads files calls this in `setup`."""
        self._known_signatures: dict[str, Signature | None] = {}
        parts = {"lower": lower, "upper": upper, "plain": plain}
        parts |= by_part("val", upper if val is None else val, _is_dataset) | by_part("test", test, _is_dataset)
        self._sources = {name: self._as_source(data, name) for name, data in parts.items() if data is not None}
        if val is None and isinstance(source := self._sources.get("val"), DatasetStream):
            source.max_rows = _DEFAULT_VAL_ROWS

    def _as_source(self, data: object, name: str) -> Source:
        if isinstance(data, IterableDataset):  # Hugging Face's streams make themselves instances of it.
            return DatasetStream(data, name, self._collate)
        return data if isinstance(data, Source) else DatasetSource(data, name, self._collate, self._reshuffle)

    def _source(self, name: str) -> Any:
        if name not in self._sources:
            raise BilevelError(f"There is no {name} data. Pass a data set as `BilevelData({name}=...)`.")
        return self._sources[name]

    def lower_rows(self) -> int:
        """Returns the number of rows in the lower data, which are those that `score` scores."""
        source = self._source("lower")
        if isinstance(source, StreamSource):
            raise BilevelError("The lower data is a stream, whose rows have no numbers. Give a map-style data set.")
        if not isinstance(source, DatasetSource):
            raise BilevelError(
                "The lower data is a `Source`, whose keys may not be rows. To score them, give a data set."
            )
        return len(source)

    def trial_step(self, sizes: Sequence[int]) -> tuple[str, StepBatch]:
        """Returns the name of a loss, and a step with micro-batches of these sizes for it, the same on every worker."""
        name = "lower" if "lower" in self._sources else next(iter(self._sources))
        kind, source = "lower" if name == "lower" else "upper", SeededSource(self._source(name))
        keys = source.draw(max(sizes), 0, 0)
        rank_batch = RankBatch(len(keys), [keys[np.arange(size) % len(keys)] for size in sizes], 0)
        rank_batch.read = StepSampler({kind: source}, 0, 0, 1, 1, self._dtype).reader(kind)
        return kind, StepBatch(0, {kind: rank_batch})

    def has_test(self) -> bool:
        return sets_of("test", self._sources)[0] in self._sources

    def fingerprint(self) -> str:
        sources = {name: self._source(name) for name in ("lower", "upper")}
        return " and ".join(
            f"{'streamed' if isinstance(source, StreamSource) else len(source)} {name} samples"
            for name, source in sources.items()
        )

    def _signatures(self) -> dict[str, Signature | None]:
        """Returns signatures of the training data's content, as it was when they were first asked for.

        A subclass with a `fingerprint` of its own needs none.
        """
        if is_overridden(self.fingerprint, BilevelData):
            return {}
        for name, source in self._training_sources().items():
            if name not in self._known_signatures and not isinstance(source, StreamSource):
                with host_defaults(self._dtype):
                    self._known_signatures[name] = signature_of(source)
        return self._known_signatures

    def _training_sources(self) -> dict[str, Source]:
        return {name: self._sources[name] for name in _TRAINING_PARTS if name in self._sources}

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict() | {"signatures": dict(self._signatures())}
        if self._places and self.trainer is not None:
            _, module = self._trainer_and_module()
            step = module.run_record.state.solver.step  # The streams may have been read further than was committed.
            state["streams"] = {"step": step, "places": gathered(self._places.get(step, {}), self._gather)}
        return state

    def _gather(self, value: Any) -> list[Any]:
        return all_objects(value, self._trainer_and_module()[0].world_size)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if "streams" in state_dict and self.trainer is not None and self.trainer.state.fn == "fit":
            self._places[state_dict["streams"]["step"]] = state_dict["streams"]["places"]

    def change_since(self, state: dict[str, Any]) -> str | None:
        if change := super().change_since(state):
            return change
        for name, stored in state.get("signatures", {}).items():
            if stored and (present := self._signatures().get(name)) and not agree(stored, present):
                return f"the {name} data has as many samples as before, and their content has changed"
        places = state.get("streams", {}).get("places", {})
        streams = streams_of(self._training_sources(), state["seed"], 0, len(places)) if places else {}
        with host_defaults(self._dtype):
            for name, stream in streams.items():
                if name in places[0] and stream.has_changed(places[0][name]):
                    return f"the {name} stream begins with other rows, as it does if it is shuffled without a seed"
        return None

    def describe(self) -> list[str]:
        parts = {
            name: source for name, source in self._sources.items() if name != "plain" and isinstance(source, Sized)
        }
        lines = [", ".join(f"{name}: {len(source):,}" for name, source in parts.items()) + " samples"] if parts else []
        return lines + [
            f"{name}: " + (f"at most the first {source.max_rows:,} rows of upper" if source.max_rows else "a stream")
            for name, source in self._sources.items()
            if isinstance(source, DatasetStream)
        ]

    def train_dataloader(self) -> StepLoader:
        sources = {name: self._source(name) for name in ("lower", "upper")}
        if self.trainer is not None and self.trainer.checkpoint_callbacks:
            self._signatures()
        sources["plain"] = self._sources.get("plain", sources["lower"])
        loader = self._training({name: _seeded(source) for name, source in sources.items()})
        self._places = dict(self._places)  # A shallow copy of this object must not move the original's places.
        if any(isinstance(source, StreamSource) for source in sources.values()):
            loader.feed = TrainingFeed(loader.step_sampler, self._gather, self._places, prefetch=loader.num_workers > 0)
        trainer, module = self._trainer_and_module()
        for key in sets_of("test", self._sources) if module.run_record.in_run and trainer.limit_test_batches else ():
            if isinstance(self._sources.get(key), StreamSource):
                self._evaluation_of(key, "test")  # This refuses a bad stream before training, and not after it.
        return loader

    def val_dataloader(self) -> Any:
        return self._loaders("val")

    def test_dataloader(self) -> Any:
        return self._loaders("test")

    def _loaders(self, part: str) -> Any:
        return one_or_several([self._evaluation_of(key, part) for key in sets_of(part, self._sources)])

    def _evaluation_of(self, key: str, part: str) -> StepLoader:
        source = self._source(key)
        if not isinstance(source, StreamSource):
            return self._evaluation("upper", _seeded(source), len(source), key)
        if not isinstance(source, DatasetStream):
            raise BilevelError(f"The {key} data is a `StreamSource`, which has no end. Give a data set as `{part}`.")
        trainer, _ = self._trainer_and_module()
        limit = vars(trainer)[f"limit_{part}_batches"]
        sampler = self._step_sampler({"upper": source}, evaluation_seed(key))
        feed = EvaluationFeed(sampler, self._gather, source, limit if isinstance(limit, int) else None)
        loader = self._evaluation("upper", source, feed.count, key)
        loader.feed, loader.num_workers = feed, 0
        return loader


def _seeded(source: Source) -> Source:
    """Seeds the global generators around a user's source. A `DatasetSource` and the feed of a stream do that."""
    return source if isinstance(source, DatasetSource | StreamSource) else SeededSource(source)


def _is_dataset(entry: object) -> bool:
    """Returns whether a list's entry is a data set. If it is not, the list is itself one data set of samples."""
    return isinstance(entry, Dataset | Source) or type(entry).__name__.endswith("Dataset")
