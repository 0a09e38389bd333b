"""The second derivatives of a linear head under the default losses, in closed form and so in few calls."""

from collections.abc import Sequence

import torch
from torch import Tensor


class HeadProducts:
    """Of g = Σᵢ weightᵢ·loss(φᵢW, wantedᵢ) + (λ/2)·‖W‖², for a stack of episodes. x is φ, and then log λ if learnt.

    Attributes:
        loss: The sum of the episodes' g.
    """

    def __init__(
        self,
        features: Tensor,
        head: Tensor,
        wanted: Tensor,
        weights: Tensor,
        penalty: Tensor,
        squared: bool,
        learnt: bool,
    ) -> None:
        self._features, self._head, self._penalty, self._learnt = features, head, penalty, learnt
        outputs = features @ head
        self._chances = None if squared else outputs.softmax(-1)
        if self._chances is None:
            self._scales, errors = 2 * weights, outputs - wanted
            self._slopes, fit = self._scales * errors, (weights * errors.square()).sum()
        else:
            self._scales, self._slopes = weights * self._chances, weights * (self._chances - wanted)
            fit = -(weights * wanted * outputs.log_softmax(-1)).sum()
        self.loss = fit.addcmul(penalty, head.square().sum(), value=0.5)

    def write(self, vectors: Tensor, images: Sequence[Tensor]) -> Tensor:
        """A projection's `Operator`."""
        mixed = []
        for vector, image in zip(vectors.unbind(1), images, strict=True):
            direction = vector.reshape(self._head.shape)
            moves = self._features @ direction
            if self._chances is not None:
                moves -= (self._chances * moves).sum(-1, keepdim=True)
            bent = moves.mul_(self._scales)
            torch.addcmul((self._features.mT @ bent).flatten(1), vector, self._penalty, out=image)
            row = (bent @ self._head.mT).baddbmm_(self._slopes, direction.mT).flatten(1)
            if self._learnt:
                row = torch.cat([row, (self._head.flatten(1) * vector).sum(1, keepdim=True).mul_(self._penalty)], 1)
            mixed.append(row)
        return torch.stack(mixed, 1) if len(mixed) > 1 else mixed[0].unsqueeze(1)
