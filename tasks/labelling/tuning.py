"""Fine-tunes a backbone on a few examples, if cross-validation shows that this helps."""

import math
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.episode_spec import EpisodeSampler, StoredClass
from ..fewshot.sampler import FixedInputSampler
from ..fewshot.trunk_cache import open_trunk_cache
from ..pretrained.backbone import Pretrained
from ..pretrained.batches import inference_context, to_model
from .head import FittedHead, LabelledFeatures, best_scale, frozen_head, stratified_folds
from .steps import FinetuneData, Recipe, bilevel_steps, supervised_steps

_MIN_HELD_OUT, _MAX_FAILED_FOLDS = 40, 3
_MAX_TRUNK_BYTES = 4e9


@dataclass(frozen=True)
class AccuracyEstimate:
    """The accuracy that `tune` has measured on held-out examples.

    Attributes:
        before: The accuracy of the frozen model, or `None` if no example could be held out.
        after: The accuracy of the tuned model.
        held_out: The number of held-out examples.
        tuned: Whether the tuned model was kept.
    """

    before: float | None = None
    after: float | None = None
    held_out: int = 0
    tuned: bool = False

    def __str__(self) -> str:
        if self.before is None or self.after is None:
            return "There are too few examples of each class to hold some out, so the frozen model is kept."
        margin = 196 * math.sqrt((self.after * (1 - self.after) + 1 / self.held_out) / self.held_out)
        return (
            f"Estimated accuracy: {self.before:.1%} before tuning and {self.after:.1%} after, on {self.held_out} "
            f"examples that were held out (about ± {margin:.0f} points).\n"
            + (
                "The model is tuned on all examples."
                if self.tuned
                else "Tuning does not help, so the frozen model is kept."
            )
        )


class _Evaluation(NamedTuple):
    """The number of correct predictions on the held-out examples, and the calibrated loss of each example."""

    correct: int
    losses: Tensor


def _evaluate(scores: Sequence[Tensor], targets: Sequence[Tensor]) -> _Evaluation:
    logits, labels = torch.cat([*scores]), torch.cat([*targets])
    losses = F.cross_entropy(best_scale(logits, labels) * logits, labels, reduction="none")
    return _Evaluation(int((logits.argmax(1) == labels).sum()), losses)


def _helps(before: _Evaluation, after: _Evaluation, count: int, classes: int) -> bool:
    """Returns whether to keep the tuned model.

    Tuning usually helps, and so few predictions are noisy. So the tuned model may get one in 35 more of them wrong, if
    its loss rises by less than a standard error. Otherwise it must be better by more than that margin.
    """
    if before.correct == count or not after.losses.mean() < 0.9 * math.log(classes):
        return False  # there is nothing to gain, or the tuned model is no better than a guess
    changes = after.losses - before.losses
    if changes.mean() < changes.std(correction=0) / math.sqrt(count):
        return after.correct >= before.correct - count // 35
    return after.correct > before.correct + count // 35


