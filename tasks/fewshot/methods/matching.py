"""Matching Networks (Vinyals, Blundell, Lillicrap, Kavukcuoglu and Wierstra, 2016)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl


class MatchingNet(bl.FeatureMethod):
    """A method in which a query attends to the support by the cosine, and gives each class its examples' attention.

    Unlike the paper's, it learns a factor on the cosines, and weighs each class the same whatever its size.

    Args:
        scale: The initial value of the learnt factor. A larger one lets fewer of the nearest examples count.
        context_steps: The steps in which an LSTM reads the support for each query, after a bidirectional one has run
            over the support in its order. These are the paper's full context embeddings, and 0 leaves both out.

    Examples:
        >>> model = bl.EpisodicModule(nn.Identity(), tasks.MatchingNet())
        >>> model(torch.eye(3), torch.arange(3), torch.tensor([[0.2, 2.5, 0.1]])).argmax(1)
        tensor([1])
    """

    regresses, batched = False, True

    def __init__(self, scale: float = 10.0, context_steps: int = 0) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.positive(scale=scale)
            check.count(least=0, context_steps=context_steps)
        self.log_scale, self.context_steps = nn.Parameter(torch.tensor(math.log(scale))), context_steps

    def build(self, features: int) -> None:
        if self.context_steps:
            self.encoder = nn.LSTM(features, features, batch_first=True, bidirectional=True)
            self.reader = nn.LSTMCell(2 * features, features)

    def in_context(self, support: Tensor, query: Tensor) -> tuple[Tensor, Tensor]:
        support = support + self.encoder(support)[0].unflatten(-1, (2, -1)).sum(-2)
        embedded, cell = query, torch.zeros_like(query).flatten(0, -2)
        for _ in range(self.context_steps):
            read = (embedded @ support.mT).softmax(-1) @ support
            change, cell = self.reader(torch.cat([query, read], -1).flatten(0, -2), (embedded.flatten(0, -2), cell))
            embedded = query + change.view_as(query)
        return support, embedded

    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        if self.context_steps:
            support, query = self.in_context(support, query)
        scores = self.log_scale.exp() * F.normalize(support, dim=-1) @ F.normalize(query, dim=-1).mT
        return self.class_means(scores.softmax(-2), targets).mT.clamp_min(torch.finfo(scores.dtype).tiny).log()
