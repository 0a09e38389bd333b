"""Fits a classification head on fixed features, with no hyperparameter for the user to set.

The head's penalty is learnt by the hypergradient of the loss on held-out examples, and its scale (the inverse
temperature) calibrates the probabilities on those examples.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from lightning import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

import bilevel_lightning as bl

from .folds import LabelledFeatures, balanced_sample, stratified_folds
from .kernel import MAX_ANCHORS, Kernel

_PENALTY, _MIN_PENALTY, _MAX_PENALTY = 0.03, 3e-4, 3.0  # `_PENALTY` suits one example of each class
_KERNEL_PENALTY_RANGE = 4  # a kernel's penalty stays within this factor of its start; a wider range validated worse
_LINEAR_SCALE, _KERNEL_SCALE = 2.0, 3.5  # for when no example can be held out; chosen on validation data
_STEPS, _ROWS_FOR_SCALE = 6, 500
_MAX_ROWS_FOR_SEARCH = 5000  # the search's memory grows with the rows, and exceeds a gigabyte here
_RIDGE_ROWS, _RIDGE_SHOTS = 512, 8  # from these sizes on, a ridge regression is as accurate and much faster
_MIN_ANCHORS_PER_CLASS = 4
_SIZE_EXPONENT, _MIN_KNEE = 0.2, 0.04
MAX_SCORES = 20_000_000  # A solver holds about ten arrays with a score for each row and class.
_MAX_SOLVED_CLASSES = 1500  # With more classes, that would leave too few rows of each.
_SHRINKAGE, _PROTOTYPE_SCALE = 3.0, 40.0


@dataclass(frozen=True)
class FittedHead:
    """A callable that maps features to logits.

    Attributes:
        matrix: The weights, of the shape (features, classes) and with `scale` multiplied in. With a kernel there is one
            row for each anchor.
        knee: The score beyond which logits grow only logarithmically. A ridge regression needs it, because its scores
            resemble probabilities and the softmax expects their logarithms.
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


def best_scale(scores: Tensor, targets: Tensor) -> float:
    """Returns the factor on the scores that minimises their cross-entropy (temperature scaling).

    The targets are smoothed as in Platt scaling, so that a few correct answers do not make the head certain.
    """
    scales = torch.logspace(-2, 4, 121, device="cpu").tolist()
    return min(scales, key=lambda scale: float(_smoothed_loss(scale * scores.detach(), targets)))


def held_out_scale(
    folds: Sequence[tuple[Tensor, Tensor]], targets: Tensor, scores_of: Callable[[Tensor, Tensor], Tensor]
) -> float:
    """Returns the `best_scale` on enough of the folds. `scores_of` takes a fold's training and held-out indices."""
    scores, scored = [], list[Tensor]()
    for train, held_out in folds:
        if sum(map(len, scored)) < _ROWS_FOR_SCALE:
            scores.append(scores_of(train, held_out))
            scored.append(targets[held_out])
    return best_scale(torch.cat(scores), torch.cat(scored))


def _smoothed_loss(scores: Tensor, targets: Tensor) -> Tensor:
    return F.cross_entropy(scores, targets, label_smoothing=1 / (len(targets) + 2))


def _class_size_factors(targets: Tensor) -> Tensor:
    """Returns a factor for each class's scores. Even with balanced weights, a smaller class scores new rows lower."""
    sizes = targets.bincount().log()
    return (_SIZE_EXPONENT * (sizes.mean() - sizes)).exp()


def _knee(scores: Tensor) -> float:
    """Returns three times the score of a random guess, relative to the top scores of the training rows.

    With many classes a lower bound applies, because noise would otherwise exceed the knee.
    """
    return max(3 / scores.shape[1], _MIN_KNEE) * float(scores.amax(1).mean())


def _whitened_prototypes(rows: LabelledFeatures) -> Tensor:
    """Returns the matrix that ranks the classes' means by their cosine to a query, in a whitened space.

    The whitening is by the covariance within classes, shrunk towards the identity. Nothing here has an entry for each
    row and class, so it suits thousands of classes.
    """
    features, targets = rows
    counts = targets.bincount()
    means = features.new_zeros(len(counts), features.shape[1]).index_add_(0, targets, features) / counts[:, None]
    residuals = features - means[targets]
    scatter = (residuals.T @ residuals).double()
    covariance = scatter / scatter.diagonal().mean().clamp(min=1e-12)
    covariance.diagonal().add_(_SHRINKAGE)
    directions = torch.linalg.solve(covariance, means.double().T).to(means)
    return directions / (means.T * directions).sum(0).clamp(min=1e-12).sqrt()


