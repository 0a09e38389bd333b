"""Reads the rows of a user's map-style data sets class by class, and makes batches of them for the backbone."""

import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate

import bilevel_lightning as bl

from ..extras import first_line
from ..io.cache import digest
from ..io.images import unit_range
from ..io.records.columns import TEXT, Column
from .augmentation import Transform
from .dataset_labels import LABEL_COLUMN, HuggingFaceSet, RowLabels, column_among

_INPUT_COLUMN = Column(("image", "img", *TEXT, "input", "inputs", "features", "x"), "input_column=")
_PROBED_CLASSES = 8  # The first and the last example of this many classes stand for the data.
_CHUNKS = 16


@dataclass(frozen=True)
class Columns:
    """The columns that a user has named, for rows that are dicts."""

    inputs: str | tuple[str, ...] | None
    label: str | None

    def check(self, dataset: Any) -> None:
        """Raises if a data set is known to lack the column of the inputs. A transform could add any column."""
        if isinstance(dataset, HuggingFaceSet) and dataset.format["type"] != "custom":
            _input_columns(self, tuple(dataset.column_names))

    def separate(self, row: Any) -> tuple[Any, Any]:
        """Returns a row's input, and its label if it is a pair."""
        if isinstance(row, Mapping):
            chosen = _input_columns(self, tuple(row))
            return row[chosen] if isinstance(chosen, str) else {name: row[name] for name in chosen}, None
        if not isinstance(row, tuple | list):
            return row, None
        if len(row) > 2:
            raise bl.BilevelError(
                f"A row of the data set has {len(row)} parts. Let it be a pair (input, label), in which several "
                "tensors form a tuple or a dict."
            )
        return row[0], row[1] if len(row) == 2 else None


@cache
def _input_columns(named: Columns, columns: tuple[str, ...]) -> str | list[str]:
    """Returns the column of the inputs, or several that the backbone gets as a dict."""
    if isinstance(named.inputs, tuple):
        return [column_among(columns, _INPUT_COLUMN, name) for name in named.inputs]
    if named.inputs is None and "pixel_values" in columns:  # A transform usually leaves the image beside them.
        return "pixel_values"
    others = [name for name in columns if name != named.label and not LABEL_COLUMN.is_in([name])]
    return column_among(columns, _INPUT_COLUMN, named.inputs, others)


class DatasetClass(NamedTuple):
    """The rows that one class has in a data set. `argument` is the name under which the data set was given."""

    argument: str
    dataset: Any
    labels: RowLabels
    indices: np.ndarray


class DatasetStore:
    """A `ClassStore` that reads an example from its data set whenever it is needed."""

    def __init__(self, classes: Mapping[str, DatasetClass], columns: Columns) -> None:
        self.names, self.counts = [*classes], [len(entry.indices) for entry in classes.values()]
        self._classes, self._columns = [*classes.values()], columns
        self._starts = np.cumsum([0, *self.counts])

    def rows_of(self, number: int) -> range:
        """Returns the rows of the class with this number."""
        return range(self._starts[number], self._starts[number + 1])

    def _locate(self, row: int) -> tuple[int, int]:
        """Returns the number of a row's class, and the row's index in its data set."""
        number = int(self._starts.searchsorted(row, "right")) - 1
        return number, int(self._classes[number].indices[row - self._starts[number]])

    def describe(self, row: int) -> str:
        number, index = self._locate(row)
        return f"`{self._classes[number].argument}[{index}]`, of the class {self.names[number]!r},"

    @contextmanager
    def naming(self, row: int, failure: str) -> Iterator[None]:
        """Turns an error of the user's code into one that names the row."""
        try:
            yield
        except bl.BilevelError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise bl.BilevelError(f"{self.describe(row)} {failure.format(cause)}.") from error

    def read(self, row: int) -> tuple[Any, Any]:
        """Returns the input in a row, and the label that the data set returns with it, if any."""
        number, index = self._locate(row)
        with self.naming(row, "cannot be loaded ({}). Repair it, or start a new run on a `Subset` without it"):
            inputs, label = self._columns.separate(self._classes[number].dataset[index])
            if isinstance(inputs, Image.Image):
                inputs.load()
        return inputs, label

    def content(self, row: int) -> bytes:
        """Returns what identifies a row's input, or nothing if its data set cannot repeat it."""
        with bl.seeded(0):
            return _content(self.read(row)[0]) if self.is_repeatable else b""

    @cached_property
    def probes(self) -> list[int]:
        """The few rows that are read to check and to identify the data."""
        numbers = np.linspace(0, len(self.names) - 1, _PROBED_CLASSES).astype(int)
        return np.unique([self._starts[numbers], self._starts[numbers + 1] - 1]).tolist()

    @cached_property
    def is_repeatable(self) -> bool:
        """Whether a seed determines the inputs. The rows that are read for this are also held against their labels."""
        with bl.seeded(0):
            first = [(_content(inputs), label) for inputs, label in map(self.read, self.probes)]
        with bl.seeded(0):
            second = [_content(self.read(row)[0]) for row in self.probes]
        self._require_listed_labels([label for _, label in first])
        if not (is_repeatable := [content for content, _ in first] == second):
            rank_zero_warn(
                "The data set gives other inputs for the same seed, so a resumed run will differ from an unbroken one. "
                "Let it draw from the global generators of torch, NumPy or `random`, and keep no state."
            )
        return is_repeatable

    def _require_listed_labels(self, returned: list[Any]) -> None:
        """Raises if the probed rows' own labels group them otherwise than their data set's list does."""
        pairs: set[tuple[int, str, object]] = set()
        for row, label in zip(self.probes, returned, strict=True):
            number, index = self._locate(row)
            labels = self._classes[number].labels
            listed = labels.distinct[labels.codes[index]]
            value, own = listed.value, label.tolist() if isinstance(label, Tensor | np.ndarray | np.generic) else label
            if listed.origin is None or not isinstance(own, int | float | str):
                continue
            if any(origin == listed.origin and (value == other) != (own == its) for origin, other, its in pairs):
                raise bl.BilevelError(
                    f"{self.describe(row)} has the label {own!r}, which does not agree with the labels that its "
                    "data set lists, as in `targets`. Bring those up to date, or give the right ones as `labels=`."
                )
            pairs.add((listed.origin, value, own))

    @cached_property
    def checksum(self) -> str:
        """A digest of every row's class, and of the inputs in a few rows."""
        rows = [zlib.crc32(entry.indices.astype("<i8").tobytes()) for entry in self._classes]
        return digest([self.names, rows, [zlib.crc32(self.content(row)) for row in self.probes]])[:12]


