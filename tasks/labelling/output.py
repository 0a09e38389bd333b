"""Writes the table of `predict`: each query with its label, that label's probability, and the query's other cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from ..io.records.cells import as_number
from ..io.records.writing import writer_for
from .queries import Label, Queries, TextLabel


class Output:
    """The table of labels. Creating it refuses queries that its format cannot hold, so do that before the work."""

    def __init__(self, path: Path, queries: Queries, labels: Sequence[str]) -> None:
        self.queries, writer = queries, writer_for(path)
        header = [*(TextLabel if queries.kind == "texts" else Label)._fields]
        for name in queries.other_columns:
            taken = {*header, *queries.other_columns} - ({name} - {*header})
            while name in taken:
                name = f"query_{name}"
            header.append(name)
        numbers = {label: as_number(label) for label in labels}
        are_numbers = len({*numbers.values()} - {None}) == len(labels)
        self._labels: Mapping[str, object] = (
            numbers if writer.keeps_types and are_numbers else {label: label for label in labels}
        )
        self._writer = writer(path, header)
        widest = max(labels, key=lambda label: isinstance(self._labels[label], float))  # in its type
        self._writer.prepare(self._rows((item, widest, 0.0) for item in queries.items()))

    def _rows(self, labelled: Iterable[tuple[Any, str, float]]) -> Iterator[list[Any]]:
        others = self.queries.other_cells(typed=self._writer.keeps_types)
        for (item, label, probability), cells in zip(labelled, others, strict=True):
            query = None if isinstance(item, Image.Image) else str(item)
            yield [query, self._labels.get(label), round(probability, 6), *cells]

    def write(self, labelled: Iterable[tuple[Any, str, float]]) -> None:
        """Writes the labels of all the queries."""
        self._writer.write(self._rows(labelled))
