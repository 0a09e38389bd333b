"""Sources whose samples come from streams: the base class, and the one for a single iterable data set."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from ..core.errors import BilevelError
from ..core.trees import map_tensors
from .sources import Source
from .streams import Cursor, Stream


class StreamSource(Source):
    """The base class for a `Source` that makes its batches of several streams, such as a mixture of them.

    Each key names a stream, and gets that stream's next row. The streams are divided among the workers and resumed like
    one that is given to `BilevelData` directly. Sources that have a stream of the same name share it.

    Args:
        streams: The iterable data sets, by name.

    Examples:
        >>> class Count(torch.utils.data.IterableDataset):
        ...     def __iter__(self):
        ...         return iter(range(100))
        >>> class InTurn(bl.StreamSource):
        ...     def draw(self, count, position, seed):
        ...         return np.arange(position, position + count)
        ...     def stream_names(self, keys):
        ...         return ["odd" if key % 2 else "even" for key in keys]
        ...     def collate(self, keys, rows):
        ...         return torch.tensor(rows)
        >>> source = InTurn({"even": Count(), "odd": Count()})
        >>> source.load(source.draw(5, position=0, seed=0), seed=0)
        tensor([0, 0, 1, 1, 2])
    """

    def __init__(self, streams: Mapping[str, IterableDataset[Any]]) -> None:
        self.streams = dict(streams)

    @abstractmethod
    def stream_names(self, keys: np.ndarray) -> Sequence[str | None]:
        """Returns the stream of each key of a whole batch, or `None` for a key that needs no row.

        It is called just before the step, so it may depend on the module. All workers must get the same names.
        """

    @abstractmethod
    def collate(self, keys: np.ndarray, rows: list[Any]) -> Any:
        """Returns the micro-batch of these keys and their rows. It may be called again with the same rows."""

    def load(self, keys: np.ndarray, seed: int) -> Any:
        """Returns a micro-batch of the streams' first rows, for trial passes and for padding."""
        names = self.stream_names(keys)
        cursors = {name: Cursor(Stream(self.streams[name], name, seed)) for name in set(names) if name is not None}
        return self.collate(keys, [None if name is None else cursors[name].take(1)[0] for name in names])


class DatasetStream(StreamSource):
    """An iterable data set as a source whose batches are consecutive rows.

    Attributes:
        max_rows: The most rows that an evaluation reads, if the stream was not given for evaluation.
    """

    def __init__(self, dataset: IterableDataset[Any], name: str, collate: Callable[[list[Any]], Any] | None) -> None:
        super().__init__({name: dataset})
        self.dataset, self.name, self._collate = dataset, name, collate
        self.max_rows: int | None = None

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        if count is None:
            raise BilevelError(
                f"The {self.name} data is a stream, and the solver takes all of it in each step. Set the solver's "
                "batch size for it, or give a map-style data set."
            )
        return np.arange(position, position + count)

    def stream_names(self, keys: np.ndarray) -> list[str]:
        return [self.name] * len(keys)

    def collate(self, keys: np.ndarray, rows: list[Any]) -> Any:
        return default_collate(rows) if self._collate is None else self._collate(copied(rows))


def copied(tree: Any) -> Any:
    """Returns a copy of the containers, tensors and arrays. A view's copy has only the elements that it shows."""
    return map_tensors(
        tree, lambda part: part.clone() if isinstance(part, Tensor) else part.copy(), (Tensor, np.ndarray)
    )
