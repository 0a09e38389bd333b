"""Refines a classifier's logits with unlabelled rows, whose classes may be uneven or absent.

All features are centred on the examples and normalised. Starting from the classifier's own probabilities q, each round

1. moves each class's mean μ to the rows that q gives it (soft k-means),
2. scores a row x by z = `classifier`·log p(x) + `means`·cos(x, μ), where p is the classifier,
3. mixes z with the last scores of the row's mutual nearest neighbours (label propagation), and
4. counts the classes n under these scores, and adds (`prior`·skew − `balance`·(1 − skew))·log n to get the next q.

A class that gets many rows is either common, or favoured by its few examples. Balancing mends the second and ruins the
first. So `skew`, from 0 to 1, compares how uneven the classifier's labels are with what so few examples explain.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_ROUNDS, _MAX_NEIGHBOURS, _NEIGHBOUR_SHARE = 4, 12, 0.7  # that share of a mean class's rows are a row's neighbours
_MAX_ANCHORS, _CHUNK = 8192, 2048  # Neighbours are sought among so many rows, so that the cost is linear in the rest.
_SAME_COSINE = 0.999  # A row is not its own neighbour, nor that of a copy.

Value = float | Tensor


class Strengths(NamedTuple):
    """The positive settings of a `Transduction`. The defaults were learnt by hypergradients on episodes of every skew.

    Attributes:
        classifier: The weight of the classifier's log-probabilities.
        means: The weight of the cosine to each class's mean.
        smoothing: The odds of the neighbours' scores against a row's own.
        even_example: How many rows an example counts as in its class's mean, without skew.
        skewed_example: The same under full skew.
        balance: How hard the classes are pushed to equal shares, without skew.
        prior: The exponent of the estimated shares as a prior, under full skew.
        shot_noise: The Kullback-Leibler divergence of the labels from equal shares that one shot explains.
        row_noise: The divergence that one row for each class explains.
        slope: How steeply the skew rises once the divergence exceeds these.
        half_rows: The number of rows for each class at which the logits move half of the way.
        half_shots: The number of shots at which they move half of the way. With more, the classifier needs no help.
        half_examples: The size of the support at which they move half of the way. A smaller one gives a poor centre.
        cooling: How much the refined scores are scaled down under full skew, as odds, so that they stay calibrated.
        caution: How much less they move under full skew for an input that is not among the rows, as odds.
    """

    classifier: Value = 0.36
    means: Value = 9.85
    smoothing: Value = 0.8
    even_example: Value = 0.84
    skewed_example: Value = 6.62
    balance: Value = 3.77
    prior: Value = 1.91
    shot_noise: Value = 0.19
    row_noise: Value = 0.57
    slope: Value = 1.57
    half_rows: Value = 1.01
    half_shots: Value = 14.45
    half_examples: Value = 1.24
    cooling: Value = 0.14
    caution: Value = 1.0  # raised from the learnt 0.29, at which such inputs lost up to half a point


class ClassMeans(NamedTuple):
    """What a `Transduction` needs of the examples.

    Attributes:
        centre: The mean of the classes' mean features.
        sums: The sum of each class's centred features.
        counts: The number of examples of each class.
    """

    centre: Tensor
    sums: Tensor
    counts: Tensor

    @classmethod
    def of(cls, features: Tensor, targets: Tensor, classes: int) -> "ClassMeans":
        zeros = features.new_zeros(classes, features.shape[1])
        counts = features.new_zeros(classes).index_add(0, targets, features.new_ones(len(targets)))
        centre = (zeros.index_add(0, targets, F.normalize(features)) / counts.clamp(min=1)[:, None]).mean(0)
        return cls(centre, zeros.index_add(0, targets, centred(features, centre)), counts)


def centred(features: Tensor, centre: Tensor) -> Tensor:
    return F.normalize(F.normalize(features) - centre)


class _Graph(NamedTuple):
    """Each row's nearest anchors, and their weights. Those sum to less than 1, and to 0 for a row far from all."""

    indices: Tensor
    weights: Tensor

    @classmethod
    def of(cls, cosines: Tensor, indices: Tensor, radii: Tensor) -> "_Graph":
        """Weights each pair by how deep each lies in the other's neighbourhood, so that no weight jumps."""
        own, theirs = cosines - cosines[:, -1:], (cosines - radii[indices]).relu()
        weights = 2 * own * theirs / (own + theirs + 1e-6)
        return cls(indices, weights / (weights.sum(1, keepdim=True) + own.mean(1, keepdim=True) + 1e-6))

    def mixed(self, scores: Tensor, anchor_scores: Tensor, share: Value) -> Tensor:
        theirs = F.embedding_bag(self.indices, anchor_scores, per_sample_weights=self.weights, mode="sum")
        return scores + share * (theirs - self.weights.sum(1, keepdim=True) * scores)


