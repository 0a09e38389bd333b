"""Sources of text that are streams: their windows of tokens, and the batches that mix them with the cached texts."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

import bilevel_lightning as bl

from ..pretrained.causal_lm import Tokenizer
from .windows import PADDING, EvenWindows, MixedWindows


@runtime_checkable
class _HasEpochs(Protocol):
    def set_epoch(self, epoch: int, /) -> None: ...


@runtime_checkable
class _Stateful(Protocol):
    def state_dict(self) -> Any: ...

    def load_state_dict(self, state: Any, /) -> None: ...


@runtime_checkable
class _HasShards(Protocol):
    num_shards: int

    def shard(self, num_shards: int, index: int, contiguous: bool) -> Any: ...


@dataclass
class _WindowStream(IterableDataset[np.ndarray]):
    """The windows that tile a stream of documents, so that a pass predicts each token once. The last one is padded.

    Attributes:
        encode: Returns the tokens of a row.
        carry: The tokens before the present document that no window has used up. It begins as the start token.
        done: The number of windows that have been yielded since the present document was read.
    """

    documents: Any
    encode: Callable[[Any], np.ndarray]
    context: int
    carry: list[int]
    done: int = 0

    def set_epoch(self, epoch: int) -> None:
        if isinstance(self.documents, _HasEpochs):
            self.documents.set_epoch(epoch)

    def __iter__(self) -> Iterator[np.ndarray]:
        for row in self._rows():
            tokens = np.concatenate([self.carry, self.encode(row)]).astype(np.int64)
            count = (len(tokens) - 1) // self.context
            while self.done < count:
                start, self.done = self.done * self.context, self.done + 1
                yield tokens[start : start + self.context + 1].copy()
            self.carry, self.done = tokens[count * self.context :].tolist(), 0
        if len(rest := self.carry) > 1:
            self.carry = rest[-1:]
            yield np.array(rest + [PADDING] * (self.context + 1 - len(rest)), np.int64)

    def _rows(self) -> Iterator[Any]:
        return iter(copy.copy(self.documents))


@dataclass
class _StatefulWindowStream(_WindowStream):
    """The windows of documents that have a `state_dict`. Its own state is theirs from before the present document."""

    before: Any = None

    def _rows(self) -> Iterator[Any]:
        self.before = copy.deepcopy(self.documents.state_dict()) if self.before is None else self.before
        for row in self.documents:
            yield row
            self.before = copy.deepcopy(self.documents.state_dict())

    def state_dict(self) -> dict[str, Any]:
        documents = self.documents.state_dict() if self.before is None else self.before
        return {"documents": documents, "carry": self.carry, "done": self.done}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.before, self.carry, self.done = state["documents"], state["carry"], state["done"]
        self.documents.load_state_dict(copy.deepcopy(self.before))

    @property
    def num_shards(self) -> int:
        return self.documents.num_shards if isinstance(self.documents, _HasShards) else 1

    def shard(self, num_shards: int, index: int, contiguous: bool) -> "_StatefulWindowStream":
        return replace(self, documents=self.documents.shard(num_shards=num_shards, index=index, contiguous=contiguous))


def windows_of(documents: Any, name: str, field: str, tokenizer: Tokenizer, context: int) -> IterableDataset[Any]:
    """Returns the stream of the windows of these documents. Each document ends in a newline, as in a file."""

    def encode(row: Any) -> np.ndarray:  # A copy of the stream shares a function, and so does not copy the tokenizer.
        if isinstance(row, Mapping) and field not in row:
            raise bl.BilevelError(
                f"A row of the stream {name!r} has no {field!r}. "
                f"Set `data.field` to one of: {', '.join(map(str, row))}."
            )
        text = row[field] if isinstance(row, Mapping) else row
        if not isinstance(text, str | None):
            raise bl.BilevelError(
                f"The stream {name!r} gives a {type(text).__name__} as a document. Give texts, or records with a text "
                f"in {field!r}."
            )
        return tokenizer.encode(text.removesuffix("\n") + "\n") if text else np.zeros(0, np.int64)

    kind = _StatefulWindowStream if isinstance(documents, _Stateful) else _WindowStream
    return kind(documents, encode, context, [tokenizer.start])


class _Streams(bl.StreamSource):
    """Batches whose keys begin with a source and an offset. The first sources are the cached texts of `windows`."""

    def __init__(self, windows: EvenWindows | MixedWindows, streams: Mapping[str, IterableDataset[Any]]) -> None:
        super().__init__(streams)
        self._windows_at = windows.windows_at
        self._names = [*itertools.repeat(None, len(windows.texts)), *streams]

    def stream_names(self, keys: np.ndarray) -> list[str | None]:
        return [self._names[int(source)] for source in keys[:, 0]]

    def _tokens(self, keys: np.ndarray, rows: list[Any]) -> Tensor:
        return torch.stack(
            [
                self._windows_at(key[:1].astype(np.int64), key[1:2])[0] if row is None else torch.from_numpy(row)
                for key, row in zip(keys, rows, strict=True)
            ]
        )


class EvenStreams(_Streams):
    """The batches of `EvenWindows`, where some of the sources are streams."""

    def __init__(self, windows: EvenWindows, streams: Mapping[str, IterableDataset[Any]]) -> None:
        super().__init__(windows, streams)
        self._even = windows

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        return self._even.draw(count, position, seed)

    def collate(self, keys: np.ndarray, rows: list[Any]) -> dict[str, Any]:
        return self._even.batch(keys, self._tokens(keys, rows))


class MixedStreams(_Streams):
    """Windows from the mixture as it is at the start of a step, when that step's rows are read."""

    def __init__(
        self, windows: MixedWindows, streams: Mapping[str, IterableDataset[Any]], mixture: Callable[[], np.ndarray]
    ) -> None:
        super().__init__(windows, streams)
        self._mixed, self._mixture = windows, mixture

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        # In their own order the keys go source by source, and one worker alone would read its part of a stream.
        keys = np.random.default_rng([seed, position, 1]).permutation(self._mixed.draw(count, position, seed))
        return np.stack([self._mixed.sources(keys, self._mixture()), keys[:, 1]], 1)

    def collate(self, keys: np.ndarray, rows: list[Any]) -> Tensor:
        return self._tokens(keys, rows)
