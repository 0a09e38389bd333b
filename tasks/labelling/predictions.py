"""The records that `predict` returns, and how a query's scores become one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

from torch import Tensor

import bilevel_lightning as bl

NONE_OF_THESE = "none of these"

Top = int | Literal["all"] | None


class _Details:
    """What a prediction holds beside the three fields into which it unpacks.

    Attributes:
        probabilities: The probabilities of the `top` classes by their labels, in descending order.
        p_value: The estimated share of the classes' own inputs that resemble the examples less than this one does.
        transductive: Whether the prediction depends on other queries.
    """

    probabilities: Mapping[str, float] | None = None
    p_value: float | None = None
    transductive = False


class _ImageFields(NamedTuple):
    path: Path
    label: str
    probability: float


class _TextFields(NamedTuple):
    text: str
    label: str
    probability: float


class Label(_ImageFields, _Details):
    """The prediction for one image."""


class TextLabel(_TextFields, _Details):
    """The prediction for one text. An empty text has the label "" and the probability 0."""


class Scores(NamedTuple):
    """The logits of some queries, and their p-values if any may be rejected."""

    logits: Tensor
    p_values: Tensor | None = None


@dataclass(frozen=True)
class Request:
    """What is wanted for each query beside its most probable label. The attributes are as in `Labeller.predict`."""

    top: Top = None
    reject: float | None = None

    def __post_init__(self) -> None:
        with bl.Checks("predict") as check:
            check.count(top=None if self.top == "all" else self.top)
            is_rate = self.reject is None or (isinstance(self.reject, Real) and 0 < self.reject < 1)
            check.that(is_rate, f"`reject` is {self.reject!r}; give a rate above 0 and below 1, such as 0.05.")

    def ranks(self, classes: int) -> int:
        """Returns how many of the most probable classes are wanted."""
        return classes if self.top == "all" else min(self.top or 1, classes)

    def predictions(
        self, record: type[Label | TextLabel], items: Sequence[Any], scores: Scores, labels: Sequence[str]
    ) -> Iterator[Any]:
        """Yields a record for each item."""
        probabilities, choices = scores.logits.softmax(1).topk(self.ranks(len(labels)))
        if not probabilities.isfinite().all():
            raise bl.BilevelError("The model gives scores that are not finite. Use another one.")
        p_values = [None] * len(items) if scores.p_values is None else scores.p_values.tolist()
        for item, chances, classes, p_value in zip(
            items, probabilities.tolist(), choices.tolist(), p_values, strict=True
        ):
            is_rejected = self.reject is not None and p_value is not None and p_value < self.reject
            found = (
                record(item, NONE_OF_THESE, math.nan) if is_rejected else record(item, labels[classes[0]], chances[0])
            )
            found.p_value = p_value
            if self.top is not None:
                found.probabilities = {labels[index]: chance for index, chance in zip(classes, chances, strict=True)}
            yield found
