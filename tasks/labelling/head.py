"""A logistic head on fixed features, with nothing to set.

Its penalty follows the hypergradient of the loss on held-out examples, and its scale makes the probabilities fit there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from .trainers import take_steps

FOLDS = 5
_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 0.03, 3e-4, 3.0  # the first is for one example of each class
_SCALE = 1.5
_STEPS, _ROWS_FOR_SCALE = 6, 150


class Rows(NamedTuple):
    """Features of length 1, and their classes."""

    features: Tensor
    targets: Tensor

    def at(self, places: Tensor) -> "Rows":
        return Rows(self.features[places], self.targets[places])


@dataclass(frozen=True)
class Head:
    """
    Attributes:
        matrix: (features, classes), with the scale in it.
    """

    matrix: Tensor
    penalty: float
    scale: float

    def __call__(self, features: Tensor) -> Tensor:
        return F.normalize(features.to(self.matrix)) @ self.matrix


def folds_of(targets: Tensor, examples: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The rows to fit on, and those held out. The rows from `examples` on always fit, as does a class's only one."""
    generator, folds, turn = torch.Generator().manual_seed(seed), torch.full_like(targets, -1), 0
    for label in targets.unique():
        if int((targets == label).sum()) > 1:
            places = (targets[:examples] == label).nonzero()[:, 0]
            places = places[torch.randperm(len(places), generator=generator, device="cpu")]
            folds[places], turn = (turn + torch.arange(len(places), device="cpu")) % FOLDS, turn + len(places)
    for fold in range(min(FOLDS, turn)):
        yield (folds != fold).nonzero()[:, 0], (folds == fold).nonzero()[:, 0]


def solved(rows: Rows, penalty: float, scale: float = 1.0) -> Head:
    """Every class weighs the same."""
    module = bl.EpisodicModule(nn.Identity(), bl.LogisticHead(penalty, scale, learn_scale=False))
    layer = cast(nn.Linear, module.adapt(*rows).head)
    return Head(layer.weight.detach().T.contiguous(), penalty, scale)


def usual_penalty(targets: Tensor) -> float:
    return max(_PENALTY / float(targets.bincount().float().mean()), _LEAST_PENALTY)


def fit_head(rows: Rows, examples: int, seed: int = 0) -> Head:
    """The rows from `examples` on are the classes' names."""
    folds, penalty = list(folds_of(rows.targets, examples, seed)), usual_penalty(rows.targets)
    if not folds:
        return solved(rows, penalty, _SCALE)
    penalty = learnt_penalty([(rows.at(kept), rows.at(held)) for kept, held in folds], penalty)
    scores, targets = [], list[Tensor]()
    for kept, held in folds:
        if sum(map(len, targets)) < _ROWS_FOR_SCALE:
            scores.append(solved(rows.at(kept), penalty)(rows.features[held]))
            targets.append(rows.targets[held])
    return solved(rows, penalty, best_scale(torch.cat(scores), torch.cat(targets)))


def best_scale(scores: Tensor, targets: Tensor) -> float:
    """The targets are smoothed as by Platt, so that a few right answers do not make it certain."""
    scales = torch.logspace(-2, 2, 81, device="cpu").tolist()
    return min(scales, key=lambda scale: float(_smoothed_loss(scale * scores.detach(), targets)))


def _smoothed_loss(scores: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(scores, targets, label_smoothing=1 / (len(targets) + 2))


class _AtItsBestScale(bl.EpisodicModule):
    def upper_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return _smoothed_loss(best_scale(outputs, targets) * outputs, targets)


def learnt_penalty(splits: Sequence[tuple[Rows, Rows]], start: float) -> float:
    """Each split has the rows to fit on, and those that judge the fit."""
    method = bl.LogisticHead(start, 1.0, learn_penalty=True, learn_scale=False)
    solver = bl.AdaVSPAG(
        upper_lr=15.0,
        large_batch=1,
        period=1,
        mirror=bl.Euclidean(),
        regularizer=bl.Box(math.log(_LEAST_PENALTY), math.log(_MOST_PENALTY)),
        projection=bl.Projection(mu=1e-8, rank=16, probes=0),
    )
    module = _AtItsBestScale(nn.Identity(), method, solver)

    def episode(_: np.random.Generator) -> bl.Episode:
        kept, held = splits[module.solver_state.step % len(splits)]
        return bl.Episode(*kept, *held)

    take_steps(module, episode, _STEPS, torch.device("cpu"), gradient_clip_val=0.06)
    return float(method.log_penalty.detach().exp())
