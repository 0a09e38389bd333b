"""Few-shot methods as a user would write them."""

import torch
import torch.nn.functional as F
from torch import nn

import bilevel_lightning as bl


class Nearest(bl.FeatureMethod):
    def logits(self, support, targets, query):
        return -(query[:, None] - self.class_means(support, targets)).square().sum(-1)


class Layered(Nearest):
    """With weights, batch norm and dropout."""

    def build(self, features):
        self.layers = nn.Sequential(nn.Linear(features, 4, bias=False), nn.BatchNorm1d(4), nn.Dropout(0.3))

    def logits(self, support, targets, query):
        rows = self.layers(torch.cat([support, query]))
        return super().logits(rows[: len(support)], targets, rows[len(support) :])


class Smoothed(bl.HeadMethod):
    """A head with an offset, a learnt temperature in its loss, and a learnt scale."""

    def __init__(self, dropout: float = 0.0):
        super().__init__()
        self.theta, self.dropout = nn.Parameter(torch.tensor([0.1, 0.3])), nn.Dropout(dropout)

    def initial_head(self, support, targets):
        return support.new_zeros(support.shape[1] + 1, targets.shape[1])

    def lower_loss(self, head, support, labels):
        scores = self.theta[0].exp() * (self.dropout(support) @ head[:-1] + head[-1])
        return F.cross_entropy(scores, labels, label_smoothing=0.1) + 0.5 * head.square().sum()

    def logits(self, head, query):
        return self.theta[1].exp() * (query @ head[:-1] + head[-1])


class Confident(Smoothed):
    transductive = True

    def unlabelled_loss(self, head, query):
        return 0.3 * torch.special.entr(self.logits(head, query).softmax(1)).sum(1).mean()


class Centred(Nearest):
    """It does not declare that it is transductive."""

    def logits(self, support, targets, query):
        return super().logits(support - support.mean(0), targets, query - query.mean(0))


class Incomplete(bl.FeatureMethod):
    pass
