"""Which classes and which of their members make an episode."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class EpisodeSpec(NamedTuple):
    ways: int
    shots: int
    queries: int


class SampledClass(NamedTuple):
    """One class of an episode. The first `shots` of its `rows` in the store are its support."""

    name: str
    view: int
    rows: np.ndarray
    shots: int


class StoredClass(NamedTuple):
    """A class of a store."""

    name: str
    start: int
    size: int


@dataclass(frozen=True)
class EpisodeSampler:
    """
    Attributes:
        sets: The classes of each data set. An episode comes from one of them, and each is as likely.
        form: `None` is Meta-Dataset's rule.
        views: For how many turned and mirrored classes each one stands.
    """

    datasets: Sequence[Sequence[StoredClass]]
    spec: EpisodeSpec | None
    views: int = 1

    def __call__(self, rng: np.random.Generator) -> list[SampledClass]:
        classes = self.datasets[int(rng.integers(len(self.datasets)))] if len(self.datasets) > 1 else self.datasets[0]
        count = len(classes) * self.views
        ways = self.spec.ways if self.spec else rng.integers(min(5, count), min(50, count) + 1)
        chosen = [(classes[n // self.views], n % self.views) for n in rng.choice(count, ways, replace=False).tolist()]
        if self.spec:
            shots, queries = [self.spec.shots] * ways, self.spec.queries
        else:
            shots, queries = _meta_dataset_sizes(np.array([stored.size for stored, _ in chosen]), rng)
        return [
            SampledClass(
                stored.name, view, stored.start + rng.choice(stored.size, support + queries, replace=False), support
            )
            for (stored, view), support in zip(chosen, shots, strict=True)
        ]

    def rows(self) -> np.ndarray:
        """All that can be drawn, ascending."""
        stored_classes = (stored for classes in self.datasets for stored in classes)
        return np.sort(np.concatenate([stored.start + np.arange(stored.size) for stored in stored_classes]))

    def class_names(self, rng: np.random.Generator) -> list[str]:
        """Of the episode that a generator in the same state draws."""
        names = [(re.sub("^(train|val|test)/", "", entry.name), entry.view) for entry in self(rng)]
        return [name + (f", {90 * view}°" if view else "") for name, view in names]


def _meta_dataset_sizes(sizes: np.ndarray, rng: np.random.Generator) -> tuple[list[int], int]:
    """Each class's shots, and the queries of all, by the rule of Triantafillou et al. (2020)."""
    queries = int(min(10, sizes.min() // 2))
    total = min(500, np.ceil((1 - rng.random()) * np.minimum(100, sizes - queries)).sum())
    weights = sizes * np.exp(rng.uniform(math.log(0.5), math.log(2), len(sizes)))
    shots = np.minimum(np.floor(weights / weights.sum() * (total - len(sizes))) + 1, sizes - queries)
    return shots.astype(int).tolist(), queries


def interleave_classes(sampled: Sequence[SampledClass]) -> tuple[np.ndarray, Tensor, int]:
    """For the picks' rows, one class after another: their order in the episode, the targets, and the support's size.

    The classes take turns, first in the support and then in the queries.
    """
    sizes, shots = np.array([len(entry.rows) for entry in sampled]), np.array([entry.shots for entry in sampled])
    targets = np.repeat(np.arange(len(sampled)), sizes)
    positions = np.arange(len(targets)) - (sizes.cumsum() - sizes)[targets]
    order = np.argsort(positions + (positions >= shots[targets]) * (sizes.max() - shots[targets]), kind="stable")
    return order, torch.from_numpy(targets[order]), int(shots.sum())
