"""A head on fixed features, with nothing to set.

Its penalty follows the hypergradient of the loss on held-out examples, and its scale makes the probabilities fit there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from lightning import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

import bilevel_lightning as bl

from .kernel import MAX_ANCHORS, Kernel

FOLDS = 5
_PENALTY, _MIN_PENALTY, _MAX_PENALTY = 0.03, 3e-4, 3.0  # the first is for one example of each class
_KERNEL_PENALTY_RANGE = 4  # a kernel's penalty stays within this factor of its start: further away it validated worse
_SCALE = 1.5
_STEPS, _ROWS_FOR_SCALE = 6, 150
_MAX_ROWS_FOR_SEARCH = 5000  # its memory grows with the rows, and is then over a gigabyte
_RIDGE_ROWS, _RIDGE_SHOTS = 512, 8  # from here on a ridge regression is as accurate, and saves much time
_MIN_ANCHORS_PER_CLASS = 4
_SIZE_EXPONENT, _MIN_KNEE = 0.2, 0.04


class LabelledFeatures(NamedTuple):
    """Features of length 1, and their classes."""

    features: Tensor
    targets: Tensor

    def select(self, indices: Tensor) -> "LabelledFeatures":
        return LabelledFeatures(self.features[indices], self.targets[indices])


@dataclass(frozen=True)
class FittedHead:
    """
    Attributes:
        matrix: (features, classes), with the scale in it. With a kernel it has a row for each anchor.
        knee: Beyond it, scores grow only as their logarithm. A ridge regression's scores are like probabilities, and
            the softmax wants logarithms.
    """

    matrix: Tensor
    penalty: float
    scale: float
    kernel: Kernel | None = None
    knee: float | None = None

    def __call__(self, features: Tensor) -> Tensor:
        features = F.normalize(features.to(self.matrix))
        scores = (features if self.kernel is None else self.kernel(features)) @ self.matrix
        return scores if self.knee is None else self.knee * (scores / self.knee).asinh()


def stratified_folds(targets: Tensor, num_examples: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The rows to fit on, and those held out. The rows from `examples` on always fit, as does a class's only one."""
    generator, folds, assigned = torch.Generator().manual_seed(seed), torch.full_like(targets, -1), 0
    for label in targets.unique():
        if int((targets == label).sum()) > 1:
            indices = (targets[:num_examples] == label).nonzero()[:, 0]
            indices = indices[torch.randperm(len(indices), generator=generator, device="cpu")]
            folds[indices], assigned = (
                (assigned + torch.arange(len(indices), device="cpu")) % FOLDS,
                assigned + len(indices),
            )
    for fold in range(min(FOLDS, assigned)):
        yield (folds != fold).nonzero()[:, 0], (folds == fold).nonzero()[:, 0]


def best_scale(scores: Tensor, targets: Tensor) -> float:
    """The targets are smoothed as by Platt, so that a few right answers do not make it certain."""
    scales = torch.logspace(-2, 4, 121, device="cpu").tolist()
    return min(scales, key=lambda scale: float(_smoothed_loss(scale * scores.detach(), targets)))


