"""A class's name as one more text of that class."""

import re
from collections.abc import Sequence

from torch import Tensor

from .head import LabelledFeatures

_LEAST_FIT = 0.7


def as_texts(labels: Sequence[str]) -> list[str] | None:
    """`None` for labels that cannot mean anything, such as 7, "B" or "class_3"."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", label).strip().lower() for label in labels)
    texts = [text or label for text, label in zip(spaced, labels, strict=True)]
    words = {re.sub(r"[\d\s]+|\b[a-z]\b", "", text) for text in texts} - {""}
    return texts if len(words) > len(labels) / 2 and len(words) > 1 else None


def names_fit(names: Tensor, rows: LabelledFeatures) -> bool:
    """Whether a name is nearer to its own class's texts than to the others, in most comparisons."""
    nearness = rows.features @ names.T
    nearness = nearness - nearness.mean(0)
    beaten = (nearness.gather(1, rows.targets[:, None]) > nearness).sum(1) / (len(names) - 1)
    return float(beaten.mean()) >= _LEAST_FIT
