"""SimpleShot (Wang, Chao, Weinberger and van der Maaten, 2019)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl


class SimpleShot(bl.FeatureMethod):
    """A method that centres the features on the training classes' mean, normalises them, and takes the nearest mean.

    The paper trains the backbone as an ordinary classifier, whose weights `backbone_weights` can bring. Here it learns
    from episodes, each centred on its own mean, and evaluation uses the running mean of those, as batch norm does.
    Before any training the features are only normalised.

    Args:
        scale: The initial value of the learnt factor on the squared distances. A larger one sharpens the probabilities.
        momentum: The weight of each step in the running mean. Lower it if the backbone hardly changes.

    Examples:
        >>> model = bl.EpisodicModule(nn.Identity(), tasks.SimpleShot())
        >>> model(torch.eye(3), torch.arange(3), torch.tensor([[0.2, 2.5, 0.1]])).argmax(1)
        tensor([1])
    """

    regresses, batched = False, True
    total: Tensor
    weight: Tensor

    def __init__(self, scale: float = 5.0, momentum: float = 0.05) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.positive(scale=scale, momentum=momentum)
            check.fraction(one=True, momentum=momentum)
        self.log_scale, self.momentum = nn.Parameter(torch.tensor(math.log(scale))), momentum

    def build(self, features: int) -> None:
        self.register_buffer("total", torch.zeros(features))
        self.register_buffer("weight", torch.zeros(()))  # of all steps so far, so that the first ones are not biased

    def prepared(self, features: Tensor) -> Tensor:
        if not self.training:
            return F.normalize(features - self.total / self.weight.clamp_min(1e-12), dim=-1)
        centres = features.mean(1, keepdim=True)
        self.total.lerp_(centres.detach().mean((0, 1)), self.momentum)
        self.weight.lerp_(torch.ones_like(self.weight), self.momentum)
        return F.normalize(features - centres, dim=-1)

    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        means = self.class_means(support, targets)
        return self.log_scale.exp() * (2 * query @ means.mT - means.square().sum(-1).unsqueeze(-2))
