"""A Gaussian kernel on features, with which a linear head can follow a class that has several kinds of example."""

from dataclasses import dataclass

import torch
from torch import Tensor

MAX_ANCHORS = 1024
_MIN_DISTANCE = 1e-3  # for examples that are all alike
_JITTER = 1e-4  # for an example that is there twice


@dataclass(frozen=True)
class Kernel:
    """Gives exp(sharpness·(cosine − 1)) between each row and each anchor. All of them have length 1."""

    anchors: Tensor
    sharpness: float

    @classmethod
    def around(cls, features: Tensor, targets: Tensor, sharpness: float) -> "Kernel":
        """The anchors are these rows, or as many of each class as there is room for.

        `sharpness` is divided by the mean of 1 − cosine over pairs of anchors, since models differ much in that.
        """
        anchors = features if len(features) <= MAX_ANCHORS else features[_round_robin_order(targets)[:MAX_ANCHORS]]
        distance = float((1 - anchors.mean(0).square().sum()) * len(anchors) / (len(anchors) - 1))
        return cls(anchors.contiguous(), sharpness / max(distance, _MIN_DISTANCE))

    def __call__(self, features: Tensor) -> Tensor:
        return (features @ self.anchors.T).sub_(1).mul_(self.sharpness).exp_()

    def basis(self) -> Tensor:
        """B such that the rows of `self(features) @ B` have the kernel as their inner product (Nyström's method)."""
        gram = Kernel(self.anchors.double(), self.sharpness)(self.anchors.double())
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky(gram + _JITTER * identity, upper=True)
        return torch.linalg.solve_triangular(root, identity, upper=True).to(self.anchors)


def _round_robin_order(targets: Tensor) -> Tensor:
    """The places of one row of each class, then of a second one of each, and so on. A class's rows come by chance."""
    shuffled = torch.randperm(len(targets), generator=torch.Generator().manual_seed(0), device="cpu")
    by_class, counts = shuffled[targets[shuffled].argsort(stable=True)], targets.bincount()
    positions = torch.arange(len(targets), device="cpu") - (counts.cumsum(0) - counts).repeat_interleave(counts)
    return by_class[positions.argsort(stable=True)]
