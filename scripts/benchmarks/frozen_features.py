"""Frozen features of the intents and of EuroSAT, kept in the output folder, and draws of examples from them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from bilevel_tasks import Pretrained
from bilevel_tasks.labelling.folds import LabelledFeatures
from bilevel_tasks.labelling.names import as_texts

from .common import Options
from .labelled_texts import read_rows

SETS = {"banking77": "BANKING77", "hwu64": "HWU64", "eurosat": "EuroSAT"}
_IMAGES = {"val": slice(70), "test": slice(100, 210)}  # of each class
_EXAMPLE_IMAGES = 30  # The first so many of a part's images serve as its examples, and the others as its queries.


def _items(options: Options, name: str, part: str) -> list[tuple[Any, str]]:
    if name == "eurosat":
        folders = sorted((options.data / name).iterdir())
        return [(file, folder.name) for folder in folders for file in sorted(folder.iterdir())[_IMAGES[part]]]
    if part == "names":
        labels = sorted({label for _, label in _items(options, name, "val")})
        return [*zip(as_texts(labels), labels, strict=True)]
    return read_rows(options.data / "intents" / name / f"{part}.csv")


@functools.cache
def _features(options: Options, name: str, part: str) -> LabelledFeatures:
    if not (path := options.output / "features" / f"{name}-{part}.pt").exists():
        items, labels = zip(*_items(options, name, part), strict=True)
        model, size = (
            ("facebook/dinov2-small", 112) if name == "eurosat" else ("sentence-transformers/all-MiniLM-L6-v2", None)
        )
        path.parent.mkdir(exist_ok=True)
        torch.save({"features": Pretrained(model, "none", size=size).embed(items), "labels": [*labels]}, path)
    stored = torch.load(path)
    targets = np.unique(stored["labels"], return_inverse=True)[1]
    return LabelledFeatures(F.normalize(stored["features"].float()), torch.from_numpy(targets))


def of_classes(rows: LabelledFeatures, classes: Sequence[int]) -> LabelledFeatures:
    """Returns the rows of these classes, with each class's position among them as its target."""
    positions = torch.full((int(rows.targets.max()) + 1,), -1)
    positions[list(classes)] = torch.arange(len(classes))
    return LabelledFeatures(rows.features, positions[rows.targets]).select(positions[rows.targets] >= 0)


def sample(rows: LabelledFeatures, counts: Any, rng: np.random.Generator) -> tuple[LabelledFeatures, LabelledFeatures]:
    """Returns so many random rows of each class, or all that it has, and then the other rows. Both are shuffled."""
    rows = rows.select(torch.from_numpy(rng.permutation(len(rows.targets))))
    one_hot = F.one_hot(rows.targets)
    is_chosen = ((one_hot.cumsum(0) <= torch.as_tensor(counts)) & one_hot.bool()).any(1)
    return rows.select(is_chosen), rows.select(~is_chosen)


def joined(*parts: LabelledFeatures) -> LabelledFeatures:
    return LabelledFeatures(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Draw:
    """Random examples of some classes. The intents' come from the training file.

    Attributes:
        support: The examples, followed for intents by the classes' names, as in `predict`.
        spare: The rows that could have been examples, and are not.
        queries: The part's rows of these classes.
        strangers: Its rows of the other classes.
    """

    kind: str
    examples: LabelledFeatures
    support: LabelledFeatures
    spare: LabelledFeatures
    queries: LabelledFeatures
    strangers: torch.Tensor

    @classmethod
    def of(
        cls, options: Options, name: str, part: str, shots: int, rng: np.random.Generator, ways: int | None = None
    ) -> "Draw":
        scored = _features(options, name, part)
        if name == "eurosat":
            source, scored = sample(scored, _EXAMPLE_IMAGES, np.random.default_rng(0))
        else:
            source = _features(options, name, "train")
        classes = rng.permutation(int(scored.targets.max()) + 1)[:ways].tolist()
        examples, spare = sample(of_classes(source, classes), shots, rng)
        names = [] if name == "eurosat" else [of_classes(_features(options, name, "names"), classes)]
        strangers = scored.features[~torch.isin(scored.targets, torch.tensor(classes))]
        kind = "images" if name == "eurosat" else "texts"
        return cls(kind, examples, joined(examples, *names), spare, of_classes(scored, classes), strangers)

    @property
    def classes(self) -> int:
        return int(self.examples.targets.max()) + 1
