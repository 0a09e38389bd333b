"""The log of a test: each episode's loss and predictions, which stay on the device until the test has ended."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..parallel.collectives import all_objects
from .batching.stacks import Stack
from .methods.base import StackProblem
from .methods.losses import class_scores


class ScoredEpisode(NamedTuple):
    """The outcome of one test episode. The last three fields are empty unless it classifies.

    Attributes:
        seed: The seed with which it was drawn.
        support: The number of its support examples.
        queries: The number of its queries.
        labels: The labels of its classes, in ascending order.
        targets: The label of each query.
        predicted: The label that each query was given.
    """

    seed: int
    support: int
    queries: int
    upper_loss: float
    labels: tuple[int, ...] = ()
    targets: tuple[int, ...] = ()
    predicted: tuple[int, ...] = ()

    @property
    def accuracy(self) -> float:
        return sum(target == label for target, label in zip(self.targets, self.predicted, strict=True)) / self.queries


def predicted_classes(problem: StackProblem, outputs: Tensor) -> Tensor:
    """Returns the class that `outputs` give each query, in the shape of the problem's query targets."""
    outputs = outputs.reshape(*problem.query_targets.shape, -1)
    return (class_scores(outputs) if len(problem.labels) == 2 else outputs).argmax(-1)


class EpisodeLog:
    """The episodes that this worker has scored in the test of one set."""

    def __init__(self) -> None:
        self._episodes: list[tuple[ScoredEpisode, tuple[int, ...]]] = []  # each with the labels of its outputs
        self._numbers: list[Tensor] = []

    def add(self, stacks: Sequence[Stack], problem: StackProblem, outputs: Tensor, losses: Sequence[Tensor]) -> None:
        """Records the episodes of a problem that was made from `stacks`, with each one's upper loss."""
        labels = dict(pair for stack in stacks for pair in zip(stack.info.seeds, stack.info.labels, strict=True))
        for seed in problem.seeds:
            own = labels[seed] if problem.labels else ()
            sizes = problem.support_targets.shape[1], problem.query_targets.shape[1]
            # A head has an output for each of the episode's classes. Without one, the backbone's outputs count.
            self._episodes.append(
                (ScoredEpisode(seed, *sizes, 0.0, own), own if problem.network.flat else problem.labels)
            )
        classes = (problem.query_targets, predicted_classes(problem, outputs)) if problem.labels else ()
        columns = (torch.stack([*losses])[:, None], *classes)
        self._numbers.append(torch.cat([column.detach().double() for column in columns], 1).flatten())

    def gathered(self, workers: int) -> dict[int, ScoredEpisode]:
        """Returns the episodes of all workers by their seeds. It is a collective call."""
        numbers, episodes = iter(torch.cat(self._numbers).tolist() if self._numbers else ()), []
        for episode, labels in self._episodes:
            loss, count = next(numbers), episode.queries if labels else 0
            targets, predicted = (tuple(labels[int(next(numbers))] for _ in range(count)) for _ in range(2))
            episodes.append(episode._replace(upper_loss=loss, targets=targets, predicted=predicted))
        return {episode.seed: episode for worker in all_objects(episodes, workers) for episode in worker}
