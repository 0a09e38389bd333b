"""Samplers that load the inputs of the episodes that an `EpisodeSampler` chooses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import bilevel_lightning as bl

from ..io.cache import ImageStore
from ..io.encoded import EncodedStore
from ..io.images import ImageFormat, unit_range
from ..pretrained.batches import index_batches
from .distortion import Distortion
from .episode_spec import EpisodeSampler, interleave_classes


@dataclass(frozen=True)
class ImageReader:
    """Reads rows of an image store as standardised tensors.

    Attributes:
        resizes: Whether the store holds the images at their native size, so that each read converts them to `image`.
    """

    store: ImageStore | EncodedStore
    image: ImageFormat
    resizes: bool = False

    def read(self, rows: np.ndarray, spare: Sequence[range] = ()) -> np.ndarray:
        """Returns the images as bytes, before standardisation. An `EncodedStore` needs each one's `spare` rows."""
        if isinstance(self.store, EncodedStore):
            return self.store.read(rows.tolist(), spare)
        pixels = self.store.pixels[rows]
        if not self.resizes:
            return pixels
        return np.stack([self.image.convert(Image.fromarray(image.transpose(1, 2, 0))) for image in pixels])

    def __call__(self, rows: np.ndarray) -> Tensor:
        return self.image.standardise(unit_range(self.read(rows)))


@dataclass
class AugmentingSampler(bl.StagedSampler):
    """A sampler of image episodes that distorts and standardises the images on the training device.

    If there are `augment` transforms, those and the distortion run on the host.
    """

    episode_sampler: EpisodeSampler
    reader: ImageReader
    distortion: Distortion
    augment: Sequence[Callable[[Tensor], Tensor]]

    def __post_init__(self) -> None:
        self.draws = 0 if self.augment else self.distortion.draws

    def class_names(self, rng: np.random.Generator) -> list[str]:
        return self.episode_sampler.class_names(rng)

    def raw(self, rng: np.random.Generator) -> bl.Episode:
        order, targets, split = interleave_classes(sampled := self.episode_sampler(rng))
        spare = [sampled[target].all_rows for target in targets.tolist()]
        pixels = self.reader.read(np.concatenate([entry.rows for entry in sampled])[order], spare)
        views = np.array([entry.view for entry in sampled])[targets.numpy()]
        for view in set(views.tolist()) - {0}:
            chosen = pixels[views == view]
            pixels[views == view] = np.rot90(chosen[..., ::-1] if view >= 4 else chosen, view, (2, 3))
        images = self.distortion(unit_range(pixels)) if self.augment else torch.from_numpy(pixels)
        for transform in self.augment:
            images = torch.stack([transform(image) for image in images])
        return bl.Episode(images[:split], targets[:split], images[split:], targets[split:])

    def finish(self, inputs: Tensor, uniform: Tensor) -> Tensor:
        images = inputs if self.augment else self.distortion.apply(inputs.float().div_(255), uniform)
        return self.reader.image.standardise(images)


@dataclass
class FixedInputSampler(bl.IndexedSampler):
    """A sampler that reads its inputs by their rows. For evaluation, a row must give the same input in every episode.

    Attributes:
        read_inputs: Returns the backbone's inputs for some rows.
        cached: Returns the trunk's cached outputs for some rows. If it is set, it replaces `read_inputs`.
        texts: The text of each row, if the inputs are texts, by which rows of similar length are batched together.
    """

    episode_sampler: EpisodeSampler
    read_inputs: Callable[[np.ndarray], Any]
    cached: Callable[[np.ndarray], Any] | None = None
    texts: Sequence[str] | None = None

    def class_names(self, rng: np.random.Generator) -> list[str]:
        return self.episode_sampler.class_names(rng)

    def indices(self, rng: np.random.Generator) -> bl.Episode:
        order, targets, split = interleave_classes(sampled := self.episode_sampler(rng))
        rows = torch.from_numpy(np.concatenate([entry.rows for entry in sampled])[order])
        return bl.Episode(rows[:split], targets[:split], rows[split:], targets[split:])

    def inputs(self, indices: Tensor) -> Any:
        return (self.cached or self.read_inputs)(indices.numpy())

    def batches(self, indices: Tensor) -> Sequence[Tensor]:
        if self.texts is None:
            return super().batches(indices)
        return [indices[positions] for positions in index_batches([self.texts[row] for row in indices.tolist()])]

    def pictured(self, rng: np.random.Generator) -> bl.Episode:
        """Returns the episode with its original inputs and not the cached outputs, so that it can be plotted."""
        return replace(self, cached=None)(rng)
