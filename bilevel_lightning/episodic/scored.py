"""The log of a test: each episode's loss and predictions."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..parallel.collectives import all_objects
from .batching.stacks import Stack
from .inputs import Inputs, rows, tensors
from .methods.base import StackProblem
from .methods.losses import class_scores


class ScoredEpisode(NamedTuple):
    """The outcome of one test episode. Its labels, targets and predictions are empty unless it classifies.

    Attributes:
        seed: The seed with which it was drawn.
        support: The number of its support examples.
        queries: The number of its queries.
        labels: The labels of its classes, in ascending order.
        targets: The label of each query.
        predicted: The label that each query was given.
        content: Its `content_digest`, if the log takes those.
    """

    seed: int
    support: int
    queries: int
    upper_loss: float
    labels: tuple[int, ...]
    targets: tuple[int, ...]
    predicted: tuple[int, ...]
    content: bytes

    @property
    def accuracy(self) -> float:
        return sum(target == label for target, label in zip(self.targets, self.predicted, strict=True)) / self.queries


def predicted_classes(problem: StackProblem, outputs: Tensor) -> Tensor:
    """Returns the class that `outputs` give each query, in the shape of the problem's query targets."""
    outputs = outputs.reshape(*problem.query_targets.shape, -1)
    return (class_scores(outputs) if len(problem.labels) == 2 else outputs).argmax(-1)


def content_digest(inputs: Inputs) -> bytes:
    """Returns a digest of the values of all tensors, which is the same in float32 and in float64."""
    digest = hashlib.sha256()
    for tensor in tensors(inputs):
        values = tensor.detach().cpu().to_dense()
        digest.update((values.float() if values.is_floating_point() else values).numpy().tobytes())
    return digest.digest()


class EpisodeLog:
    """The episodes that this worker has scored in the test of one set. With `digests`, it also reads their content."""

    def __init__(self, *, digests: bool) -> None:
        self._digests = digests
        self._episodes: list[ScoredEpisode] = []

    def add(self, stacks: Sequence[Stack], problem: StackProblem, outputs: Tensor, losses: Sequence[Tensor]) -> None:
        """Records the episodes of a problem that was made from `stacks`, with each one's upper loss."""
        places = {seed: (stack, index) for stack in stacks for index, seed in enumerate(stack.info.seeds)}
        classes = (problem.query_targets, predicted_classes(problem, outputs)) if problem.labels else ()
        numbers = torch.cat([column.double() for column in (torch.stack([*losses])[:, None], *classes)], 1).tolist()
        support, queries = problem.support_targets.shape[1], problem.query_targets.shape[1]
        for seed, (loss, *indices) in zip(problem.seeds, numbers, strict=True):
            stack, position = places[seed]
            own = stack.info.labels[position] if problem.labels else ()
            content = content_digest(rows(stack.episodes, position)) if self._digests else b""
            # A head has an output for each of the episode's classes. Without one, the backbone's outputs count.
            named = tuple((own if problem.network.flat else problem.labels)[int(index)] for index in indices)
            self._episodes.append(
                ScoredEpisode(seed, support, queries, loss, own, named[:queries], named[queries:], content)
            )

    def gathered(self, workers: int) -> dict[int, ScoredEpisode]:
        """Returns the episodes of all workers by their seeds. It is a collective call."""
        return {episode.seed: episode for worker in all_objects(self._episodes, workers) for episode in worker}
