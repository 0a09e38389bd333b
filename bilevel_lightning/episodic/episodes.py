"""Few-shot episodes: their type, the samplers that draw them, and the encoding of their labels as 0, 1, 2, …."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..core.errors import BilevelError
from ..core.trees import leaves, nodes_of
from .inputs import Inputs, describe_leaves, is_setting, rows, shapes

IGNORED = -100
_MAX_COLUMNS = 2**16


class Episode(NamedTuple):
    """One few-shot problem: examples to adapt to (the support), and examples to evaluate on (the queries).

    The inputs are a tensor, or a dict, a tuple or an object that holds tensors, with one row for each sample. The
    backbone gets their parts as arguments if its `forward` takes them, and otherwise the whole. If the support and the
    queries differ in length, a head method runs the backbone on each separately. Under sharding, pad them.

    Floating-point targets are regressed, and integers are class labels, flat or in a column:

    - The losses get them counted from 0. In the module's result, column c scores the label c, or the columns follow the
      sorted labels if one is negative or above 65,535.
    - A sample with the label −100 is left out, in the support, the queries and the accuracy.
    - A query whose class has no support is refused.
    - Masks of integers need MAML or iMAML with `head=False`, and both losses of your own, which get flat outputs. No
      accuracy is reported for them.

    Examples:
        >>> episode = bl.Episode(torch.rand(2, 5), torch.tensor([0, 1]), torch.rand(3, 5), torch.tensor([1, 1, 0]))
        >>> len(episode.query_inputs)
        3
    """

    support_inputs: Inputs
    support_targets: Tensor
    query_inputs: Inputs
    query_targets: Tensor


EpisodeFunction = Callable[[np.random.Generator], Episode]


class StagedSampler(ABC):
    """The base class of samplers whose inputs are finished on the training device, a micro-batch at a time.

    Subclass it when augmentation on the host keeps a GPU waiting.

    Attributes:
        draws: How many random numbers `finish` takes for each input.

    Examples:
        >>> class Dimmed(bl.StagedSampler):
        ...     draws = 1
        ...     def raw(self, rng):
        ...         return bl.Episode(torch.ones(2, 3), torch.arange(2), torch.ones(2, 3), torch.arange(2))
        ...     def finish(self, inputs, uniform):
        ...         return inputs * uniform
        >>> bool(Dimmed()(np.random.default_rng(0)).query_inputs.max() < 1)
        True
    """

    draws: int = 0

    @abstractmethod
    def raw(self, rng: np.random.Generator) -> Episode:
        """Draws an episode on the host.

        Its inputs are tensors, such as images as bytes, whose samples have the same shape in the support and the
        queries.
        """

    @abstractmethod
    def finish(self, inputs: Tensor, uniform: Tensor) -> Inputs:
        """Returns the inputs as the backbone takes them.

        The result for each input must depend only on that input and on its row of `uniform`, whose values are in [0,
        1).
        """

    def uniform(self, episode: Episode) -> Tensor:
        """Draws the random numbers for `finish`, one row for each sample."""
        return torch.rand(len(episode.support_targets) + len(episode.query_targets), self.draws, dtype=torch.float32)

    def __call__(self, rng: np.random.Generator) -> Episode:
        support, targets, query, query_targets = episode = self.raw(rng)
        inputs = self.finish(torch.cat([support, query]), self.uniform(episode))
        return Episode(
            rows(inputs, slice(len(support))), targets, rows(inputs, slice(len(support), None)), query_targets
        )


class IndexedSampler(ABC):
    """The base class of samplers over a fixed set of inputs, each of which an evaluation then embeds only once.

    Subclass it when your backbone is costly and your method adapts a head.

    Examples:
        >>> class Pairs(bl.IndexedSampler):
        ...     def indices(self, rng):
        ...         support, query = torch.tensor(rng.permutation(10)[:4]).split(2)
        ...         return bl.Episode(support, support % 2, query, query % 2)
        ...     def inputs(self, indices):
        ...         return torch.eye(10)[indices]
        >>> Pairs()(np.random.default_rng(0)).query_inputs.shape
        torch.Size([2, 10])
    """

    @abstractmethod
    def indices(self, rng: np.random.Generator) -> Episode:
        """Draws an episode that holds, in place of each input, its index in the set."""

    @abstractmethod
    def inputs(self, indices: Tensor) -> Inputs:
        """Returns the inputs at these indices. They must be the same at each call."""

    def batches(self, indices: Tensor) -> Sequence[Tensor]:
        """Splits the indices into the batches that are embedded together."""
        return indices.split(32)

    def __call__(self, rng: np.random.Generator) -> Episode:
        support, targets, query, query_targets = self.indices(rng)
        inputs = self.inputs(torch.cat([support, query]))
        return Episode(
            rows(inputs, slice(len(support))), targets, rows(inputs, slice(len(support), None)), query_targets
        )


@runtime_checkable
class NamesClasses(Protocol):
    """A sampler whose classes have names, which label the picture of a test episode."""

    def class_names(self, rng: np.random.Generator) -> list[str]:
        """Returns the class names of the episode drawn with this generator state."""


@runtime_checkable
class HasPicture(Protocol):
    """A sampler whose usual inputs cannot be shown, such as cached features, and that can give the originals."""

    def pictured(self, rng: np.random.Generator) -> Episode:
        """Returns the episode drawn with this generator state, with inputs that can be shown."""


def validate_episode(episode: Any) -> Episode:
    """Returns a sampler's result as an `Episode`, or raises a `BilevelError` if it is not one."""
    parts = episode if isinstance(episode, tuple | list) else [episode]
    if len(parts) == 4 and isinstance(parts[1], Tensor) and isinstance(parts[3], Tensor):
        sizes, structures = (
            [_row_counts(part) for part in parts],
            [describe_leaves(part, lambda _: None) for part in parts[::2]],
        )
        if sizes[0] == sizes[1] != {0} and sizes[2] == sizes[3] != {0} and structures[0] == structures[1]:
            return Episode(*parts)
    raise BilevelError(
        f"The episode sampler returned {str(shapes(list(parts)))[:300]}. Return `Episode(support_inputs, "
        "support_targets, query_inputs, query_targets)`: four tensors, with one target for each input. The two inputs "
        "may also be dicts, tuples or objects that hold such tensors."
    )


