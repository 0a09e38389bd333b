"""The folds of a cross-validation, in which the copies of a row stay together."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

FOLDS = 5
_MAX_HELD_OUT = 2000  # More rows in a fold add little, and each has a score for every class.
_COPY_DISTANCE = 0.01  # Rows are copies if they are nearer than this fraction of the mean distance between rows.
_WINDOW = 2048


class LabelledFeatures(NamedTuple):
    """Feature vectors of unit length, and their class indices."""

    features: Tensor
    targets: Tensor

    def select(self, indices: Tensor) -> "LabelledFeatures":
        return LabelledFeatures(self.features[indices], self.targets[indices])


def stratified_folds(rows: LabelledFeatures, num_examples: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields the indices of the training rows and of the held-out rows, for each fold of a cross-validation.

    Copies of a row are in one fold, and are held out as one row. The rows from `num_examples` on (the class names) are
    never held out, and every class keeps a training row.
    """
    targets, groups = rows.targets, copy_groups(rows.features)
    indices = torch.arange(len(targets), device="cpu")
    generator, folds, assigned = torch.Generator().manual_seed(seed), torch.full_like(targets, -1), 0
    for label in targets.unique():
        if int((targets == label).sum()) > 1:
            firsts = indices[(targets == label) & (groups == indices) & (indices < num_examples)]
            firsts = firsts[torch.randperm(len(firsts), generator=generator, device="cpu")]
            folds[firsts] = (assigned + torch.arange(len(firsts), device="cpu")) % FOLDS
            assigned += len(firsts)
    folds[groups[num_examples:]] = -1
    per_class = targets.new_zeros(int(targets.max()) + 1)
    lowest, highest = (
        per_class.scatter_reduce(0, targets, folds[groups], name, include_self=False) for name in ("amin", "amax")
    )
    folds[groups[(lowest == highest)[targets]]] = -1
    folds, is_distinct = folds[groups], _first_equal(groups * len(per_class) + targets) == indices
    for fold in range(FOLDS):
        if len(held_out := indices[(folds == fold) & is_distinct]):
            yield indices[folds != fold], held_out[balanced_sample(targets[held_out], _MAX_HELD_OUT)]


def copy_groups(features: Tensor) -> Tensor:
    """Returns the index of the first copy of each row.

    Copies are found by their features, so they include an image that was saved again, and a text that differs only in
    what the model ignores. Rows are sorted along one direction, and each is compared with the 2,048 or more before it.
    """
    direction = torch.randn(features.shape[1], generator=torch.Generator().manual_seed(0), device="cpu")
    order = (features @ direction.to(features)).argsort()
    min_cosine = 1 - max(_COPY_DISTANCE * float(1 - features.mean(0).square().sum()), 1e-6)
    earliest = torch.arange(len(order), device="cpu")
    for start in range(0, len(order), _WINDOW):
        block, first = slice(start, start + _WINDOW), max(start - _WINDOW, 0)
        is_copy = features[order[block]] @ features[order[first : block.stop]].T >= min_cosine
        is_copy.diagonal(start - first).fill_(True)
        earliest[block] = first + is_copy.byte().argmax(1)
    while not torch.equal(earliest, earliest[earliest]):
        earliest = earliest[earliest]
    return _first_equal(earliest[order.argsort()])


def _first_equal(values: Tensor) -> Tensor:
    """Returns the index of the first occurrence of each value."""
    indices, codes = torch.arange(len(values), device="cpu"), values.unique(return_inverse=True)[1]
    return indices.scatter_reduce(0, codes, indices, "amin", include_self=False)[codes]


def balanced_sample(targets: Tensor, count: int) -> Tensor:
    """Returns all indices if there are at most `count`, and otherwise `count` of them, evenly from the classes."""
    if len(targets) <= count:
        return torch.arange(len(targets), device="cpu")
    shuffled = torch.randperm(len(targets), generator=torch.Generator().manual_seed(0), device="cpu")
    by_class, counts = shuffled[targets[shuffled].argsort(stable=True)], targets.bincount()
    positions = torch.arange(len(targets), device="cpu") - (counts.cumsum(0) - counts).repeat_interleave(counts)
    return by_class[positions.argsort(stable=True)[:count]]
