"""The default losses of an episode. Leading dimensions are episodes, and are averaged."""

import torch
import torch.nn.functional as F
from torch import Tensor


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
