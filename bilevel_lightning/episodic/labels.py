"""Any integer labels as the classes 0, 1, 2 and so on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import BilevelError
from .episodes import Episode
from .inputs import rows

IGNORED = -100
_MOST_COLUMNS = 2**16


class Labelled(NamedTuple):
    """An episode without its ignored samples.

    Attributes:
        labels: The label of each class, ascending. Targets that are no single class for each sample have none.
        column: Whether the labels came as a column.
        untaught: Those of the labels that only queries have.
    """

    episode: Episode
    labels: tuple[int, ...] = ()
    column: bool = False
    untaught: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return len(self.labels) or self.episode.support_targets[0].numel()


def labelled(episode: Episode) -> Labelled:
    """Without query targets, all queries stay."""
    support, targets, query, wanted = episode
    if targets.is_floating_point() or targets.numel() != len(targets):
        return Labelled(episode)
    if wanted.is_floating_point() or wanted.numel() != len(wanted):
        raise BilevelError(
            f"The support's targets are class labels, and the queries' are {wanted.dtype} of the shape "
            f"{tuple(wanted.shape)}. Give each query one integer label too."
        )
    given = torch.cat([targets.reshape(-1).long(), wanted.reshape(-1).long()])
    values = given.tolist()
    taught, asked = set(values[: len(targets)]) - {IGNORED}, set(values[len(targets) :]) - {IGNORED}
    if not taught or (len(wanted) and not asked):
        part = "queries" if taught else "support"
        raise BilevelError(
            f"Every label of an episode's {part} is {IGNORED}, which is ignored. Give it one that counts."
        )
    labels = tuple(sorted(taught | asked))
    classes = given if labels == tuple(range(len(labels))) else torch.searchsorted(given.new_tensor(labels), given)
    first, second = classes.split([len(targets), len(wanted)])
    if IGNORED in values:
        kept, scored = (given != IGNORED).split([len(targets), len(wanted)])
        support, first = rows(support, kept), first[kept]
        query, second = (rows(query, scored), second[scored]) if len(wanted) else (query, second)
    return Labelled(Episode(support, first, query, second), labels, targets.ndim > 1, tuple(sorted(asked - taught)))


def require_taught(labels: tuple[int, ...], untaught: tuple[int, ...]) -> None:
    if untaught:
        taught = [label for label in labels if label not in untaught]
        raise BilevelError(
            f"A query has the label {untaught[0]}, and its episode's support has only {taught[:20]}. Give that "
            f"class a support example, or label the query {IGNORED} to ignore it."
        )


def by_label(scores: Tensor, labels: tuple[int, ...]) -> Tensor:
    """Column c scores the label c, where the labels allow that. A label with no support scores −∞."""
    if len(labels) > 1 and scores.ndim > 2:
        scores = scores.flatten(1)
    if not labels or labels[0] < 0 or not len(labels) <= labels[-1] < _MOST_COLUMNS:
        return scores
    spread = scores.new_full((scores.shape[0], labels[-1] + 1), -torch.inf)
    spread[:, list(labels)] = scores
    return spread
