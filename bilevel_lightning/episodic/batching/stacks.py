"""Stacks of equally shaped episodes, so that kernel launches and host-device syncs do not grow with their number."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.trees import Leaf
from ..episodes import EncodedEpisode, Episode, StagedSampler, encode_labels
from ..inputs import map_inputs, rows, shapes, tensors


@dataclass
class StackInfo(Leaf):
    """The data of a stack that stays on the host.

    `seeds` and `labels` have an entry for each episode. The other fields are as in `EncodedEpisode`, and the same for
    all episodes.
    """

    seeds: Sequence[int]
    labels: Sequence[tuple[int, ...]]
    width: int
    column: bool
    unsupported: tuple[int, ...]


class Stack(NamedTuple):
    """Episodes of one shape, as single tensors.

    Attributes:
        episodes: The episodes, with a leading episode dimension.
        uniform: The random numbers for `StagedSampler.finish`, until the inputs are finished.
    """

    episodes: Episode
    info: StackInfo
    uniform: Tensor | None = None

    def split(self, size: int) -> list["Stack"]:
        """Splits a finished stack into stacks of at most `size` episodes."""
        info = self.info
        parts = [slice(first, first + size) for first in range(0, len(info.seeds), size)]
        if len(parts) == 1:
            return [self]
        return [
            Stack(rows(self.episodes, span), replace(info, seeds=info.seeds[span], labels=info.labels[span]))
            for span in parts
        ]

    def finished(self, sampler: StagedSampler) -> "Stack":
        """Returns the stack with its inputs finished, in one call of the sampler."""
        assert self.uniform is not None
        support, targets, query, query_targets = self.episodes
        inputs = sampler.finish(torch.cat([support, query], 1).flatten(0, 1), self.uniform.flatten(0, 1).float())
        inputs, shots = map_inputs(lambda part: part.unflatten(0, (len(support), -1)), inputs), support.shape[1]
        support, query = (rows(inputs, (slice(None), span)) for span in (slice(shots), slice(shots, None)))
        return Stack(Episode(support, targets, query, query_targets), self.info)


def stack_tensors(*parts: Tensor) -> Tensor:
    """Stacks tensors as `torch.stack` does, but gives a view of a single one."""
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


def stack_episodes(episodes: Sequence[tuple[Episode, int]], uniform: Sequence[Tensor] = ()) -> list[Stack]:
    """Encodes the labels of (episode, seed) pairs, and stacks consecutive episodes of the same shapes and types."""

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
        stacks.append(Stack(map_inputs(stack_tensors, *(entry.episode for entry in members)), info, draws))
    return stacks
