"""Gradient descent that can be differentiated."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...core.derivatives import leaves_of, naming_missing_derivatives, nodes, partials, require_second_derivatives
from ...core.mirrors import Mirror
from ...core.unrolling.optimizers import DifferentiableOptimizer, Moments


def unroll(
    loss: Callable[[Sequence[Tensor]], Tensor],
    start: Sequence[Tensor],
    steps: int,
    sizes: Sequence[float | Tensor],
    *,
    first_order: bool = False,
    optimizer: Mirror | None = None,
) -> tuple[Sequence[Tensor], Tensor]:
    """The point after `steps` steps, and the last loss seen. It keeps a graph only in grad mode.

    With `first_order`, the gradients count as constants in that graph. Without an `optimizer` the steps are plain.
    """
    twice, point = torch.is_grad_enabled() and not first_order, list(start)
    rule = None if optimizer is None else DifferentiableOptimizer(optimizer, len(point))
    moments: list[Moments] = [{} for _ in point]
    for step in range(steps):
        with torch.enable_grad(), naming_missing_derivatives():
            at = [part if twice and part.requires_grad else part.detach().requires_grad_() for part in point]
            value = loss(at)
            if twice and step == 0:
                behind = leaves_of(nodes(*(part.grad_fn for part in at)))
                require_second_derivatives(value, [*behind, *(part for part in at if part.is_leaf)])
            slopes = partials(value, at, retain=twice, create=twice)
        if rule is None:
            point = [_descended(*parts) for parts in zip(at if twice else point, slopes, sizes, strict=True)]
        else:
            dense = [None if slope is None else slope.to_dense() for slope in slopes]
            point, moments = rule.step(at if twice else point, dense, moments, sizes)
    return point, value.detach()


def _descended(part: Tensor, slope: Tensor | None, size: float | Tensor) -> Tensor:
    if slope is None:
        return part
    slope = slope.to_dense()
    return part.addcmul(slope, size, value=-1) if isinstance(size, Tensor) else part.sub(slope, alpha=size)