def take_steps(
    module: bl.EpisodicModule,
    sampler: Callable[[np.random.Generator], bl.Episode],
    steps: int,
    device: torch.device,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    **settings: Any,
) -> None:
    """Trains the module in this process for some steps, with a Trainer that prints and writes nothing.

    `settings` are further arguments of the Trainer. The module is left on `device`, detached from the Trainer.
    """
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
    """An episodic module whose upper loss is taken at the best scale, so that only the penalty has to be learnt."""

    def upper_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return _smoothed_loss(best_scale(outputs, targets) * outputs, targets)


@dataclass(frozen=True)
class HeadRecipe:
    """The settings of a head, with the methods that fit it.

    Attributes:
        sharpness: The inverse bandwidth of the Gaussian kernel. A larger value gives the nearest examples more weight.
            With `None` the head is linear.
        squared: Whether the head is a ridge regression, and not a logistic regression.
        penalty: The start of the search for the penalty, as a multiple of what suits a linear logistic head.
    """

    sharpness: float | None = None
    squared: bool = False
    penalty: float = 1.0

    def suited_to(self, targets: Tensor) -> "HeadRecipe":
        """Returns this recipe, or a linear one if a kernel would have too few anchors for so many classes."""
        too_few_anchors = len(targets) > MAX_ANCHORS and _MIN_ANCHORS_PER_CLASS * (int(targets.max()) + 1) > MAX_ANCHORS
        return HeadRecipe() if too_few_anchors and self.sharpness else self

    def fit(self, rows: LabelledFeatures, num_examples: int, seed: int = 0) -> FittedHead:
        """Fits the head, with a cross-validated penalty and scale. The rows from `num_examples` on are class names."""
        folds = list(stratified_folds(rows, num_examples, seed))
        if not folds:
            scale = _LINEAR_SCALE if self.sharpness is None else _KERNEL_SCALE
            return self.solve(rows, scale=scale if rows.targets.max() < _MAX_SOLVED_CLASSES else _PROTOTYPE_SCALE)
        splits = ((rows.select(train), rows.select(held_out)) for train, held_out in folds)
        penalty = self.search_penalty(splits, rows.targets)

        def scores_of(train: Tensor, held_out: Tensor) -> Tensor:
            return self.solve(rows.select(train), penalty)(rows.features[held_out])

        return self.solve(rows, penalty, held_out_scale(folds, rows.targets, scores_of))

    def solve(self, rows: LabelledFeatures, penalty: float | None = None, scale: float = 1.0) -> FittedHead:
        """Fits the head at a fixed penalty, with balanced class weights. The default is where the search starts."""
        penalty, classes = penalty or self._initial_penalty(rows.targets), int(rows.targets.max()) + 1
        if classes > _MAX_SOLVED_CLASSES:
            return FittedHead((scale * _whitened_prototypes(rows)).contiguous(), penalty, scale)
        rows = rows.select(balanced_sample(rows.targets, MAX_SCORES // classes))
        features, kernel, basis = rows.features, self._kernel(rows), None
        if kernel is not None:
            basis = kernel.basis()
            features = kernel(features) @ basis
        module = bl.EpisodicModule(nn.Identity(), self._method(penalty, scale))
        matrix = cast(nn.Linear, module.adapt(features, rows.targets).head).weight.detach().T
        matrix = matrix * _class_size_factors(rows.targets)
        knee = _knee(features @ matrix) if self.squared else None
        return FittedHead((matrix if basis is None else basis @ matrix).contiguous(), penalty, scale, kernel, knee)

    def search_penalty(self, splits: Iterable[tuple[LabelledFeatures, LabelledFeatures]], targets: Tensor) -> float:
        """Returns the penalty that a few hypergradient steps find, for a head on rows with these targets.

        Each split is a pair of training rows and held-out rows.
        """
        initial, lowest, highest = self._initial_penalty(targets), _MIN_PENALTY, _MAX_PENALTY
        if len(targets) > _MAX_ROWS_FOR_SEARCH or targets.max() >= _MAX_SOLVED_CLASSES:
            return initial
        pairs = list(splits)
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
            train, held_out = pairs[module.solver_state.step % len(pairs)]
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
    """Returns the recipe for the features of a model that was not fine-tuned on the examples with these targets."""
    if kind == "images":
        return HeadRecipe()
    if len(targets) >= max(_RIDGE_ROWS, _RIDGE_SHOTS * (int(targets.max()) + 1)):
        return HeadRecipe(sharpness=1.5, squared=True, penalty=5).suited_to(targets)
    return HeadRecipe(sharpness=1.0) if len(targets) <= MAX_ANCHORS else HeadRecipe()
