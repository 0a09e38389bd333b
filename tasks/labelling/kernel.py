"""A Gaussian kernel on features, with which a linear head can fit a class that consists of several clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

MAX_ANCHORS = 1024
_MIN_DISTANCE = 1e-3  # avoids a division by zero if all examples are identical
_JITTER = 1e-4  # keeps the Gram matrix positive definite if an example is duplicated


@dataclass(frozen=True)
class Kernel:
    """The kernel exp(sharpness·(cosine − 1)) between features and anchors (landmarks), all of unit length."""

    anchors: Tensor
    sharpness: float

    @classmethod
    def around(cls, features: Tensor, targets: Tensor, sharpness: float) -> "Kernel":
        """Returns a kernel whose anchors are these features, or a class-balanced sample if there are too many.

        `sharpness` is divided by the mean of 1 − cosine over pairs of anchors, which differs widely between models.
        """
        anchors = features if len(features) <= MAX_ANCHORS else features[_round_robin_order(targets)[:MAX_ANCHORS]]
        distance = float((1 - anchors.mean(0).square().sum()) * len(anchors) / (len(anchors) - 1))
        return cls(anchors.contiguous(), sharpness / max(distance, _MIN_DISTANCE))

    def __call__(self, features: Tensor) -> Tensor:
        return (features @ self.anchors.T).sub_(1).mul_(self.sharpness).exp_()

    def basis(self) -> Tensor:
        """Returns B such that the inner products of the rows of `self(features) @ B` are the kernel (Nyström)."""
        gram = Kernel(self.anchors.double(), self.sharpness)(self.anchors.double())
        identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky(gram + _JITTER * identity, upper=True)
        return torch.linalg.solve_triangular(root, identity, upper=True).to(self.anchors)


def _round_robin_order(targets: Tensor) -> Tensor:
    """Returns the indices of one random row of each class, then of a second one of each, and so on."""
    shuffled = torch.randperm(len(targets), generator=torch.Generator().manual_seed(0), device="cpu")
    by_class, counts = shuffled[targets[shuffled].argsort(stable=True)], targets.bincount()
    positions = torch.arange(len(targets), device="cpu") - (counts.cumsum(0) - counts).repeat_interleave(counts)
    return by_class[positions.argsort(stable=True)]
