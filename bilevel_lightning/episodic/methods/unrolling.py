"""Gradient descent that can be differentiated, through `higher`."""

from collections.abc import Callable, Sequence

import higher
import torch
from torch import Tensor

from ...core.derivatives import require_second_derivatives


def unroll(
    loss: Callable[[Sequence[Tensor]], Tensor], start: Sequence[Tensor], steps: int, lr: float
) -> tuple[Sequence[Tensor], Tensor]:
    """The point after `steps` steps, and the last loss seen. It keeps a graph only in grad mode."""
    track = torch.is_grad_enabled()
    point = [tensor if track and tensor.requires_grad else tensor.detach().requires_grad_() for tensor in start]
    leaves = [tensor.detach() for tensor in point]
    optimizer = higher.get_diff_optim(torch.optim.SGD(leaves, lr=lr), leaves, track_higher_grads=track)
    with torch.enable_grad():
        for step in range(steps):
            value = loss(point)
            if track and step == 0:
                require_second_derivatives(value, point)
            point = optimizer.step(value, params=point)
    return point, value.detach()
