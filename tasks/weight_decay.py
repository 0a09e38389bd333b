"""Hyperparameter optimization with one penalty for each parameter."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from .classification import HeldOutClassifier


class WeightDecay(HeldOutClassifier):
    """g = cross-entropy + ½·Σ exp(xᵢ)·yᵢ².

    Args:
        network: The classifier.
        solver: `AdaPAG` or `AdaVSPAG`.
        start: The first value of every penalty.
    """

    def __init__(self, network: nn.Module, solver: bl.Solver | None = None, start: float = 1e-2) -> None:
        with bl.Checks(self) as check:
            check.positive(start=start)
        logarithms = [torch.full_like(weight, math.log(start)) for weight in network.parameters()]
        super().__init__(nn.ParameterList(logarithms), network, solver)

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels, _ = batch
        pairs = zip(self.upper, self.lower.parameters(), strict=True)
        penalty = sum((logarithm.exp() * weight.square()).sum() for logarithm, weight in pairs)
        return F.cross_entropy(self.lower(images), labels) + penalty / 2