def _smoothed_loss(scores: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(scores, targets, label_smoothing=1 / (len(targets) + 2))


def _class_size_factors(targets: Tensor) -> Tensor:
    """A factor for each class's scores. Even at equal weights, a class with fewer examples scores new rows lower."""
    sizes = targets.bincount().log()
    return (_SIZE_EXPONENT * (sizes.mean() - sizes)).exp()


def _knee(scores: Tensor) -> float:
    """Three times a guess's score, from those of the fitted rows. With many classes, noise sets a floor."""
    return max(3 / scores.shape[1], _MIN_KNEE) * float(scores.amax(1).mean())


def take_steps(
    module: bl.EpisodicModule,
    sampler: Callable[[np.random.Generator], bl.Episode],
    steps: int,
    device: torch.device,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    **settings: Any,
) -> None:
    with bl.quiet():
        trainer = bl.silent_trainer(
            steps,
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
            callbacks=callbacks,
            **settings,
        )
        trainer.fit(module, datamodule=bl.EpisodicData(sampler, seed=seed))
    module.to(device)
    module.trainer = None


class _CalibratedLossModule(bl.EpisodicModule):
    def upper_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return _smoothed_loss(best_scale(outputs, targets) * outputs, targets)


@dataclass(frozen=True)
class HeadRecipe:
    """What kind of head to fit.

    Attributes:
        sharpness: Of its Gaussian kernel. A larger one looks more at the nearest examples. Without one it is linear.
        squared: Whether it is a ridge regression, and not a logistic one.
        penalty: Where the search for its penalty starts, in multiples of what suits a linear logistic head.
    """

    sharpness: float | None = None
    squared: bool = False
    penalty: float = 1.0

    def suited_to(self, targets: Tensor) -> "HeadRecipe":
        """A linear head takes the place of a kernel that has too few anchors for so many classes."""
        too_few_anchors = len(targets) > MAX_ANCHORS and _MIN_ANCHORS_PER_CLASS * (int(targets.max()) + 1) > MAX_ANCHORS
        return HeadRecipe() if too_few_anchors and self.sharpness else self

    def fit(self, rows: LabelledFeatures, num_examples: int, seed: int = 0) -> FittedHead:
        """The rows from `examples` on are the classes' names."""
        folds = list(stratified_folds(rows.targets, num_examples, seed))
        if not folds:
            return self.solve(rows, scale=_SCALE)
        penalty = self.search_penalty(
            [(rows.select(train), rows.select(held_out)) for train, held_out in folds], rows.targets
        )
        scores, targets = [], list[Tensor]()
        for train, held_out in folds:
            if sum(map(len, targets)) < _ROWS_FOR_SCALE:
                scores.append(self.solve(rows.select(train), penalty)(rows.features[held_out]))
                targets.append(rows.targets[held_out])
        return self.solve(rows, penalty, best_scale(torch.cat(scores), torch.cat(targets)))

    def solve(self, rows: LabelledFeatures, penalty: float | None = None, scale: float = 1.0) -> FittedHead:
        """Every class weighs the same. The default penalty is the one from which the search starts."""
        penalty, kernel = penalty or self._initial_penalty(rows.targets), self._kernel(rows)
        features, basis = rows.features, None
        if kernel is not None:
            basis = kernel.basis()
            features = kernel(features) @ basis
        module = bl.EpisodicModule(nn.Identity(), self._method(penalty, scale))
        matrix = cast(nn.Linear, module.adapt(features, rows.targets).head).weight.detach().T
        matrix = matrix * _class_size_factors(rows.targets)
        knee = _knee(features @ matrix) if self.squared else None
        return FittedHead((matrix if basis is None else basis @ matrix).contiguous(), penalty, scale, kernel, knee)

    def search_penalty(self, splits: Sequence[tuple[LabelledFeatures, LabelledFeatures]], targets: Tensor) -> float:
        """For a head on rows with these targets. Each split has the rows to fit on, and those that judge the fit."""
        initial, lowest, highest = self._initial_penalty(targets), _MIN_PENALTY, _MAX_PENALTY
        if len(targets) > _MAX_ROWS_FOR_SEARCH:
            return initial
        if self.sharpness is not None:
            lowest, highest = max(lowest, initial / _KERNEL_PENALTY_RANGE), initial * _KERNEL_PENALTY_RANGE
        method = self._method(initial, 1.0, learn_penalty=True)
        solver = bl.AdaVSPAG(
            upper_lr=15.0,
            large_batch=1,
            period=1,
            mirror=bl.Euclidean(),
            regularizer=bl.Box(math.log(lowest), math.log(highest)),
            projection=bl.Projection(mu=1e-8, rank=16, probes=0),
        )
        module = _CalibratedLossModule(nn.Identity(), method, solver)

        def episode(_: np.random.Generator) -> bl.Episode:
            train, held_out = splits[module.solver_state.step % len(splits)]
            if (kernel := self._kernel(train)) is not None:
                basis = kernel.basis()
                train, held_out = (
                    LabelledFeatures(kernel(rows.features) @ basis, rows.targets) for rows in (train, held_out)
                )
            return bl.Episode(*train, *held_out)

        take_steps(module, episode, _STEPS, torch.device("cpu"), gradient_clip_val=0.06)
        return float(method.log_penalty.detach().exp())

    def _initial_penalty(self, targets: Tensor) -> float:
        return max(self.penalty * _PENALTY / float(targets.bincount().float().mean()), _MIN_PENALTY)

    def _kernel(self, rows: LabelledFeatures) -> Kernel | None:
        return None if self.sharpness is None else Kernel.around(*rows, self.sharpness)

    def _method(self, penalty: float, scale: float, learn_penalty: bool = False) -> bl.LogisticHead:
        head_class = bl.RidgeHead if self.squared else bl.LogisticHead
        return head_class(penalty, scale, learn_penalty, learn_scale=False, normalize=False)


def frozen_head(kind: str, targets: Tensor) -> HeadRecipe:
    """For the features of a model that was not tuned on the examples with these targets."""
    if kind == "images":
        return HeadRecipe()
    if len(targets) >= max(_RIDGE_ROWS, _RIDGE_SHOTS * (int(targets.max()) + 1)):
        return HeadRecipe(sharpness=1.5, squared=True, penalty=5).suited_to(targets)
    return HeadRecipe(sharpness=1.0) if len(targets) <= MAX_ANCHORS else HeadRecipe()
