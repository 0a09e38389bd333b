"""The two training loops with which `tune` fine-tunes a backbone, and their hyperparameters."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor, nn

import bilevel_lightning as bl

from ..pretrained.backbone import Pretrained
from ..pretrained.batches import PRECISIONS, autocasting, to_model
from .folds import LabelledFeatures
from .head import HeadRecipe, take_steps

_TRIAL_FRACTION = 0.65
_COSINE_SCALE, _CENTRES_LR, _WARMUP = 10.0, 1e-3, 4


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of fine-tuning.

    Attributes:
        bilevel: Whether each step solves the head on one half of its batch, and minimises the loss on the other half.
        blocks: The number of final blocks that train.
        lr: The learning rate of the backbone.
        rows: The batch size.
        steps: The smallest and the largest number of steps.
        passes: The number of epochs, within those bounds.
        name_draws: How many times as often a class name is sampled as an example.
        dropped: The fraction of a text's words, or of an image's patches, that a step drops.
        head: The head that is fitted on the tuned features.
        runs: The number of runs from the initial weights, each on other batches. Their weights are averaged.
        frozen_share: The weight of the frozen features in those that the head is fitted on. Tuning clusters a class's
            examples more tightly than its new inputs will be, and the frozen features restore some of the spread.
        coefficients: The points between the frozen weights (0) and the tuned ones (1) that cross-validation tries.
    """

    bilevel: bool
    blocks: int
    lr: float
    rows: int
    steps: tuple[int, int]
    passes: float
    name_draws: int = 1
    dropped: float = 0.0
    head: HeadRecipe = HeadRecipe()  # noqa: RUF009 (frozen)
    runs: int = 1
    frozen_share: float = 0.0
    coefficients: tuple[float, ...] = (0.25, 0.5, 1.0)

    def steps_for(self, rows: int) -> int:
        return min(max(round(self.passes * rows / self.rows), self.steps[0]), self.steps[1])

    def for_trial(self) -> "Recipe":
        """Returns a shorter recipe with one run, which is enough to tell whether tuning helps."""
        fewest, most = (math.ceil(_TRIAL_FRACTION * steps) for steps in self.steps)
        return replace(self, steps=(fewest, most), passes=_TRIAL_FRACTION * self.passes, runs=1)


RECIPES = {
    "texts": Recipe(
        bilevel=False,
        blocks=6,
        lr=3e-4,
        rows=40,
        steps=(30, 500),
        passes=5,
        name_draws=3,
        dropped=0.15,
        head=HeadRecipe(sharpness=3.5, squared=True, penalty=100),
        runs=2,
        frozen_share=0.25,
    ),
    "images": Recipe(bilevel=True, blocks=4, lr=1.5e-4, rows=60, steps=(16, 200), passes=12, dropped=0.7),
}


@dataclass(frozen=True)
class FinetuneData:
    """The data of one fine-tuning run.

    Attributes:
        indices: The indices of the rows to train on.
        frozen: The features of those rows before tuning.
        num_examples: The number of examples. The indices from this one on are those of class names.
        inputs: Returns the backbone's inputs for some indices.
        lengths: The lengths of all rows, if they are texts.
        seed: The seed of the batches.
        advance: A callback for the end of each step.
    """

    indices: Tensor
    frozen: LabelledFeatures
    num_examples: int
    inputs: Callable[[Tensor], Any]
    lengths: Tensor | None
    seed: int
    advance: Callable[[], object]


def supervised_steps(backbone: Pretrained, data: FinetuneData, recipe: Recipe) -> None:
    """Fine-tunes with AdamW, on the cross-entropy of the cosines to a learnt centre of each class."""
    (features, targets), steps = data.frozen, recipe.steps_for(len(data.indices))
    sums = features.new_zeros(int(targets.max()) + 1, features.shape[1]).index_add_(0, targets, features)
    centres = nn.Parameter(to_model(F.normalize(sums), backbone))
    weights = [weight for weight in backbone.parameters() if weight.requires_grad]
    groups: list[dict[str, Any]] = [{"params": weights}, {"params": [centres], "lr": _CENTRES_LR}]
    optimizer = torch.optim.AdamW(groups, recipe.lr, betas=(0.7, 0.95), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / _WARMUP, 1 - 0.9 * step / steps)
    )
    scaler = torch.amp.GradScaler(centres.device.type, enabled=backbone.autocast == torch.float16)
    class_weights = to_model(len(targets) / len(sums) / targets.bincount(), backbone)
    size = min(recipe.rows, len(targets))
    draws = torch.where(data.indices < data.num_examples, 1, recipe.name_draws)
    order = _shuffled(np.arange(len(targets)).repeat(draws.numpy()), data.seed)
    for _ in range(steps):
        batch = torch.tensor([*itertools.islice(order, size)], device="cpu")
        if data.lengths is not None:  # texts of similar length share a micro-batch
            batch = batch[data.lengths[data.indices[batch]].argsort()]
        for micro_batch in filter(len, batch.tensor_split([size // 2, 5 * size // 6] if size > 24 else 1)):
            with autocasting(backbone, backbone.autocast):
                embeddings = F.normalize(backbone(to_model(data.inputs(data.indices[micro_batch]), backbone)).float())
            scores = _COSINE_SCALE * embeddings @ F.normalize(centres).T
            batch_targets = to_model(targets[micro_batch], backbone)
            scaler.scale(F.cross_entropy(scores, batch_targets, class_weights, reduction="sum") / size).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        schedule.step()
        data.advance()


def _shuffled(rows: np.ndarray, seed: int) -> Iterator[int]:
    rng = np.random.default_rng(seed)
    while True:
        yield from rng.permutation(rows).tolist()


def bilevel_steps(backbone: Pretrained, data: FinetuneData, recipe: Recipe) -> None:
    """Fine-tunes by hypergradients through a logistic head, whose penalty and scale are upper variables too."""
    targets = data.frozen.targets
    class_rows = [rows for label in targets.unique() if len(rows := data.indices[targets == label]) > 1]
    ways = min(len(class_rows), recipe.rows // 3)

    def episode(rng: np.random.Generator) -> bl.Episode:
        chosen = [class_rows[index] for index in rng.choice(len(class_rows), ways, replace=False)]
        drawn = [rows[rng.permutation(len(rows))[: recipe.rows // ways]] for rows in chosen]
        halves = zip(*(rows.tensor_split(2) for rows in drawn), strict=True)
        support, query = (
            (data.inputs(torch.cat(half)), torch.arange(ways).repeat_interleave(torch.tensor([*map(len, half)])))
            for half in halves
        )
        return bl.Episode(*support, *query)

    solver = bl.AdaVSPAG(
        upper_lr=recipe.lr,
        large_batch=1,
        period=1,
        momentum=0.7,
        mirror=bl.RMSProp(rho=1e-6, debias=True),
        groups=[bl.Group("method.*", lr_factor=0.05 / recipe.lr)],
        projection=bl.Projection(mu=1e-4, rank=8, probes=0),
        schedule=bl.Linear(warmup=_WARMUP),
    )
    module = bl.EpisodicModule(backbone, bl.LogisticHead(0.03, 2.0, learn_penalty=True), solver)
    counter = LambdaCallback(on_train_batch_end=lambda *_: data.advance())
    device, steps = next(backbone.parameters()).device, recipe.steps_for(len(targets))
    take_steps(module, episode, steps, device, data.seed, callbacks=[counter], precision=PRECISIONS[backbone.autocast])
