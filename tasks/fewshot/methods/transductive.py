"""The few-shot method that learns from an episode's queries as `predict --unlabelled` does from its rows."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from ..transduction import ClassMeans, Strengths, Transduction, centred


class TransductiveHead(bl.FeatureMethod):
    """A transductive method, which also learns from the features of an episode's queries, and estimates their shares.

    Choose it when the queries come together, and their classes may be uneven or absent. It scores a query by its cosine
    to each class's mean, after centring. Four rounds of soft k-means and label propagation then refine these scores.
    They push the classes to equal shares if the queries look even, and otherwise take their shares as a prior.

    Args:
        scale: The initial value of the learnt factor on the first cosines. A larger one trusts the support more.
        learn_strengths: Whether training also learns the strengths of the refinement, by differentiating through its
            rounds. They start from those of `predict`. Train with `query_skew`, or they learn to rely on even classes.

    Examples:
        >>> model = bl.EpisodicModule(nn.Identity(), tasks.TransductiveHead())
        >>> model(torch.eye(3), torch.arange(3), torch.tensor([[0.2, 2.5, 0.1], [0.1, 1.0, 0.3]])).argmax(1)
        tensor([1, 1])
    """

    transductive, regresses = True, False

    def __init__(self, scale: float = 6.0, learn_strengths: bool = False) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.positive(scale=scale)
        self.log_scale = nn.Parameter(torch.tensor(math.log(scale)))
        self.log_strengths = nn.Parameter(torch.tensor(Strengths()).log(), requires_grad=learn_strengths)

    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        means = ClassMeans.of(support, targets.argmax(1), targets.shape[1])
        first = self.log_scale.exp() * centred(query, means.centre) @ F.normalize(means.sums).T
        return Transduction.fit(means, query, first, Strengths(*self.log_strengths.exp()))[1]