def _content(value: Any) -> bytes:
    """Returns bytes that identify an input. Floats count by a few rounded sums, which other machines reproduce."""
    if isinstance(value, Path) or (isinstance(value, str) and os.path.isfile(value)):  # The same files may move.
        value = "/".join(Path(value).parts[-2:])
    if isinstance(value, str):
        return value.encode(errors="replace")
    if isinstance(value, Mapping | tuple | list) and not _are_numbers(value):
        return b"\0".join(map(_content, value.values() if isinstance(value, Mapping) else value))
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        value = value.double() if value.is_floating_point() else value
    if (array := np.asarray(value)).dtype.kind != "f":
        return b"" if array.dtype == object else array.tobytes()
    chunks = np.array_split(array.ravel() * np.linspace(1, 2, array.size), _CHUNKS)
    return " ".join(f"{chunk.sum():.3g}" for chunk in chunks).encode()


def _are_numbers(value: Any) -> bool:
    """Returns whether the value is a list of numbers or of such lists, as which Hugging Face gives an array."""
    return isinstance(value, list) and bool(value) and (isinstance(value[0], int | float) or _are_numbers(value[0]))


@dataclass(frozen=True)
class DatasetReader:
    """A callable that returns the backbone's inputs for some rows of a store.

    Attributes:
        preprocess: That of a `Pretrained` backbone, for inputs that are still texts or Pillow images after `transform`.
        fixed: Whether each row has a seed of its own, so that it gives the same input in every episode. Otherwise
            random transforms draw from the generators as the episode has seeded them.
    """

    store: DatasetStore
    transform: Sequence[Transform]
    preprocess: Callable[[Sequence[Any]], Any] | None
    fixed: bool

    def transformed(self, row: int) -> Any:
        inputs = self.store.read(row)[0]
        if self.transform:  # A transform may work in place, and the input may be a view of the data set.
            inputs = _map_parts(_copy, inputs)
        with self.store.naming(row, "cannot be transformed ({}). Give transforms that take the data set's inputs"):
            for step in self.transform:
                inputs = step(inputs)
        return inputs

    def is_random(self) -> bool:
        """Returns whether the probed rows' inputs depend on the seed."""
        contents = []
        for seed in range(2):
            with bl.seeded(seed):
                contents.append([_content(self.transformed(row)) for row in self.store.probes])
        return contents[0] != contents[1]

    def __call__(self, rows: np.ndarray) -> Any:
        items = []
        for row in rows.tolist():
            with bl.seeded(row) if self.fixed else nullcontext():
                items.append(self.transformed(row))
        if self.preprocess is not None and isinstance(items[0], str | Image.Image):
            return self.preprocess(items)
        for position, row in enumerate(rows.tolist()):
            with self.store.naming(row, "is no input for the backbone ({}). Give a `transform` that returns tensors"):
                items[position] = _map_parts(_as_tensor, items[position])
        shapes = [_map_parts(lambda tensor: [*tensor.shape], item) for item in items]
        if odd := next((position for position, shape in enumerate(shapes) if shape != shapes[0]), None):
            raise bl.BilevelError(
                f"{self.store.describe(rows[0])} has the shape {shapes[0]}, and {self.store.describe(rows[odd])} has "
                f"{shapes[odd]}. Give a `transform` that makes them alike, by resizing, padding or converting to RGB."
            )
        batch = default_collate(items)
        return tuple(batch) if isinstance(batch, list) else batch


def _map_parts(function: Callable[[Any], Any], value: Any) -> Any:
    """Applies a function to an input, or to each part of one that is a dict or a tuple."""
    if isinstance(value, Mapping):
        return {key: _map_parts(function, part) for key, part in value.items()}
    return tuple(_map_parts(function, part) for part in value) if type(value) is tuple else function(value)


def _copy(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _as_tensor(value: Any) -> Tensor:
    """Returns an input as a plain tensor. An image gets values in [0, 1]."""
    if isinstance(value, Tensor):
        return value.as_subclass(Tensor)
    if isinstance(value, str):
        raise TypeError("it is a text, which only a `Pretrained` backbone tokenizes")
    if not isinstance(value, Image.Image):
        return torch.as_tensor(_copy(value))  # A flipped array has negative strides, which torch refuses.
    if value.mode.startswith(("I", "F")):
        raise TypeError("it is an image of more than 8 bits, whose range is not known")
    pixels = np.asarray(value.convert("L" if value.mode in ("1", "L") else "RGB"))
    return unit_range(np.atleast_3d(pixels)).permute(2, 0, 1)
