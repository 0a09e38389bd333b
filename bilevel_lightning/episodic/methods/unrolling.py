"""The differentiable inner loop of MAML and ANIL."""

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
    lrs: Sequence[float | Tensor],
    *,
    first_order: bool = False,
    optimizer: Mirror | None = None,
) -> tuple[Sequence[Tensor], Tensor]:
    """Returns the point after `steps` steps, and the last loss that was evaluated. It keeps a graph only in grad mode.

    With `first_order`, the gradients are constants in that graph. Without an `optimizer`, the steps are plain gradient
    descent.
    """
    second_order, point = torch.is_grad_enabled() and not first_order, list(start)
    rule = None if optimizer is None else DifferentiableOptimizer(optimizer, len(point))
    moments: list[Moments] = [{} for _ in point]
    for step in range(steps):
        with torch.enable_grad(), naming_missing_derivatives():
            variables = [
                part if second_order and part.requires_grad else part.detach().requires_grad_() for part in point
            ]
            value = loss(variables)
            if second_order and step == 0:
                upstream = leaves_of(nodes(*(part.grad_fn for part in variables)))
                require_second_derivatives(value, [*upstream, *(part for part in variables if part.is_leaf)])
            gradients = partials(value, variables, retain=second_order, create=second_order)
        if rule is None:
            point = [
                _sgd_step(*parts) for parts in zip(variables if second_order else point, gradients, lrs, strict=True)
            ]
        else:
            dense = [None if gradient is None else gradient.to_dense() for gradient in gradients]
            point, moments = rule.step(variables if second_order else point, dense, moments, lrs)
    return point, value.detach()


def _sgd_step(part: Tensor, gradient: Tensor | None, lr: float | Tensor) -> Tensor:
    if gradient is None:
        return part
    gradient = gradient.to_dense()
    return part.addcmul(gradient, lr, value=-1) if isinstance(lr, Tensor) else part.sub(gradient, alpha=lr)
