"""Fine-tunes a backbone on a few examples, as far as cross-validation shows that this helps."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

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
from .folds import LabelledFeatures, copy_groups, stratified_folds
from .head import FittedHead, best_scale, frozen_head
from .interpolation import HeldOutResults
from .steps import FinetuneData, Recipe, bilevel_steps, supervised_steps

_MIN_HELD_OUT, _ENOUGH_HELD_OUT = 40, 200
_MAX_WORDS = 2**14  # No model reads more of a text.
_MAX_TRUNK_BYTES = 4e9

_Split = tuple[LabelledFeatures, LabelledFeatures]
"""The training rows and the held-out rows of a fold."""


@dataclass(frozen=True)
class AccuracyEstimate:
    """The accuracy that `tune` has measured on held-out examples.

    Attributes:
        before: The accuracy of the frozen model, or `None` if no example could be held out.
        after: The accuracy of the tuned model.
        held_out: The number of held-out examples.
        tuned: Whether the tuned model was kept.
        coefficient: How far the tuned model's weights are from the frozen ones (0) to those that training gave (1).
    """

    before: float | None = None
    after: float | None = None
    held_out: int = 0
    tuned: bool = False
    coefficient: float = 1.0

    def __str__(self) -> str:
        if self.before is None or self.after is None:
            return (
                "There are too few examples of each class to hold some out, without copies. The frozen model is kept."
            )
        margin = 196 * math.sqrt((self.after * (1 - self.after) + 1 / self.held_out) / self.held_out)
        return (
            f"Estimated accuracy: {self.before:.1%} before tuning and {self.after:.1%} after, on {self.held_out} "
            f"examples that were held out (about ± {margin:.0f} points).\n"
            + (
                f"The model is tuned on all examples, and keeps {self.coefficient:.0%} of the change to its weights."
                if self.tuned
                else "Tuning does not help, so the frozen model is kept."
            )
        )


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

    def run(self) -> tuple[AccuracyEstimate, tuple[FittedHead, LabelledFeatures] | None]:
        """Returns the accuracy estimate, and the tuned model's head with its rows unless the backbone is unchanged."""
        folds = list(stratified_folds(self._frozen, self._num_examples, self._seed))
        distinct = self._frozen.targets[copy_groups(self._frozen.features).unique()]
        if not folds or int((distinct.bincount() >= 3).sum()) < 2:
            return AccuracyEstimate(), None
        with bl.temporary_folder() as scratch, ExitStack() as cleanup:
            cleanup.callback(setattr, self._backbone, "patches", self._backbone.patches)
            cleanup.callback(self._backbone.train, self._backbone.training)
            self._backbone.train().patches = 1 - self._recipe.dropped
            if self._sampler.texts is None:  # word dropout changes the texts at each step, so they are not cached
                device = next(self._backbone.parameters()).device
                cache = open_trunk_cache(
                    self._sampler, self._backbone, scratch, "", _MAX_TRUNK_BYTES, device, self._backbone.autocast
                )
                self._sampler = replace(self._sampler, cached=cache)
            estimate, splits = self._cross_validate(folds)
            if not estimate.tuned:
                self._restore()
                return estimate, None
            all_indices = torch.arange(len(self._frozen.targets), device="cpu")
            weights = self._finetune(all_indices, self._recipe, "Tuning on all examples")
            rows = self._interpolate_features(self._features_at(weights, estimate.coefficient))
        # The penalty and the scale come from the folds, because tuning separates its own training rows too well.
        penalty = self._head.search_penalty(splits, rows.targets)
        scores = torch.cat([self._head.solve(train, penalty)(held_out.features) for train, held_out in splits])
        scale = best_scale(scores, torch.cat([held_out.targets for _, held_out in splits]))
        return estimate, (self._head.solve(rows, penalty, scale), rows)

    def _cross_validate(self, folds: Sequence[tuple[Tensor, Tensor]]) -> tuple[AccuracyEstimate, list[_Split]]:
        """Tunes on one fold after another until enough examples were held out, and chooses the interpolation.

        It returns the estimate, and each of these folds' features under that interpolation.
        """
        frozen, coefficients = self._frozen, self._recipe.coefficients
        splits: list[list[_Split]] = [[] for _ in coefficients]
        frozen_scores, scores = [], [list[Tensor]() for _ in coefficients]
        for number, (train, held_out) in enumerate(folds, 1):
            weights = self._finetune(train, self._recipe.for_trial(), f"Trial {number}, with {len(held_out)} held out")
            frozen_scores.append(self._frozen_head.solve(frozen.select(train))(frozen.features[held_out]))
            for coefficient, own_splits, own_scores in zip(coefficients, splits, scores, strict=True):
                tuned = self._features_at(weights, coefficient)
                own_splits.append((self._interpolate_features(tuned).select(train), tuned.select(held_out)))
                own_scores.append(self._head.solve(own_splits[-1][0])(tuned.features[held_out]))
            targets = torch.cat([rows.targets for _, rows in splits[0]])
            results = HeldOutResults.of([torch.cat(parts) for parts in (frozen_scores, *scores)], targets)
            if len(targets) >= (_MIN_HELD_OUT if results.is_clear() else _ENOUGH_HELD_OUT):
                break
        before, after = float(results.correct[0].double().mean()), results.tuned_accuracy()
        if not (best := results.best()):
            return AccuracyEstimate(before, after, len(targets), tuned=False, coefficient=0.0), []
        return AccuracyEstimate(before, after, len(targets), True, coefficients[best - 1]), splits[best - 1]

    def _finetune(self, indices: Tensor, recipe: Recipe, title: str) -> list[Tensor]:
        """Tunes on `indices` from the initial weights, and returns the trained weights.

        Continuing from the weights of a trial gave a lower validation accuracy.
        """
        backbone, steps = self._backbone, recipe.runs * recipe.steps_for(len(indices))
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
        return [total / recipe.runs for total in sums]

    def _features_at(self, trained: Sequence[Tensor], coefficient: float) -> LabelledFeatures:
        """Interpolates the backbone's weights from the initial to the `trained` ones, and returns all features."""
        backbone, sampler = self._backbone, self._sampler
        batches = sampler.batches(torch.arange(len(self._frozen.targets), device="cpu"))
        with torch.no_grad():
            for (weight, initial), value in zip(self._initial_weights.items(), trained, strict=True):
                weight.copy_(initial.lerp(value, coefficient))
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
            words = text.split(maxsplit=_MAX_WORDS)[:_MAX_WORDS]
            kept = [word for word in words if self._rng.random() >= self._recipe.dropped]
            shortened.append(" ".join(kept) or text)
        return self._preprocess(shortened)

    @torch.no_grad()
    def _restore(self) -> None:
        for weight, value in self._initial_weights.items():
            weight.copy_(value)
