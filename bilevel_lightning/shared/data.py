"""Two data sets, one for each loss of a shared lower network."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset, default_collate, get_worker_info

from ..core.errors import BilevelError
from ..core.seeds import derive_seed
from ..runtime.randomness import forked_generators, reseed
from ..training.data import StepData
from ..training.sampling import Source, StepLoader

_KEPT_BYTES = 2**21


@functools.lru_cache(maxsize=4)
def _shuffled(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(size)


class _Samples(Source):
    def __init__(self, dataset: Any, name: str, collate: Callable[[list[Any]], Any] | None, reshuffle: bool) -> None:
        if isinstance(dataset, IterableDataset) or not all(hasattr(dataset, n) for n in ("__len__", "__getitem__")):
            raise BilevelError(
                f"The {name} data is a {type(dataset).__name__}. Give a map-style data set, one with "
                "`__len__` and `__getitem__`, and no DataLoader around it."
            )
        if len(dataset) == 0:
            raise BilevelError(f"The {name} data set is empty. Give it at least one sample.")
        self.dataset, self._collate, self._reshuffle = dataset, collate, reshuffle
        self._copies: dict[int, tuple[Tensor, Tensor, tuple[int, int]]] = {}

    def __len__(self) -> int:
        return len(self.dataset)

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        size = len(self.dataset)
        if count is None or count >= size:
            return np.arange(size)
        if not self._reshuffle:
            return np.random.default_rng([seed, position]).choice(size, count, replace=False)
        epoch, start = divmod(position, size)
        keys = _shuffled(size, seed, epoch)[start : start + count]
        return keys if len(keys) == count else np.append(keys, _shuffled(size, seed, epoch + 1)[: count - len(keys)])

    def load(self, keys: np.ndarray, seed: int) -> Any:
        if type(self.dataset) is TensorDataset and self._collate is None:
            index = torch.from_numpy(keys)
            whole = len(keys) == len(self) and np.array_equal(keys, np.arange(len(keys)))
            return [
                self._whole(place, tensor)
                if whole and _is_worth_keeping(tensor)
                else tensor.index_select(0, index.to(tensor.device))
                for place, tensor in enumerate(self.dataset.tensors)
            ]
        samples = []
        with forked_generators():
            for key in keys.tolist():
                reseed(derive_seed(seed, key))
                samples.append(self.dataset[key])
        return (self._collate or default_collate)(samples)

    def _whole(self, place: int, tensor: Tensor) -> Tensor:
        """One copy serves every step, until a loss changes it or someone changes the data set."""
        source, copy, versions = self._copies.get(place, (None, tensor, None))
        if source is not tensor or versions != (tensor._version, copy._version):
            copy = tensor.clone(memory_format=torch.contiguous_format)
            self._copies[place] = tensor, copy, (tensor._version, copy._version)
        return copy


def _is_worth_keeping(tensor: Tensor) -> bool:
    """Not in a loader process, whose copy would be shared with a step that may still change it."""
    watched = not (tensor.is_inference() or torch.is_inference_mode_enabled() or tensor.requires_grad)
    return watched and tensor.nbytes >= _KEPT_BYTES and get_worker_info() is None


class BilevelData(StepData):
    """Map-style data sets for the two losses of a `BilevelModule`. A batch may be nested in any way.

    A `Source` with a length may stand in place of any of them.

    Args:
        lower: Samples for the lower loss.
        upper: Samples for the upper loss.
        val: Samples for `val/upper_loss`. The default is `upper`.
        test: Samples for `test/upper_loss`. The default is none.
        plain: Samples for the plain steps that a solver's `lower_steps` adds. The default is `lower`.
        collate_fn: As in DataLoader.
        reshuffle: Walks through shuffled passes over each set, where the paper draws each batch
            independently. It is faster when each sample has an upper variable of its own.
        seed: Of the batches and their augmentation. The default is `seed_everything`'s, or 0.
        num_workers: Loader processes for each worker.
        steps_per_epoch: An epoch is only a number of steps, and does not change the batches. The
            default is the whole run when `max_steps` is its only bound in steps, and otherwise 100.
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
        self.use(lower, upper, val, test)
        if plain is not None:
            self._sources["plain"] = self._wrapped(plain, "plain")

    def use(self, lower: Any, upper: Any, val: Any = None, test: Any = None, *, plain: Any = None) -> None:
        """Sets the data sets. A subclass that reads files calls this in `setup`."""
        parts = {"lower": lower, "upper": upper, "val": upper if val is None else val, "test": test}
        parts["plain"] = plain
        self._sources = {name: self._wrapped(data, name) for name, data in parts.items() if data is not None}

    def _wrapped(self, data: Any, name: str) -> Source:
        return data if isinstance(data, Source) else _Samples(data, name, self._collate, self._reshuffle)

    def _source(self, name: str) -> Any:
        if name not in self._sources:
            raise BilevelError(f"There is no {name} data. Pass a data set as `BilevelData({name}=...)`.")
        return self._sources[name]

    def has_test(self) -> bool:
        return "test" in self._sources

    def fingerprint(self) -> str:
        return " and ".join(f"{len(self._source(name))} {name} samples" for name in ("lower", "upper"))

    def describe(self) -> list[str]:
        parts = {name: own for name, own in self._sources.items() if name != "plain" and hasattr(own, "__len__")}
        return [", ".join(f"{name}: {len(own):,}" for name, own in parts.items()) + " samples"] * bool(parts)

    def train_dataloader(self) -> StepLoader:
        sources = {name: self._source(name) for name in ("lower", "upper")}
        return self._training(sources | {"plain": self._sources.get("plain", sources["lower"])})

    def val_dataloader(self) -> StepLoader:
        return self._evaluation("upper", self._source("val"), len(self._source("val")), "val")

    def test_dataloader(self) -> StepLoader:
        return self._evaluation("upper", self._source("test"), len(self._source("test")), "test")
