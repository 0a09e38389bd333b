"""Sources, which draw the keys of a batch and load its samples: the base class, and the one for map-style data sets."""

import functools
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset, default_collate, get_worker_info

from ..core.errors import BilevelError
from ..core.seeds import derive_seed
from ..runtime.randomness import forked_generators, generator_states, reseed, seeded

_MIN_CACHED_BYTES = 2**21  # The copy of a full batch is cached from this size on.


class Source(ABC):
    """The base class for data that draws its own batches, which `BilevelData` takes in place of a data set.

    Subclass it when batches are not uniform, such as balanced ones.

    Keys are an array with one entry, or one row, for each sample. Evaluation loads the keys 0, 1, 2 and so on.

    Examples:
        >>> class Neighbours(bl.Source):
        ...     def __len__(self):
        ...         return 100
        ...     def draw(self, count, position, seed):
        ...         return np.arange(100) if count is None else np.arange(position, position + count) % 100
        ...     def load(self, keys, seed):
        ...         return torch.from_numpy(keys)
        >>> Neighbours().draw(3, position=99, seed=0)
        array([99,  0,  1])
    """

    @abstractmethod
    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        """Returns the keys of the batch that follows `position` samples in the random stream of `seed`.

        The batch has `count` samples, or all samples if `count` is `None`.
        """

    @abstractmethod
    def load(self, keys: np.ndarray, seed: int) -> Any:
        """Returns the micro-batch with these keys. A sample must depend only on its key and the seed."""


def seed_of_batch(seed: int, purpose: str, keys: np.ndarray) -> int:
    """Returns a seed that depends on all the keys, for code that sees a whole micro-batch."""
    keys = np.asarray(keys)
    return derive_seed(
        seed, purpose, zlib.crc32(repr(keys.tolist()).encode() if keys.dtype == object else keys.tobytes())
    )


class SeededSource(Source):
    """A wrapper that seeds the global generators for a user's source, which may draw from them."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        with seeded(derive_seed(seed, "draw", position)):
            return self._source.draw(count, position, seed)

    def load(self, keys: np.ndarray, seed: int) -> Any:
        with seeded(seed_of_batch(seed, "load", keys)):
            return self._source.load(keys, seed)


@functools.lru_cache(maxsize=4)
def _shuffled(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(size)


@runtime_checkable
class _MapStyle(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, key: int, /) -> Any: ...


class DatasetSource(Source):
    """A map-style data set as a source of uniformly drawn batches."""

    def __init__(self, dataset: Any, name: str, collate: Callable[[list[Any]], Any] | None, reshuffle: bool) -> None:
        if not isinstance(dataset, _MapStyle):
            raise BilevelError(
                f"The {name} data is a {type(dataset).__name__}. Give a map-style data set, one with `__len__` and "
                "`__getitem__`, or an `IterableDataset`, and no DataLoader around it."
            )
        if len(dataset) == 0:
            raise BilevelError(f"The {name} data set is empty. Give it at least one sample.")
        self.dataset: Any = dataset
        self._collate, self._reshuffle = collate, reshuffle
        self._reads_batches = _reads_batches(dataset)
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
            is_full_batch = len(keys) == len(self) and np.array_equal(keys, np.arange(len(keys)))
            return [
                self._cached_copy(column, tensor)
                if is_full_batch and _is_worth_caching(tensor)
                else tensor.index_select(0, index.to(tensor.device))
                for column, tensor in enumerate(self.dataset.tensors)
            ]
        with forked_generators():
            samples = self._samples(keys.tolist(), seed)
            if self._collate is None:
                return default_collate(samples)
            reseed(seed_of_batch(seed, "collate", keys))
            return self._collate(samples)

    def _samples(self, keys: list[int], seed: int) -> list[Any]:
        """Returns the rows. A data set that draws random numbers is read row by row, each with its own seed."""
        if self._reads_batches:
            before, samples = generator_states(), self.dataset.__getitems__(keys)
            if generator_states() == before:
                return samples
            self._reads_batches = False
        samples = []
        for key in keys:
            reseed(derive_seed(seed, key))
            samples.append(self.dataset[key])
        return samples

    def _cached_copy(self, column: int, tensor: Tensor) -> Tensor:
        """Returns a copy that serves every step, until a loss modifies it or the data set changes."""
        source, copy, versions = self._copies.get(column, (None, tensor, None))
        if source is not tensor or versions != (tensor._version, copy._version):
            copy = tensor.clone(memory_format=torch.contiguous_format)
            self._copies[column] = tensor, copy, (tensor._version, copy._version)
        return copy


def _reads_batches(dataset: object) -> bool:
    """Returns whether the data set has a `__getitems__` that does not bypass a subclass's `__getitem__`."""
    members = next(vars(cls) for cls in type(dataset).__mro__ if vars(cls).keys() & {"__getitem__", "__getitems__"})
    return members.get("__getitems__") is not None


def _is_worth_caching(tensor: Tensor) -> bool:
    """Returns whether a tensor is large and its modifications can be tracked.

    A loader process caches nothing, since it would share its copy with a step that may still modify it.
    """
    is_tracked = not (tensor.is_inference() or torch.is_inference_mode_enabled() or tensor.requires_grad)
    return is_tracked and tensor.nbytes >= _MIN_CACHED_BYTES and get_worker_info() is None
