"""The default losses of an episode. Leading dimensions are episodes, and are averaged."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.errors import BilevelError


def target_matrix(targets: Tensor, like: Tensor, width: int) -> Tensor:
    """One-hot classes or regression targets, with one row for each row of `like`."""
    if targets.is_floating_point():
        return targets.reshape(*like.shape[:-1], width)
    return (targets.unsqueeze(-1) == torch.arange(width, device=targets.device)).to(like.dtype)


def weighted_targets(targets: Tensor, like: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The `target_matrix`, and a column that sums to 1 in each episode, with the same weight for each class."""
    wanted = target_matrix(targets, like, width)
    if targets.is_floating_point():
        return wanted, like.new_full((*like.shape[:-1], 1), 1 / like.shape[-2])
    weights = (wanted @ wanted.sum(-2).unsqueeze(-1)).reciprocal_()
    return wanted, weights / weights.sum(-2, keepdim=True)


def support_loss(outputs: Tensor, targets: Tensor, *, squared: bool) -> Tensor:
    wanted, weights = weighted_targets(targets, outputs, outputs.shape[-1])
    weights = weights / outputs.shape[:-2].numel()
    if squared or targets.is_floating_point():
        return (weights * (outputs - wanted).square()).sum()
    return (-weights * wanted * outputs.log_softmax(-1)).sum()


def query_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    if targets.is_floating_point():
        return (outputs - targets.reshape(outputs.shape)).square().sum(-1).mean()
    return F.cross_entropy(outputs.flatten(0, -2), targets.flatten().long())


def class_scores(outputs: Tensor) -> Tensor:
    """A single logit scores the class 1 against the class 0."""
    return F.pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs


def are_arrays(targets: Tensor) -> bool:
    """Whether each sample of one episode has several integer labels, as tokens and masks are."""
    return not targets.is_floating_point() and targets.numel() != len(targets)


def episode_loss(loss: Callable[[Tensor, Tensor], Tensor], outputs: Tensor, targets: Tensor) -> Tensor:
    """`support_loss` or `query_loss` on one episode, whose outputs and targets have any shapes that fit."""
    if are_arrays(targets):
        return _array_loss(outputs, targets)
    outputs = outputs.reshape(len(outputs), -1)
    return loss(outputs, targets) if targets.is_floating_point() else loss(class_scores(outputs), targets.flatten())


def _array_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    last, first = outputs.shape[:-1] == targets.shape, outputs.shape[:1] + outputs.shape[2:] == targets.shape
    if last and (outputs.ndim == 3 or not first):  # tokens have their classes last, and images first
        outputs = outputs.movedim(-1, 1)
    elif outputs.shape == targets.shape:
        outputs = outputs.unsqueeze(1)
    elif not first:
        raise BilevelError(
            f"The backbone's outputs have the shape {tuple(outputs.shape)}, which gives no class scores for targets "
            f"of the shape {tuple(targets.shape)}. Write `lower_loss` and `upper_loss` for them."
        )
    return F.cross_entropy(class_scores(outputs.movedim(1, -1)).flatten(0, -2), targets.flatten().long())
