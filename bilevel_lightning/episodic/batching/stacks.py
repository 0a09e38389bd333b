"""Episodes of one shape as single tensors, so that neither the device's calls nor its waits grow with them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.trees import Leaf
from ..episodes import Episode, Labelled, StagedSampler, labelled
from ..inputs import mapped, rows, shapes, tensors


@dataclass
class About(Leaf):
    """What stays on the host. The last three are as in `Labelled`, and the same for all episodes."""

    seeds: Sequence[int]
    labels: Sequence[tuple[int, ...]]
    width: int
    column: bool
    untaught: tuple[int, ...]


class Stack(NamedTuple):
    """
    Attributes:
        episodes: With a first dimension for them.
        uniform: The random numbers that a `StagedSampler` has yet to finish the inputs with.
    """

    episodes: Episode
    about: About
    uniform: Tensor | None = None

    def split(self, size: int) -> list["Stack"]:
        about = self.about
        parts = [slice(first, first + size) for first in range(0, len(about.seeds), size)]
        if len(parts) == 1:
            return [self]
        return [
            Stack(rows(self.episodes, span), replace(about, seeds=about.seeds[span], labels=about.labels[span]))
            for span in parts
        ]

    def finished(self, sampler: StagedSampler) -> "Stack":
        assert self.uniform is not None
        support, targets, query, wanted = self.episodes
        inputs = sampler.finish(torch.cat([support, query], 1).flatten(0, 1), self.uniform.flatten(0, 1).float())
        inputs, shots = mapped(lambda part: part.unflatten(0, (len(support), -1)), inputs), support.shape[1]
        support, query = (rows(inputs, (slice(None), span)) for span in (slice(shots), slice(shots, None)))
        return Stack(Episode(support, targets, query, wanted), self.about)


def joined(*parts: Tensor) -> Tensor:
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


def stacked(episodes: Sequence[tuple[Episode, int]], uniform: Sequence[Tensor] = ()) -> list[Stack]:
    """Takes each episode with its seed, and counts its classes from 0."""

    def form(numbered: tuple[int, Labelled]) -> tuple[object, ...]:
        entry = numbered[1]
        return (
            entry.width,
            entry.column,
            entry.untaught,
            shapes(entry.episode),
            [part.dtype for part in tensors(entry.episode)],
        )

    stacks = []
    for _, group in itertools.groupby(enumerate(labelled(episode) for episode, _ in episodes), form):
        places, alike = zip(*group, strict=True)
        about = About(
            [episodes[i][1] for i in places],
            [entry.labels for entry in alike],
            alike[0].width,
            alike[0].column,
            alike[0].untaught,
        )
        count = len(alike[0].episode.support_targets) + len(alike[0].episode.query_targets)
        numbers = joined(*(uniform[i][:count] for i in places)) if uniform else None
        stacks.append(Stack(mapped(joined, *(entry.episode for entry in alike)), about, numbers))
    return stacks
