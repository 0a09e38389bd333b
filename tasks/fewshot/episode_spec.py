"""Samples the classes of an episode and the indices of their examples, without loading any input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .seen_classes import without_part


class EpisodeSpec(NamedTuple):
    """The number of classes in an episode, and the numbers of support and query examples of each class."""

    ways: int
    shots: int
    queries: int


class SampledClass(NamedTuple):
    """One class of an episode.

    Attributes:
        view: Its orientation. Views 0 to 3 are rotations by multiples of 90°, and 4 to 7 are those of the mirror image.
        rows: The indices of its examples in the store. The first `shots` are the support, and the rest are queries.
        all_rows: The indices of all the examples from which `rows` were sampled.
    """

    name: str
    view: int
    rows: np.ndarray
    shots: int
    all_rows: range


class StoredClass(NamedTuple):
    """A class whose examples are the `size` rows of a store from `start` on."""

    name: str
    start: int
    size: int


@dataclass(frozen=True)
class EpisodeSampler:
    """A callable that samples the classes and rows of one episode.

    Attributes:
        datasets: The classes of each data set. An episode comes from one data set, which is chosen uniformly.
        spec: The sizes of an episode, or `None` to sample them by Meta-Dataset's rule.
        views: How many classes each stored class counts as, through rotations and flips.
        query_skew: The concentration of the Dirichlet distribution from which the classes' shares of the queries are
            drawn, or `None` for equal shares.
    """

    datasets: Sequence[Sequence[StoredClass]]
    spec: EpisodeSpec | None
    views: int = 1
    query_skew: float | None = None

    def __call__(self, rng: np.random.Generator) -> list[SampledClass]:
        classes = self.datasets[int(rng.integers(len(self.datasets)))] if len(self.datasets) > 1 else self.datasets[0]
        count = len(classes) * self.views
        ways = self.spec.ways if self.spec else rng.integers(min(5, count), min(50, count) + 1)
        chosen = [(classes[n // self.views], n % self.views) for n in rng.choice(count, ways, replace=False).tolist()]
        sizes = np.array([stored.size for stored, _ in chosen])
        shots, queries = ([self.spec.shots] * ways, self.spec.queries) if self.spec else _meta_dataset_sizes(sizes, rng)
        counts = [queries] * ways
        if self.query_skew is not None:
            counts = skewed_counts(sum(counts), sizes - shots, self.query_skew, rng)
        return [
            SampledClass(
                stored.name,
                view,
                stored.start + rng.choice(stored.size, support + own_queries, replace=False),
                support,
                range(stored.start, stored.start + stored.size),
            )
            for (stored, view), support, own_queries in zip(chosen, shots, counts, strict=True)
        ]

    def rows(self) -> np.ndarray:
        """Returns every row that can be sampled, in ascending order."""
        stored_classes = (stored for classes in self.datasets for stored in classes)
        return np.sort(np.concatenate([stored.start + np.arange(stored.size) for stored in stored_classes]))

    def class_names(self, rng: np.random.Generator) -> list[str]:
        """Returns the class names of the episode that is sampled with this generator state."""
        names = [(without_part(entry.name), entry.view) for entry in self(rng)]
        return [name + (f", {90 * view}°" if view else "") for name, view in names]


def _meta_dataset_sizes(sizes: np.ndarray, rng: np.random.Generator) -> tuple[list[int], int]:
    """Samples the shots of each class and the queries per class, by the rule of Triantafillou et al. (2020)."""
    queries = int(min(10, sizes.min() // 2))
    total = min(500, np.ceil((1 - rng.random()) * np.minimum(100, sizes - queries)).sum())
    weights = sizes * np.exp(rng.uniform(math.log(0.5), math.log(2), len(sizes)))
    shots = np.minimum(np.floor(weights / weights.sum() * (total - len(sizes))) + 1, sizes - queries)
    return shots.astype(int).tolist(), queries


def skewed_counts(total: int, limits: np.ndarray, concentration: float, rng: np.random.Generator) -> list[int]:
    """Divides `total` queries among the classes, by shares from a Dirichlet distribution (Veilleux et al., 2021).

    What a class would get beyond its limit goes to the other classes, by their shares.
    """
    shares = rng.dirichlet(np.full(len(limits), concentration)) + 1e-12  # a low concentration gives exact zeros
    counts = np.zeros_like(limits)
    while missing := total - counts.sum():
        open_shares = shares * (counts < limits)
        counts = np.minimum(counts + rng.multinomial(missing, open_shares / open_shares.sum()), limits)
    return counts.tolist()


def interleave_classes(sampled: Sequence[SampledClass]) -> tuple[np.ndarray, Tensor, int]:
    """Returns the permutation that orders an episode's rows, the targets in that order, and the size of the support.

    The permutation applies to the classes' concatenated rows. It puts the support first and the queries after it, each
    in round-robin order of the classes.
    """
    sizes, shots = np.array([len(entry.rows) for entry in sampled]), np.array([entry.shots for entry in sampled])
    targets = np.repeat(np.arange(len(sampled)), sizes)
    positions = np.arange(len(targets)) - (sizes.cumsum() - sizes)[targets]
    order = np.argsort(positions + (positions >= shots[targets]) * (sizes.max() - shots[targets]), kind="stable")
    return order, torch.from_numpy(targets[order]), int(shots.sum())
