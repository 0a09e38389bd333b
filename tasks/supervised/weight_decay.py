"""Hyperparameter optimization with one penalty for each parameter."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from .classification import HeldOutClassifier


class WeightDecay(HeldOutClassifier):
    """Learns a penalty for each weight of a classifier, so that it does well on held-out data.

    The lower loss is the cross-entropy + ½·Σ exp(xᵢ)·yᵢ².

    Args:
        network: The classifier.
        solver: The solver. The default is `AdaVSPAG()`, and the task's config has tuned values.
        start: The initial value of every penalty.

    Examples:
        >>> data = tasks.IdxData("data/mnist", lower_size=200, upper_size=100, noise=0.0)
        >>> model = tasks.WeightDecay(tasks.LinearSoftmax())
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, data)
        >>> next(model.upper.parameters()).numel()
        7840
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
