"""Writes the table of `predict`: each query with its labels, their probabilities, and the query's other cells."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from ..io.records.cells import as_number
from ..io.records.writing import writer_for
from .predictions import NONE_OF_THESE, Label, Request, TextLabel
from .queries import Queries


class Output:
    """The table of labels. Creating it refuses queries that its format cannot hold, so do that before the work."""

    def __init__(
        self,
        path: Path,
        queries: Queries,
        labels: Sequence[str],
        request: Request = Request(),  # noqa: B008 (frozen)
    ) -> None:
        self.queries, self._ranks, writer = queries, request.ranks(len(labels)), writer_for(path)
        self._rejects = request.reject is not None
        header = [*(TextLabel if queries.kind == "texts" else Label)._fields]
        header += [f"{name}_{rank}" for rank in range(2, self._ranks + 1) for name in ("label", "probability")]
        if self._rejects:
            header, labels = [*header, "p_value"], [*labels, NONE_OF_THESE]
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
        widest = self._labels[max(labels, key=lambda label: isinstance(self._labels[label], float))]  # in its type
        answers = [widest, 0.0] * self._ranks + [0.0] * self._rejects
        self._writer.prepare(self._rows((item, answers) for item in queries.items()))

    def _answers(self, found: Label | TextLabel) -> list[Any]:
        """Returns a prediction's cells. The classes follow the answer "none of these", from the most probable on."""
        others = [*(found.probabilities or {}).items()][0 if math.isnan(found.probability) else 1 :]
        ranked = itertools.chain([(found.label, found.probability)], others, itertools.repeat(("", math.nan)))
        cells = []
        for label, probability in itertools.islice(ranked, self._ranks):
            cells += [self._labels.get(label), None if math.isnan(probability) else round(probability, 6)]
        return cells + [found.p_value and round(found.p_value, 6)] * self._rejects

    def _rows(self, answered: Iterable[tuple[Any, list[Any]]]) -> Iterator[list[Any]]:
        others = self.queries.other_cells(typed=self._writer.keeps_types)
        for (item, answers), cells in zip(answered, others, strict=True):
            yield [None if isinstance(item, Image.Image) else str(item), *answers, *cells]

    def write(self, labelled: Iterable[Label | TextLabel]) -> None:
        """Writes the labels of all the queries."""
        self._writer.write(self._rows((found[0], self._answers(found)) for found in labelled))
