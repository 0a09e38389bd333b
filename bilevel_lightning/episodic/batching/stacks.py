"""Episodes of one shape as single tensors, so that neither the device's calls nor its waits grow with them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.trees import Leaf
from ..episodes import EncodedEpisode, Episode, StagedSampler, encode_labels
from ..inputs import mapped, rows, shapes, tensors


@dataclass
class StackInfo(Leaf):
    """What stays on the host. The last three are as in `Labelled`, and the same for all episodes."""

    seeds: Sequence[int]
    labels: Sequence[tuple[int, ...]]
    width: int
    column: bool
    unsupported: tuple[int, ...]


class Stack(NamedTuple):
    """
    Attributes:
        episodes: With a first dimension for them.
        uniform: The random numbers that a `StagedSampler` has yet to finish the inputs with.
    """

    episodes: Episode
    info: StackInfo
    uniform: Tensor | None = None

    def split(self, size: int) -> list["Stack"]:
        info = self.info
        parts = [slice(first, first + size) for first in range(0, len(info.seeds), size)]
        if len(parts) == 1:
            return [self]
        return [
            Stack(rows(self.episodes, span), replace(info, seeds=info.seeds[span], labels=info.labels[span]))
            for span in parts
        ]

    def finished(self, sampler: StagedSampler) -> "Stack":
        assert self.uniform is not None
        support, targets, query, query_targets = self.episodes
        inputs = sampler.finish(torch.cat([support, query], 1).flatten(0, 1), self.uniform.flatten(0, 1).float())
        inputs, shots = mapped(lambda part: part.unflatten(0, (len(support), -1)), inputs), support.shape[1]
        support, query = (rows(inputs, (slice(None), span)) for span in (slice(shots), slice(shots, None)))
        return Stack(Episode(support, targets, query, query_targets), self.info)


def stack_tensors(*parts: Tensor) -> Tensor:
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


def stack_episodes(episodes: Sequence[tuple[Episode, int]], uniform: Sequence[Tensor] = ()) -> list[Stack]:
    """Takes each episode with its seed, and counts its classes from 0."""

    def signature(numbered: tuple[int, EncodedEpisode]) -> tuple[object, ...]:
        entry = numbered[1]
        return (
            entry.width,
            entry.column,
            entry.unsupported,
            shapes(entry.episode),
            [part.dtype for part in tensors(entry.episode)],
        )

    stacks = []
    for _, group in itertools.groupby(enumerate(encode_labels(episode) for episode, _ in episodes), signature):
        positions, members = zip(*group, strict=True)
        info = StackInfo(
            [episodes[i][1] for i in positions],
            [entry.labels for entry in members],
            members[0].width,
            members[0].column,
            members[0].unsupported,
        )
        count = len(members[0].episode.support_targets) + len(members[0].episode.query_targets)
        draws = stack_tensors(*(uniform[i][:count] for i in positions)) if uniform else None
        stacks.append(Stack(mapped(stack_tensors, *(entry.episode for entry in members)), info, draws))
    return stacks
