"""Chooses from held-out examples how far the weights move from the frozen model to the tuned one.

This weight interpolation is that of Wortsman et al. (2022). Fine-tuning on a few examples also learns their noise, so a
point on the way is usually better than either end.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .folds import FOLDS
from .head import best_scale

_TIE = 0.5  # A gain of fewer standard errors is a tie.
_CLEAR = 2.0  # A gain of more standard errors needs no further evidence.
_MIN_MISTAKES = 3


class HeldOutResults(NamedTuple):
    """How each candidate model did on each held-out example. The first candidate is the frozen model.

    The other candidates follow in the order of their distance from it.

    Attributes:
        losses: The calibrated Brier scores plus 1 for each mistake, in the shape (candidates, examples). They are less
            noisy than the mistakes alone, and a few unlikely labels do not decide them as they would a cross-entropy.
        correct: Whether each prediction is right, in the same shape.
        classes: The number of classes.
    """

    losses: Tensor
    correct: Tensor
    classes: int

    @classmethod
    def of(cls, scores: Sequence[Tensor], targets: Tensor) -> "HeldOutResults":
        """Evaluates each candidate's scores for the held-out examples."""
        probabilities = ((best_scale(logits, targets) * logits).softmax(1) for logits in scores)
        brier = [1 + part.square().sum(1) - 2 * part.gather(1, targets[:, None])[:, 0] for part in probabilities]
        correct = torch.stack([logits.argmax(1) == targets for logits in scores])
        return cls(torch.stack(brier) + ~correct, correct, scores[0].shape[1])

    def best(self, standard_errors: float = _TIE) -> int:
        """Returns the candidate with the lowest loss, or 0 unless that gains so much on the frozen model."""
        index = int(self.losses.mean(1).argmin())
        if self.correct[0].all() or not _is_positive(2 - 2 / self.classes - self.losses[index], _CLEAR):
            return 0  # There is nothing to gain, or the best model is no better than a guess.
        return min(index, self._farthest()) if _is_positive(self.losses[0] - self.losses[index], standard_errors) else 0

    def _farthest(self) -> int:
        """Returns the last candidate that may be chosen, which is the nearest if the frozen model is almost perfect.

        Such examples are too easy to show what a long move does to hard inputs.
        """
        return len(self.losses) - 1 if (~self.correct[0]).sum() >= _MIN_MISTAKES else 1

    def is_clear(self) -> bool:
        """Returns whether more held-out examples are unlikely to change the choice between frozen and tuned."""
        return bool(self.correct[0].all()) or self.best(_CLEAR) > 0

    def tuned_accuracy(self) -> float:
        """Returns the accuracy of the best tuned candidate, where no example has a say in the choice that it scores."""
        parts = torch.arange(self.losses.shape[1], device="cpu") % FOLDS
        choices = torch.stack([self.losses[1:, parts != part].sum(1).argmin() for part in range(FOLDS)])
        choices = choices.clamp(max=self._farthest() - 1)
        return float(self.correct[1:].gather(0, choices[parts][None]).double().mean())


def _is_positive(values: Tensor, standard_errors: float) -> bool:
    """Returns whether the mean of the values is above 0 by more than so many standard errors."""
    return bool(values.mean() > standard_errors * values.std(correction=0) / math.sqrt(len(values)))
