"""Gradient descent that can be differentiated."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...core.derivatives import partials, require_second_derivatives
from ...core.graphs import leaves_of, naming_missing_derivatives, nodes


def unroll(
    loss: Callable[[Sequence[Tensor]], Tensor],
    start: Sequence[Tensor],
    steps: int,
    sizes: Sequence[float | Tensor],
    *,
    first_order: bool = False,
) -> tuple[Sequence[Tensor], Tensor]:
    """The point after `steps` steps, and the last loss seen. It keeps a graph only in grad mode.

    With `first_order`, the gradients count as constants in that graph.
    """
    twice, point = torch.is_grad_enabled() and not first_order, list(start)
    for step in range(steps):
        with torch.enable_grad(), naming_missing_derivatives():
            at = [part if twice and part.requires_grad else part.detach().requires_grad_() for part in point]
            value = loss(at)
            if twice and step == 0:
                behind = leaves_of(nodes(*(part.grad_fn for part in at)))
                require_second_derivatives(value, [*behind, *(part for part in at if part.is_leaf)])
            slopes = partials(value, at, retain=twice, create=twice)
        point = [_descended(*parts) for parts in zip(at if twice else point, slopes, sizes, strict=True)]
    return point, value.detach()


def _descended(part: Tensor, slope: Tensor | None, size: float | Tensor) -> Tensor:
    if slope is None:
        return part
    slope = slope.to_dense()
    return part.addcmul(slope, size, value=-1) if isinstance(size, Tensor) else part.sub(slope, alpha=size)
