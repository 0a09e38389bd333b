"""Convex fits by L-BFGS, and logistic heads in whitened coordinates, in which few iterations are enough."""

from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor

CHUNK_ROWS = 2048


def minimised(
    terms: Callable[[dict[str, Tensor]], Iterable[Tensor]], start: Mapping[str, Tensor], iterations: int
) -> dict[str, Tensor]:
    """Returns the point that minimises the sum of `terms`, of which only one has a graph at a time."""
    point = {
        name: part.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
        for name, part in start.items()
    }
    optimizer = torch.optim.LBFGS(
        point.values(), max_iter=iterations, tolerance_change=1e-7, history_size=10, line_search_fn="strong_wolfe"
    )

    def total() -> Tensor:
        optimizer.zero_grad()
        values = []
        for term in terms(point):
            term.backward(inputs=[*point.values()])
            values.append(term.detach())
        return torch.stack(values).sum()

    optimizer.step(total)
    return {name: part.detach() for name, part in point.items()}


def whitening(variances: Tensor, classes: int, decay: float) -> Tensor:
    """Returns a factor for each coordinate, which brings a head's Hessian near the identity."""
    return (variances / classes + decay).rsqrt()


def logits_of(coordinates: Tensor, heads: Tensor) -> Tensor:
    """Returns the logits (rows, heads, classes) of heads that have the shape (coordinates, heads, classes)."""
    return (coordinates @ heads.flatten(1)).unflatten(1, heads.shape[1:])


def heads_loss(heads: Tensor, coordinates: Tensor, labels: Tensor, weights: Tensor, decay: float | Tensor) -> Tensor:
    """Returns the sum of the heads' mean cross-entropies, with `weights` (rows, heads), and their weight decay."""
    log_probabilities = logits_of(coordinates, heads).log_softmax(2)
    own = log_probabilities.gather(2, labels[:, None, None].expand(-1, heads.shape[1], 1))[..., 0]
    return decay / 2 * heads.square().sum() - (weights * own).sum() / len(labels)


def fitted_heads(
    coordinates: Tensor, labels: Tensor, weights: Tensor, classes: int, strength: float, iterations: int = 25
) -> Tensor:
    """Returns a head for each column of `weights`. `strength` is the inverse penalty, scikit-learn's C."""
    decay = 1 / (strength * len(labels))
    factors = whitening(coordinates.square().mean(0), classes, decay)[:, None, None]

    def terms(point: dict[str, Tensor]) -> Iterable[Tensor]:
        for start in range(0, len(labels), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            loss = heads_loss(factors * point["heads"], coordinates[rows], labels[rows], weights[rows], decay)
            yield len(labels[rows]) / len(labels) * loss

    start = coordinates.new_zeros(coordinates.shape[1], weights.shape[1], classes)
    return factors * minimised(terms, {"heads": start}, iterations)["heads"]
