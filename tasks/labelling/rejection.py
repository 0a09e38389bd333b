"""Tells the inputs of the examples' classes from those of other classes, at a chosen rate of false rejections."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl

from .folds import LabelledFeatures, balanced_sample, copy_groups
from .kernel import Kernel

_SHARPNESS, _PENALTY = 3.0, 0.3
_MAX_EXAMPLES, _MIN_PER_CLASS = 2048, 2
_MAX_SINGLE_SHARE = 0.1  # Classes with one example are rejected more often, and these few move the rate by a point.


def reference_indices(targets: Tensor) -> Tensor:
    """Returns the indices of the examples that a `Rejection` needs, which are all unless there are thousands."""
    return balanced_sample(targets, max(_MAX_EXAMPLES, _MIN_PER_CLASS * (int(targets.max()) + 1)))


def require_second_examples(targets: Tensor) -> None:
    """Raises unless almost every class has an example left when another one is held out."""
    sizes = targets.bincount()
    if (single := int((sizes < _MIN_PER_CLASS).sum())) > _MAX_SINGLE_SHARE * len(sizes):
        raise bl.BilevelError(
            f"`--reject` sets its threshold by holding examples out, and {single:,} of the {len(sizes):,} classes have "
            "only one, not counting copies. Give each class two or more different examples, or leave `--reject` out."
        )


class Rejection:
    """A callable that maps features to p-values, which are about uniform for new inputs of the examples' classes.

    An input's score is the largest output of a kernel ridge regression on the examples' one-hot classes. It is low far
    from all examples, and between classes. Its p-value is its rank among the examples' own leave-one-out scores, as in
    conformal prediction. Ranks are interpolated, and the score 0 has the p-value 0.

    An example that is left out finds only k − 1 others of its class where a query finds k, so it scores lower. The odds
    of the p-value are multiplied by (k − 1) / k, which made up for that on validation data.

    Args:
        examples: Features from a model that was not trained on these examples.
    """

    def __init__(self, examples: LabelledFeatures) -> None:
        classes = int(examples.targets.max()) + 1
        codes = (copy_groups(examples.features) * classes + examples.targets).unique()  # a copy would not be held out
        features, targets = examples.features[codes // classes], codes % classes
        require_second_examples(targets)
        self._kernel = Kernel.on(features, _SHARPNESS)
        gram = self._kernel(features)
        gram.diagonal().add_(_PENALTY)
        inverse, one_hot = torch.cholesky_inverse(torch.linalg.cholesky(gram)), F.one_hot(targets).to(gram)
        self._coefficients = inverse @ one_hot
        held_out = (one_hot - self._coefficients / inverse.diagonal()[:, None]).amax(1)
        sizes = targets.bincount()[targets]
        self._scores = np.append(0, held_out[sizes > 1].clamp(min=1e-12).sort().values.numpy())
        self._odds = float((1 - 1 / sizes[sizes > 1]).mean())

    def __call__(self, features: Tensor) -> Tensor:
        scores = (self._kernel(F.normalize(features.to(self._coefficients))) @ self._coefficients).amax(1)
        shares = np.interp(scores.numpy(), self._scores, np.arange(len(self._scores)) / len(self._scores))
        return torch.from_numpy(self._odds * shares / (self._odds * shares + 1 - shares))
