"""The rater's start for labelled rows: each signal's worth, the confusions of labels, and the classes' shares."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .logistic import minimised

_COEFFICIENT, _SPREAD = 0.4, 0.3  # the prior's mean for a coefficient, and its standard deviation
_LOW_QUANTILE, _MAX_FOREIGN = 0.03, 0.15
_EM_STEPS = 15
_PRIOR_ROWS = 0.2  # for each other label, which shrink a class's confusions towards uniform noise
_MAX_SHIFT = 3.0


def fitted_softmax(signals: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Returns the `coefficients` of the signals and the `biases` of the classes that predict trusted rows best."""

    def terms(point: dict[str, Tensor]) -> list[Tensor]:
        changes = torch.cat([point["coefficients"] - _COEFFICIENT, point["biases"]])
        loss = F.cross_entropy(signals @ point["coefficients"] + point["biases"], labels, reduction="sum")
        return [(loss + (changes / _SPREAD).square().sum() / 2) / len(labels)]

    start = {"coefficients": torch.full_like(signals[0, 0], _COEFFICIENT), "biases": torch.zeros_like(signals[0, :, 0])}
    return minimised(terms, start, 30)


def edge_of(pool: Tensor, target: Tensor) -> Tensor:
    """Returns the closeness below which the pool's rows seem foreign, given that of the target's own rows.

    It is a low quantile of the target, if clearly more of the pool lies below that. A target from another source puts
    most of a useful pool there, so the share is bounded, and learning must earn more.
    """
    edge = target.quantile(_LOW_QUANTILE)
    chance = 3 * (_LOW_QUANTILE / len(target)) ** 0.5
    if (pool < edge).to(pool.dtype).mean() <= _LOW_QUANTILE + chance:
        return pool.min() - 1
    return edge.minimum(pool.quantile(_MAX_FOREIGN))


def confusions(probabilities: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates by expectation-maximisation how often a row of each class is given each label.

    Args:
        probabilities: Each row's probability of each class, as told without its label.
        given: The rows' labels.

    Returns:
        The probabilities in the shape (labels, classes), and each class's true share of the rows.
    """
    classes = probabilities.shape[1]
    same = torch.eye(classes, dtype=probabilities.dtype, device=given.device)
    others = (1 - same) / (classes - 1)
    matrix = 0.8 * same + 0.2 * others
    for _ in range(_EM_STEPS):
        counts = torch.zeros_like(matrix).index_add_(0, given, F.normalize(probabilities * matrix[given], 1))
        rate = (counts.trace() / len(given)).clamp(1e-3, 1 - 1e-3)
        matrix = F.normalize(counts + (1 + _PRIOR_ROWS * classes) * (rate * same + (1 - rate) * others), 1, 0)
    return matrix, F.normalize(counts.sum(0) + 1, 1, 0)


def log_shift(shares: Tensor, counts: Tensor) -> Tensor:
    """Returns the logarithm of each class's share in the target over its share in the pool.

    The target's `counts` are shrunk towards the pool's `shares` as far as chance explains their difference, by the
    moments of a Dirichlet-multinomial. A class that the target lacks keeps its share.
    """
    present, total = counts > 0, counts.sum()
    expected = total * F.normalize(shares * present, 1, 0)
    dispersion = ((counts - expected).square() / expected)[present].sum() / (present.sum() - 1).clamp_min(1)
    trust = (1 - 1 / dispersion).clamp_min(0)
    return torch.where(present, (1 + trust * (counts / expected - 1)).log(), 0).clamp(-_MAX_SHIFT, _MAX_SHIFT)