def _row_counts(part: Inputs) -> set[int]:
    """Returns the leaves' numbers of rows. 0 marks data whose rows cannot be selected, such as a list of strings."""
    listed = (item for node in nodes_of(part) if isinstance(node, list) for item in node)
    if any(item is not None and is_setting(item) for item in listed):
        return {0}
    data_leaves = [leaf for leaf in leaves(part) if not is_setting(leaf)]
    return {len(leaf) if isinstance(leaf, Tensor) and leaf.ndim else 0 for leaf in data_leaves}


class EncodedEpisode(NamedTuple):
    """An episode whose classes are counted from 0, without its ignored samples.

    Attributes:
        labels: The original label of each class, in ascending order. It is empty unless each sample has one class
            label.
        column: Whether the labels came as a column.
        unsupported: The labels that occur only among the queries.
    """

    episode: Episode
    labels: tuple[int, ...] = ()
    column: bool = False
    unsupported: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        """The number of classes, or of target values for each sample."""
        return len(self.labels) or self.episode.support_targets[0].numel()


def encode_labels(episode: Episode) -> EncodedEpisode:
    """Counts an episode's classes from 0, and drops its ignored samples. Without query targets, all queries stay."""
    support, targets, query, query_targets = episode
    if targets.is_floating_point() or targets.numel() != len(targets):
        return EncodedEpisode(episode)
    if query_targets.is_floating_point() or query_targets.numel() != len(query_targets):
        raise BilevelError(
            f"The support's targets are class labels, and the queries' are {query_targets.dtype} of the shape "
            f"{tuple(query_targets.shape)}. Give each query one integer label too."
        )
    all_targets = torch.cat([targets.reshape(-1).long(), query_targets.reshape(-1).long()])
    values = all_targets.tolist()
    support_labels, query_labels = set(values[: len(targets)]) - {IGNORED}, set(values[len(targets) :]) - {IGNORED}
    if not support_labels or (len(query_targets) and not query_labels):
        part = "queries" if support_labels else "support"
        raise BilevelError(
            f"Every label of an episode's {part} is {IGNORED}, which is ignored. Give it one that counts."
        )
    labels = tuple(sorted(support_labels | query_labels))
    classes = (
        all_targets
        if labels == tuple(range(len(labels)))
        else torch.searchsorted(all_targets.new_tensor(labels), all_targets)
    )
    support_classes, query_classes = classes.split([len(targets), len(query_targets)])
    if IGNORED in values:
        support_mask, query_mask = (all_targets != IGNORED).split([len(targets), len(query_targets)])
        support, support_classes = rows(support, support_mask), support_classes[support_mask]
        query, query_classes = (
            (rows(query, query_mask), query_classes[query_mask]) if len(query_targets) else (query, query_classes)
        )
    return EncodedEpisode(
        Episode(support, support_classes, query, query_classes),
        labels,
        targets.ndim > 1,
        tuple(sorted(query_labels - support_labels)),
    )


def require_support(labels: tuple[int, ...], unsupported: tuple[int, ...]) -> None:
    """Raises a `BilevelError` if a query's class has no support example."""
    if unsupported:
        supported = [label for label in labels if label not in unsupported]
        raise BilevelError(
            f"A query has the label {unsupported[0]}, and its episode's support has only {supported[:20]}. Give that "
            f"class a support example, or label the query {IGNORED} to ignore it."
        )


def scores_by_label(scores: Tensor, labels: tuple[int, ...]) -> Tensor:
    """Moves the score of the label c to column c, if the labels allow it. A label without support scores −∞."""
    if len(labels) > 1 and scores.ndim > 2:
        scores = scores.flatten(1)
    if not labels or labels[0] < 0 or not len(labels) <= labels[-1] < _MAX_COLUMNS:
        return scores
    columns = scores.new_full((scores.shape[0], labels[-1] + 1), -torch.inf)
    columns[:, list(labels)] = scores
    return columns
