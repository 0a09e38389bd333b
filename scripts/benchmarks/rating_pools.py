"""Pools with wrong labels of several kinds, each with trusted, validation and test rows, and their frozen features."""

import csv
import hashlib
import pickle
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image

import bilevel_tasks as tasks

MINILM, DINOV2, IMAGE_SIZE = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small", 70

# The first rule with the most matches gives the label, and a text without any is world news.
KEYWORDS = {
    "sports": "game|team|season|coach|win|wins|victory|cup|league|champion|olympic|match|played",
    "business": "company|market|stocks?|prices?|profit|sales|oil|percent|million|billion|inc|corp",
    "technology": "software|internet|computer|microsoft|web|space|scientists|technology|online",
    "world": "iraq|president|minister|government|killed|police|election|military|officials",
}


class Rows(NamedTuple):
    items: list[Any]
    labels: np.ndarray

    def at(self, indices: np.ndarray) -> "Rows":
        return Rows([self.items[index] for index in indices], self.labels[indices])

    def table(self) -> dict[str, list[Any]]:
        return {"text" if isinstance(self.items[0], str) else "image": self.items, "label": self.labels.tolist()}


class Problem(NamedTuple):
    pool: Rows
    truth: np.ndarray
    target: Rows
    val: Rows
    test: Rows


@cache
def _texts(file: Path) -> Rows:
    with file.open(encoding="utf-8", newline="") as lines:
        rows = [*csv.DictReader(lines)]
    return Rows([row.get("text", "").strip() for row in rows], np.array([row["label"] for row in rows]))


def news(data: Path, rng: np.random.Generator) -> Problem:
    names = ("pool", "pool-truth", "trusted", "val", "test")
    pool, truth, *others = (_texts(data / f"noisy/news/{name}.csv") for name in names)
    return Problem(pool, truth.labels, *others)


def _split(rows: Rows, trusted: int, rng: np.random.Generator, val: Rows, test: Rows) -> Problem:
    order = rng.permutation(len(rows.labels))
    pool = rows.at(np.sort(order[trusted:]))
    return Problem(pool, pool.labels, rows.at(order[:trusted]), val, test)


def intents(name: str, data: Path, rng: np.random.Generator) -> Problem:
    train, val, test = (_texts(data / f"intents/{name}/{part}.csv") for part in ("train", "val", "test"))
    return _split(train, 400, rng, val, test)


def relabelled(problem: Problem, labels: np.ndarray) -> Problem:
    return problem._replace(pool=problem.pool._replace(labels=labels))


def redrawn(problem: Problem, share: float, rng: np.random.Generator) -> Problem:
    drawn = rng.choice(np.unique(problem.truth), len(problem.truth))
    return relabelled(problem, np.where(rng.random(len(drawn)) < share, drawn, problem.truth))


def by_keywords(data: Path, rng: np.random.Generator) -> Problem:
    problem = news(data, rng)
    problem = _split(Rows(problem.pool.items, problem.truth), 200, rng, problem.val, problem.test)
    patterns = [re.compile(rf"\b({words})\b", re.IGNORECASE) for words in KEYWORDS.values()]
    counts = np.array([[len(pattern.findall(text)) for pattern in patterns] for text in problem.pool.items])
    return relabelled(problem, np.array([*KEYWORDS])[np.where(counts.any(1), counts.argmax(1), -1)])


@cache
def _cifar(file: Path, per_class: int) -> tuple[Rows, dict[str, str]]:
    """The first images of each class, and for each class the next one in its superclass."""
    content = pickle.loads(file.read_bytes(), encoding="latin1")
    fine, coarse = np.array(content["fine_labels"]), np.array(content["coarse_labels"])
    indices = np.sort(np.concatenate([np.flatnonzero(fine == label)[:per_class] for label in range(100)]))
    images = [Image.fromarray(content["data"][index].reshape(3, 32, 32).transpose(1, 2, 0)) for index in indices]
    groups = [np.unique(fine[coarse == group]).astype(str) for group in range(20)]
    similar = {label: other for group in groups for label, other in zip(group, np.roll(group, 1), strict=True)}
    return Rows(images, fine[indices].astype(str)), similar


def confused_images(data: Path, rng: np.random.Generator) -> Problem:
    folder = data / "cifar100/cifar-100-python"
    (train, similar), (others, _) = _cifar(folder / "train", 110), _cifar(folder / "test", 40)
    problem = _split(train, 500, rng, others.at(np.arange(0, 4000, 2)), others.at(np.arange(1, 4000, 2)))
    return relabelled(problem, np.array([similar[label] if rng.random() < 0.35 else label for label in problem.truth]))


POOLS: dict[str, Callable[[Path, np.random.Generator], Problem]] = {
    "news": news,
    "BANKING77": lambda data, rng: redrawn(intents("banking77", data, rng), 0.2, rng),
    "keywords": by_keywords,
    "CIFAR-100": confused_images,
    "clean": lambda data, rng: intents("hwu64", data, rng),
}


class FeatureStore:
    """The features of each text and image, which are computed once and kept in a file."""

    def __init__(self, path: Path) -> None:
        self._path, self._known = path, torch.load(path) if path.exists() else {}

    def __call__(self, items: Sequence[Any]) -> torch.Tensor:
        keys = [item if isinstance(item, str) else hashlib.sha1(item.tobytes()).hexdigest() for item in items]
        if new := {key: item for key, item in zip(keys, items, strict=True) if key not in self._known}:
            is_text = isinstance(items[0], str)
            model = (
                tasks.Pretrained(MINILM, "none")
                if is_text
                else tasks.Pretrained(DINOV2, "none", size=IMAGE_SIZE, crop=False)
            )
            self._known |= dict(zip(new, model.embed([*new.values()]), strict=True))
            torch.save(self._known, self._path)
        return torch.stack([self._known[key] for key in keys])
