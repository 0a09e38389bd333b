"""Decides whether the class names can serve as one more text of each class."""

import re
from collections.abc import Sequence

from torch import Tensor

from .folds import LabelledFeatures, balanced_sample

_MIN_AGREEMENT, _MAX_ROWS = 0.7, 2000


def as_texts(labels: Sequence[str]) -> list[str] | None:
    """Returns the labels as lower-case words, or `None` if they carry no meaning, such as 7, "B" or "class_3"."""
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", label).strip().lower() for label in labels)
    texts = [text or label for text, label in zip(spaced, labels, strict=True)]
    words = {re.sub(r"[\d\s]+|\b[a-z]\b", "", text) for text in texts} - {""}
    return texts if len(words) > len(labels) / 2 and len(words) > 1 else None


def names_fit(names: Tensor, rows: LabelledFeatures) -> bool:
    """Returns whether the texts are nearer to their own class's name than to another, in most comparisons."""
    rows = rows.select(balanced_sample(rows.targets, _MAX_ROWS))
    similarity = rows.features @ names.T
    similarity = similarity - similarity.mean(0)
    win_rate = (similarity.gather(1, rows.targets[:, None]) > similarity).sum(1) / (len(names) - 1)
    return float(win_rate.mean()) >= _MIN_AGREEMENT
