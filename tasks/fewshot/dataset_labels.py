"""Finds the label of every row of a map-style data set, without reading its inputs."""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset, TensorDataset

import bilevel_lightning as bl

from ..io.records.columns import LABEL, Column

UNLABELLED = -1
LABEL_COLUMN = Column((*LABEL, "labels", "fine_label", "target"), "label_column=")
# torchvision has no common attribute for labels. The second group holds (file, label) pairs.
_LABEL_ATTRIBUTES = ("targets", "labels", "_labels", "y")
_PAIR_ATTRIBUTES = ("samples", "_samples", "_flat_character_images")
_NAME_ATTRIBUTES = ("classes", "categories", "_characters")


@runtime_checkable
class HuggingFaceSet(Protocol):
    """What is used of a `datasets.Dataset`, whose library need not be installed."""

    column_names: list[str]
    features: Mapping[str, Any]
    format: Mapping[str, Any]

    def select_columns(self, column_names: list[str]) -> Any: ...


class Label(NamedTuple):
    """A distinct label of one data set.

    Attributes:
        name: The name of its class, if the data set has names.
        origin: Identifies the data set whose attribute lists it, if its rows could disagree with that list.
    """

    value: str
    name: str | None = None
    origin: int | None = None


@dataclass(frozen=True)
class RowLabels:
    """The labels of a data set's rows. `codes` holds each row's index in `distinct`, or `UNLABELLED`."""

    codes: np.ndarray
    distinct: list[Label]

    def classes(self) -> dict[str, np.ndarray]:
        """Returns the rows of each class, by its name if all classes have one, and otherwise by its label."""
        is_named = all(label.name is not None for label in self.distinct)
        keys = [str(label.name) if is_named else label.value for label in self.distinct]
        names, class_of = np.unique(np.array(keys, dtype=object), return_inverse=True)
        classes = np.append(class_of, UNLABELLED)[self.codes]
        _, *groups = np.split(
            np.argsort(classes, kind="stable"), np.bincount(classes + 1, minlength=len(names) + 1).cumsum()[:-1]
        )
        return {name: rows for name, rows in zip(names.tolist(), groups, strict=True) if len(rows)}


def labels_of(dataset: Any, column: str | None, option: str) -> RowLabels:
    """Returns the labels that a data set lists. `option` is the argument by which a user can give them."""
    if isinstance(dataset, HuggingFaceSet):
        return _from_column(dataset, column, option)
    if (listed := _listed(dataset)) is not None:
        return _with_attributes_of(dataset, encoded(listed, option))
    if isinstance(dataset, Subset):
        whole = labels_of(dataset.dataset, column, option)
        return replace(whole, codes=whole.codes[np.asarray(dataset.indices, np.int64)])
    if isinstance(dataset, ConcatDataset):
        codes, distinct = [], list[Label]()
        for part in (labels_of(inner, column, option) for inner in dataset.datasets):
            codes.append(np.where(part.codes == UNLABELLED, UNLABELLED, part.codes + len(distinct)))
            distinct += part.distinct
        return RowLabels(np.concatenate(codes), distinct)
    if isinstance(dataset, TensorDataset) and len(dataset.tensors) > 1:
        return encoded(dataset.tensors[1], option)
    if isinstance(dataset, list | tuple) and _are_pairs(dataset):
        return encoded([label for _, label in dataset], option)
    raise bl.BilevelError(
        f"The {type(dataset).__name__} has no `targets` with a label for each of its {len(dataset):,} rows. Give them "
        f"as `{option}=`. If only its rows hold them, `[label for _, label in dataset]` reads them all."
    )


def encoded(labels: Any, option: str) -> RowLabels:
    """Encodes a sequence of labels. `None` and NaN mean no label, as do −1 and −100 if no other label is negative."""
    try:
        values = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
    except ValueError:  # The labels are sequences of different lengths.
        values = np.empty((0, 0))
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise bl.BilevelError(f"The labels are not one number or text for each row. Give such as `{option}=`.")
    if (values := values.ravel()).dtype.kind in "OU":
        positions: dict[Any, int] = {}
        cells = np.asarray(labels, dtype=object).ravel()  # Among texts, NumPy would make a text of NaN.
        keys = (None if _is_missing(value) else value for value in cells)
        codes = np.fromiter((positions.setdefault(key, len(positions)) for key in keys), np.int64, len(values))
        return _from_codes(codes, [*positions], option)
    distinct, codes = np.unique(values, return_inverse=True)
    return _from_codes(codes, distinct.tolist(), option)