class Tuning:
    """One call of `Labeller.tune`: the cross-validation, and then the fine-tuning on all examples.

    Args:
        backbone: The model, which is changed in place.
        items: The examples, followed by any class names.
        frozen: The features of the items before tuning.
        num_examples: How many of the items are examples.
        preprocess: Converts some items to the backbone's inputs.
        recipe: The hyperparameters.
        seed: The seed of the folds, the batches and the dropped words.
    """

    def __init__(
        self,
        backbone: Pretrained,
        items: Sequence[Any],
        frozen: LabelledFeatures,
        num_examples: int,
        preprocess: Callable[[list[Any]], Any],
        recipe: Recipe,
        seed: int,
    ) -> None:
        self._backbone, self._frozen, self._num_examples = backbone, frozen, num_examples
        self._recipe, self._seed = recipe, seed
        self._frozen_head = frozen_head(backbone.kind, frozen.targets)
        self._head = recipe.head.suited_to(frozen.targets)
        texts = items if backbone.kind == "texts" else None
        one_class = EpisodeSampler([[StoredClass("", 0, len(items))]], None)
        self._sampler = FixedInputSampler(one_class, lambda rows: preprocess([items[row] for row in rows]), texts=texts)
        self._lengths = None if texts is None else torch.tensor([*map(len, texts)], device="cpu")
        self._preprocess, self._rng = preprocess, np.random.default_rng(seed)
        self._initial_weights = {
            weight: weight.detach().clone() for weight in backbone.parameters() if weight.requires_grad
        }

    def run(self) -> tuple[AccuracyEstimate, FittedHead | None]:
        """Returns the accuracy estimate and the tuned model's head, which is `None` if the backbone is unchanged."""
        if int((self._frozen.targets.bincount() >= 3).sum()) < 2:
            return AccuracyEstimate(), None
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as cleanup:
            cleanup.callback(setattr, self._backbone, "patches", self._backbone.patches)
            cleanup.callback(self._backbone.train, self._backbone.training)
            self._backbone.train().patches = 1 - self._recipe.dropped
            if self._sampler.texts is None:  # word dropout changes the texts at each step, so they are not cached
                device = next(self._backbone.parameters()).device
                cache = open_trunk_cache(
                    self._sampler, self._backbone, Path(scratch), "", _MAX_TRUNK_BYTES, device, self._backbone.autocast
                )
                self._sampler = replace(self._sampler, cached=cache)
            estimate, splits = self._cross_validate()
            if not estimate.tuned:
                self._restore()
                return estimate, None
            all_indices = torch.arange(len(self._frozen.targets), device="cpu")
            rows = self._interpolate_features(self._finetune(all_indices, self._recipe, "Tuning on all examples"))
        # The penalty and the scale come from the folds, because tuning separates its own training rows too well.
        penalty = self._head.search_penalty(splits, rows.targets)
        scores = torch.cat([self._head.solve(train, penalty)(held_out.features) for train, held_out in splits])
        scale = best_scale(scores, torch.cat([held_out.targets for _, held_out in splits]))
        return estimate, self._head.solve(rows, penalty, scale)

    def _cross_validate(self) -> tuple[AccuracyEstimate, list[tuple[LabelledFeatures, LabelledFeatures]]]:
        """Tunes on one fold after another until enough examples were held out, and on more if it has not helped yet.

        It returns the estimate, and the tuned features of each fold's training rows and held-out rows.
        """
        frozen, splits, classes = self._frozen, [], int(self._frozen.targets.max()) + 1
        scores: tuple[list[Tensor], list[Tensor]] = [], []
        for number, (train, held_out) in enumerate(stratified_folds(frozen.targets, self._num_examples, self._seed), 1):
            tuned = self._finetune(train, self._recipe.for_trial(), f"Trial {number}, with {len(held_out)} held out")
            splits.append((self._interpolate_features(tuned).select(train), tuned.select(held_out)))
            scores[0].append(self._frozen_head.solve(frozen.select(train))(frozen.features[held_out]))
            scores[1].append(self._head.solve(splits[-1][0])(tuned.features[held_out]))
            targets = [held_out.targets for _, held_out in splits]
            before, after = (_evaluate(model_scores, targets) for model_scores in scores)
            count = sum(map(len, targets))
            helps = _helps(before, after, count, classes)
            if count >= _MIN_HELD_OUT and (helps or before.correct == count or number >= _MAX_FAILED_FOLDS):
                break
        return AccuracyEstimate(before.correct / count, after.correct / count, count, helps), splits

    def _finetune(self, indices: Tensor, recipe: Recipe, title: str) -> LabelledFeatures:
        """Tunes on `indices` from the initial weights, and returns the features of all rows.

        Continuing from the weights of a trial gave a lower validation accuracy.
        """
        backbone, sampler, steps = self._backbone, self._sampler, recipe.runs * recipe.steps_for(len(indices))
        frozen, sums = self._frozen.select(indices), [torch.zeros_like(weight) for weight in self._initial_weights]
        rank_zero_info(f"{title}: {steps} steps")
        with bl.progress_bar(title, steps) as progress, torch.enable_grad():
            for run in range(recipe.runs):
                self._restore()
                seed = self._seed * recipe.runs + run
                data = FinetuneData(
                    indices, frozen, self._num_examples, self._augmented_inputs, self._lengths, seed, progress.update
                )
                (bilevel_steps if recipe.bilevel else supervised_steps)(backbone, data, recipe)
                torch._foreach_add_(sums, [weight.detach() for weight in self._initial_weights])
        batches = sampler.batches(torch.arange(len(self._frozen.targets), device="cpu"))
        with torch.no_grad():
            for weight, total in zip(self._initial_weights, sums, strict=True):
                weight.copy_(total / recipe.runs)
        with inference_context(backbone, backbone.autocast):
            outputs = (backbone(to_model(sampler.inputs(batch), backbone)).float() for batch in batches)
            features = torch.cat([*outputs]).cpu()
        return LabelledFeatures(F.normalize(features[torch.cat([*batches]).argsort()]), self._frozen.targets)

    def _interpolate_features(self, tuned: LabelledFeatures) -> LabelledFeatures:
        """Moves the tuned features towards the frozen ones by the recipe's `frozen_share`."""
        return LabelledFeatures(
            F.normalize(tuned.features.lerp(self._frozen.features, self._recipe.frozen_share)), tuned.targets
        )

    def _augmented_inputs(self, indices: Tensor) -> Any:
        """Returns the inputs of a training step, with some words of each text dropped at random."""
        if (texts := self._sampler.texts) is None:
            return self._sampler.inputs(indices)
        shortened = []
        for text in (texts[index] for index in indices.tolist()):
            kept = [word for word in text.split() if self._rng.random() >= self._recipe.dropped]
            shortened.append(" ".join(kept) or text)
        return self._preprocess(shortened)

    @torch.no_grad()
    def _restore(self) -> None:
        for weight, value in self._initial_weights.items():
            weight.copy_(value)
