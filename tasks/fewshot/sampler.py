"""N-way K-shot episodes from some classes of a store."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from .cache import ImageStore
from .distortion import Distortion
from .images import ImageFormat, unit_range


class Form(NamedTuple):
    ways: int
    shots: int
    queries: int


@dataclass
class ClassSampler(bl.StagedSampler):
    """Draws episodes from some classes of a store. Each class stands for `views` turned and mirrored ones."""

    store: ImageStore
    classes: Sequence[int]
    form: Form
    image: ImageFormat
    views: int
    distortion: Distortion
    augment: Sequence[nn.Module]

    def __post_init__(self) -> None:
        self.draws = 0 if self.augment else self.distortion.draws

    def _picks(self, rng: np.random.Generator) -> list[int]:
        return rng.choice(len(self.classes) * self.views, self.form.ways, replace=False).tolist()

    def class_names(self, rng: np.random.Generator) -> list[str]:
        """Of the episode that a generator in the same state draws."""
        picks = (divmod(pick, self.views) for pick in self._picks(rng))
        names = [(self.store.names[self.classes[index]], view) for index, view in picks]
        return [re.sub("^(train|val|test)/", "", name) + (f", {90 * view}°" if view else "") for name, view in names]

    def raw(self, rng: np.random.Generator) -> bl.Episode:
        ways, shots, queries = self.form
        rows = []
        for pick in self._picks(rng):
            index, view = self.classes[pick // self.views], pick % self.views
            members = rng.choice(self.store.counts[index], shots + queries, replace=False)
            pixels = self.store.pixels[self.store.starts[index] + members]
            rows.append(np.rot90(pixels[..., ::-1] if view >= 4 else pixels, view, (2, 3)) if view else pixels)
        pixels = np.stack(rows, 1).reshape(-1, *rows[0].shape[1:])
        images = self.distortion(unit_range(pixels)) if self.augment else torch.from_numpy(pixels)
        for transform in self.augment:
            images = torch.stack([transform(image) for image in images])
        targets = torch.arange(ways).repeat(shots + queries)
        split = ways * shots
        return bl.Episode(images[:split], targets[:split], images[split:], targets[split:])

    def finish(self, inputs: Tensor, uniform: Tensor) -> Tensor:
        images = inputs if self.augment else self.distortion.apply(inputs.float().div_(255), uniform)
        return self.image.standardise(images)
