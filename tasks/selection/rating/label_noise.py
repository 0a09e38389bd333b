"""The rater's start for labelled rows: each signal's worth, the confusions of labels, and the classes' shares."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .logistic import minimised

_COEFFICIENT, _COEFFICIENT_SPREAD = 0.4, 0.3  # the prior of each signal's coefficient
_EM_STEPS = 15
_PRIOR_ROWS = 0.2  # for each other label, which shrink a class's confusions towards uniform noise
_MAX_SHIFT = 3.0


def fitted_coefficients(signals: Tensor, labels: Tensor) -> Tensor:
    """Returns the coefficients with which a softmax over the signals of trusted rows predicts their labels best."""

    def terms(point: dict[str, Tensor]) -> list[Tensor]:
        prior = ((point["coefficients"] - _COEFFICIENT) / _COEFFICIENT_SPREAD).square().sum() / 2
        return [(F.cross_entropy(signals @ point["coefficients"], labels, reduction="sum") + prior) / len(labels)]

    return minimised(terms, {"coefficients": torch.full_like(signals[0, 0], _COEFFICIENT)}, 30)["coefficients"]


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