def _from_codes(codes: np.ndarray, values: list[Any], option: str) -> RowLabels:
    """Returns the labels of rows whose `codes` are indices in `values`."""
    negative = {value for value in values if isinstance(value, int | float) and value < 0}
    unlabelled = negative if negative <= {-1, -100} else set()
    renumbered, distinct = np.full(len(values), UNLABELLED), list[Label]()
    for position, value in enumerate(values):
        if _is_missing(value) or value in unlabelled:
            continue
        if isinstance(value, float) and not value.is_integer():
            raise bl.BilevelError(f"The label {value:g} is no class. Give whole numbers or texts as `{option}=`.")
        renumbered[position] = len(distinct)
        distinct.append(Label(str(int(value) if isinstance(value, float) else value)))
    return RowLabels(renumbered[codes], distinct)


def _is_missing(value: object) -> bool:
    """Returns whether a value is `None`, NaN or the NA of pandas."""
    return not isinstance(value, str) and str(value) in ("None", "nan", "<NA>")


def _are_pairs(rows: Sequence[Any]) -> bool:
    return all(isinstance(row, tuple | list) and len(row) == 2 for row in rows)


def _listed(dataset: Any) -> Any:
    """Returns the labels in the first usual attribute that has one for each row."""
    for attribute in (*_LABEL_ATTRIBUTES, *_PAIR_ATTRIBUTES):
        listed = getattr(dataset, attribute, None)
        if isinstance(listed, Sized) and len(listed) == len(dataset):
            if attribute in _LABEL_ATTRIBUTES:
                return listed
            if isinstance(listed, list) and _are_pairs(listed):
                return [label for _, label in listed]
    return None


def _with_attributes_of(dataset: Any, labels: RowLabels) -> RowLabels:
    """Adds the names of the classes, and applies a `target_transform` that renumbers or merges them."""
    names = next((names for key in _NAME_ATTRIBUTES if isinstance(names := getattr(dataset, key, None), list)), [])
    distinct = [label._replace(origin=id(dataset)) for label in _named(labels.distinct, names)]
    transform = getattr(dataset, "target_transform", None)
    if transform is not None and all(label.value.isdecimal() for label in distinct):
        with bl.seeded(0):
            values = [np.asarray(transform(int(label.value))).tolist() for label in distinct]
        if all(isinstance(value, int | str) for value in values):
            merges = len(set(values)) < len(values)
            distinct = [
                Label(str(value), None if merges else label.name, label.origin)
                for label, value in zip(distinct, values, strict=True)
            ]
    return replace(labels, distinct=distinct)


def _named(labels: list[Label], names: Sequence[Any]) -> list[Label]:
    """Names labels that are indices in `names`. Classes with the same name, as ImageNet has, also get their index."""
    if not all(label.value.isdecimal() and int(label.value) < len(names) for label in labels):
        return labels
    texts = [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names]
    counts = Counter(texts)
    texts = [text if counts[text] == 1 else f"{text} ({index})" for index, text in enumerate(texts)]
    return [label._replace(name=texts[int(label.value)]) for label in labels]


def _from_column(dataset: HuggingFaceSet, column: str | None, option: str) -> RowLabels:
    names = {key: feature.names for key, feature in dataset.features.items() if type(feature).__name__ == "ClassLabel"}
    column = column_among(dataset.column_names, LABEL_COLUMN, column, [*names])
    values = dataset.select_columns([column]).with_format("arrow")[:][column].combine_chunks()
    if values.type.num_fields:
        raise bl.BilevelError(f"The column {column!r} holds {values.type}. Name one of classes as `label_column=`.")
    values = values.dictionary_encode(null_encoding="encode")
    labels = _from_codes(values.indices.to_numpy(), values.dictionary.to_pylist(), option)
    return replace(labels, distinct=_named(labels.distinct, names.get(column, [])))


def column_among(columns: Sequence[str], usual: Column, given: str | None, likely: Sequence[str] = ()) -> str:
    """Returns the `given` column, or else the one with a `usual` name, or else the only `likely` one."""
    if given is None and len(likely) == 1 and not usual.is_in(columns):
        return likely[0]
    return columns[usual.named(given).required_in(columns, "The data set")]
