"""Minimisers of a linear head's lower loss plus (λ/2)·‖W‖², batched over episodes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .quasi_newton import HISTORY, minimise_rows

MAX_ITERATIONS = 5000
_ROUND = 12  # iterations between two measurements of the progress


def _tolerance(dtype: torch.dtype) -> float:
    return 1e-12 if dtype == torch.float64 else 1e-3


def _solve_gram(gram: Tensor, penalty: Tensor, right: Tensor) -> Tensor:
    """(gram + (λ/2)·I)⁻¹·right. It overwrites `gram`, and does not wait for the device to report a failure."""
    gram.diagonal(dim1=-2, dim2=-1).add_(penalty, alpha=0.5)
    return torch.linalg.solve_ex(gram, right).result


def ridge_operator(features: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """R such that W = R·Y minimises Σᵢ weightᵢ·‖φᵢW − yᵢ‖² + (λ/2)·‖W‖², from the smaller Gram matrix."""
    root = weights.sqrt()
    scaled = root * features
    primal = features.shape[-1] <= features.shape[-2]
    gram = scaled.mT @ scaled if primal else scaled @ scaled.mT
    solved = _solve_gram(gram, penalty, scaled.mT if primal else scaled)
    return (solved if primal else solved.mT) * root.mT


def fit_logistic(features: Tensor, wanted: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """Accelerated steps in the metric of Böhning's bound, that the softmax's curvature is at most ½.

    Each step is a ridge regression with one fixed operator. An episode stops on its own progress, so
    its head does not depend on the episodes beside it. With more features than samples, the steps move
    the head's coefficients on the samples, whose cost does not grow with the features.
    """
    wide = features.shape[-1] > features.shape[-2]
    if wide:
        inputs, roots = features @ features.mT, (weights * weights.mT).sqrt_()
        identity = torch.eye(inputs.shape[-1], dtype=inputs.dtype, device=inputs.device).expand_as(inputs)
        operator = roots * _solve_gram(roots * inputs, 4 * penalty, identity)
    else:
        inputs, operator = features, ridge_operator(features, weights, 4 * penalty)
    spread = (weights * features.square()).sum((-2, -1), keepdim=True)
    condition = (spread / (2 * penalty)).add_(1).sqrt_()
    inertia = (1 - condition) / (condition + 1)  # negative, as `lerp` takes it
    offset = 2 * operator @ wanted
    head = ahead = torch.zeros_like(offset)
    done = torch.zeros_like(spread, dtype=torch.bool)
    for number in range(1, MAX_ITERATIONS // _ROUND + 1):
        start = head
        for _ in range(_ROUND):
            logits = inputs @ ahead
            before, head = head, torch.baddbmm(offset, operator, logits.sub(logits.softmax(-1), alpha=2))
            ahead = head.lerp(before, inertia)
        head = torch.where(done, start, head)
        both = torch.stack([head - before, head])
        step, size = (both * (inputs @ both if wide else both)).sum((-2, -1), keepdim=True).abs_().sqrt_()
        done = done | ~(condition * step > _tolerance(head.dtype) * size)  # NaN also ends it
        if (head.is_cpu or number.bit_count() == 1) and done.all():  # a GPU is asked after 1, 2, 4, … rounds
            break
    return features.mT @ head if wide else head


def fit_any(losses: Sequence[Callable[[Tensor], Tensor]], start: Tensor) -> Tensor:
    """L-BFGS under a user's own lower loss, for which each episode has one of `losses` and a head in `start`.

    Torch's own reads the loss in every trial. That is quickest on the host, and would stall a device.
    """
    if start.is_cpu:
        return torch.cat([_fit_on_the_host(loss, head) for loss, head in zip(losses, start.split(1), strict=True)])

    def each(rows: Tensor) -> Tensor:
        return torch.stack([loss(head) for loss, head in zip(losses, rows.view_as(start).split(1), strict=True)])

    return minimise_rows(each, start.flatten(1), _tolerance(start.dtype) / 10).view_as(start)


def _fit_on_the_host(loss: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    head = start.clone().requires_grad_()
    tolerance = _tolerance(head.dtype)
    optimizer = torch.optim.LBFGS(
        [head],
        max_iter=500,
        history_size=HISTORY,
        tolerance_grad=tolerance / 10,
        tolerance_change=tolerance**3,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        value = loss(head)
        head.grad = torch.autograd.grad(value, head)[0].contiguous()
        return value.detach()

    optimizer.step(closure)
    return head.detach()