def _nearest(points: Tensor, anchors: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Returns the cosines and indices of each point's nearest anchors. The last of them only marks the radius."""
    count = min(max(round(_NEIGHBOUR_SHARE * len(anchors) / classes), 1), _MAX_NEIGHBOURS, len(anchors) - 1) + 1
    similarities = (chunk @ anchors.T for chunk in points.split(_CHUNK))
    nearest = [cosines.masked_fill_(cosines > _SAME_COSINE, -1).topk(count) for cosines in similarities]
    return torch.cat([part.values for part in nearest]), torch.cat([part.indices for part in nearest])


def _skew(logits: Tensor, shots: Tensor, strengths: Strengths) -> Tensor:
    """Returns the skew, from the most probable labels alone, since at one shot the probabilities are a guess."""
    rows, classes = logits.shape
    shares = logits.new_zeros(classes).index_add(0, logits.argmax(1), logits.new_full((rows,), 1 / rows))
    divergence = (torch.xlogy(shares, shares).sum() + math.log(classes)).clamp(min=1e-4)
    explained = (strengths.shot_noise / shots + strengths.row_noise * classes / rows) * (1 - 1 / classes)
    return (strengths.slope * (divergence / explained).log()).sigmoid()


class Transduction(NamedTuple):
    """A callable that refines the logits of any input, each on its own, by what `fit` has learnt from unlabelled rows.

    Attributes:
        anchors: The centred features of the rows that serve as neighbours.
        radii: Each anchor's cosine to the edge of its neighbourhood.
        anchor_scores: The scores that the anchors pass on.
        directions: Each class's normalised mean, times its weight.
        offsets: What is added to the scores of any input, and of one of the rows, in the shape (2, classes).
        amounts: How far the logits of these two kinds of input move to the refined ones.
        weights: The weight of the classifier, the share of the neighbours, and the factor on the refined scores.
    """

    centre: Tensor
    anchors: Tensor
    radii: Tensor
    anchor_scores: Tensor
    directions: Tensor
    offsets: Tensor
    amounts: Tensor
    weights: Tensor

    @classmethod
    def fit(
        cls,
        means: ClassMeans,
        features: Tensor,
        logits: Tensor,
        strengths: Strengths = Strengths(),  # noqa: B008 (immutable)
    ) -> tuple["Transduction", Tensor]:
        """Learns from the rows' features and logits, and also returns their own refined logits. It is differentiable.

        The first rows become the anchors, so their order must not follow their classes.
        """
        (rows, classes), shots = logits.shape, means.counts.mean()
        points, logits = centred(features, means.centre), logits.log_softmax(1)
        anchors = points[:_MAX_ANCHORS]
        cosines, indices = _nearest(points, anchors, classes)
        radii, skew = cosines[:_MAX_ANCHORS, -1], _skew(logits, shots, strengths)
        graph, share = _Graph.of(cosines, indices, radii), strengths.smoothing / (1 + strengths.smoothing)
        example = strengths.even_example * (1 - skew) + strengths.skewed_example * skew
        scores = refined = logits
        for _ in range(_ROUNDS):
            directions = strengths.means * F.normalize(example * means.sums + refined.softmax(1).T @ points)
            anchor_scores = scores[:_MAX_ANCHORS]
            scores = graph.mixed(strengths.classifier * logits + points @ directions.T, anchor_scores, share)
            log_counts = scores.softmax(1).sum(0).log1p()
            balance = -strengths.balance * (1 - skew) * log_counts
            offsets = torch.stack([balance, balance + strengths.prior * skew * log_counts])
            refined = scores + offsets[1]
        amount = rows / (rows + strengths.half_rows * classes) / (1 + (shots / strengths.half_shots) ** 2)
        amount = amount / (1 + (strengths.half_examples / means.counts.sum()) ** 2)
        amounts = torch.stack([amount / (1 + strengths.caution * skew), amount])
        scale = 1 / (1 + strengths.cooling * skew)
        weights = torch.stack([torch.ones_like(skew) * value for value in (strengths.classifier, share, scale)])
        fitted = cls(means.centre, anchors, radii, anchor_scores, directions, offsets, amounts, weights)
        return fitted, logits.lerp(scale * refined, amount)

    def __call__(self, features: Tensor, logits: Tensor, are_rows: Tensor) -> Tensor:
        """Returns the refined logits. `are_rows` tells which inputs were among the rows, and so get their prior."""
        points, logits, kinds = centred(features, self.centre), logits.log_softmax(1), are_rows.long()
        graph, (classifier, share, scale) = (
            _Graph.of(*_nearest(points, self.anchors, logits.shape[1]), self.radii),
            self.weights,
        )
        scores = graph.mixed(classifier * logits + points @ self.directions.T, self.anchor_scores, share)
        return logits.lerp(scale * (scores + self.offsets[kinds]), self.amounts[kinds, None])
