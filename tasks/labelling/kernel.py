"""A Gaussian kernel on features, with which a linear head can fit a class that consists of several clusters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .folds import balanced_sample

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
        """Returns a kernel whose anchors are these features, or a class-balanced sample if there are too many."""
        return cls.on(features[balanced_sample(targets, MAX_ANCHORS)], sharpness)

    @classmethod
    def on(cls, anchors: Tensor, sharpness: float) -> "Kernel":
        """Returns a kernel with these anchors.

        `sharpness` is divided by the mean of 1 − cosine over pairs of anchors, which differs widely between models.
        """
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
