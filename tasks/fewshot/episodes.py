"""N-way K-shot episodes from images in classes. Each image data set is a subclass of `ImageEpisodes`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..caches import cache_folder
from .cache import Classes, ImageStore, open_store
from .distortion import Distortion
from .images import ImageFormat, unit_range

PARTS = ("train", "val", "test")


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

    def raw(self, rng: np.random.Generator) -> bl.Episode:
        ways, shots, queries = self.form
        rows = []
        for pick in rng.choice(len(self.classes) * self.views, ways, replace=False).tolist():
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


class ImageEpisodes(bl.EpisodicData):
    """Episodes of images, decoded once into a cache.

    Args:
        image: How files become tensors.
        ways: Classes in a validation or test episode.
        shots: Support images of each class there.
        queries: Query images of each class there.
        train_ways: The same in training. The default is `ways`.
        train_shots: The default is `shots`.
        train_queries: The default is `queries`.
        turns: Counts each class as four, one for each quarter turn.
        flips: In training, also counts the mirror images of those as classes. It implies `turns` there.
        distortion: Random changes of each training image, made on the device.
        augment: torchvision transforms, for each training image as a tensor in [0, 1]. With any, all
            augmentation runs on the host.
        num_workers: Loader processes for each worker. The default is up to 4 on a GPU, and none on a CPU.
        cache_dir: The default is `bilevel-lightning` in the user's cache folder.
    """

    def __init__(
        self,
        image: ImageFormat = ImageFormat(),  # noqa: B008 (frozen)
        ways: int = 5,
        shots: int = 1,
        queries: int = 5,
        train_ways: int | None = None,
        train_shots: int | None = None,
        train_queries: int | None = None,
        turns: bool = False,
        flips: bool = False,
        distortion: Distortion = Distortion(),  # noqa: B008 (frozen)
        augment: list[nn.Module] | None = None,
        cache_dir: str | None = None,
        val_episodes: int = 200,
        test_episodes: int = 1000,
        seed: int | None = None,
        num_workers: int | None = None,
    ) -> None:
        super().__init__(val_episodes=val_episodes, test_episodes=test_episodes, seed=seed, num_workers=num_workers)
        with bl.Checks(self) as check:
            check.count(least=2, ways=ways, train_ways=train_ways)
            check.count(shots=shots, queries=queries, train_shots=train_shots, train_queries=train_queries)
        self.image, self.turns, self.flips = image, turns, flips
        self.distortion, self.augment, self.cache_dir = distortion, augment or [], cache_dir
        self.form = Form(ways, shots, queries)
        self.train_form = Form(train_ways or ways, train_shots or shots, train_queries or queries)
        self.store: ImageStore | None = None
        self.parts: Mapping[str, Sequence[int]] = {}

    def _locate(self) -> tuple[str, Iterable[Path]]:
        """A name for this data on this machine, and the files that it is decoded from."""
        raise NotImplementedError

    def _decode(self) -> Classes:
        raise NotImplementedError

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """The classes of each part. By default a class's name starts with its part."""
        return {part: [i for i, name in enumerate(names) if name.startswith(f"{part}/")] for part in PARTS}

    def prepare_data(self) -> None:
        if self.store is None:
            name, files = self._locate()
            identity = [type(self).__name__, name, self.image.size, self.image.channels, self.image.invert]
            self.store = open_store(cache_folder(self.cache_dir), identity, files, self._decode)
            self.parts = self._split(self.store.names)

    def setup(self, stage: str) -> None:
        self.prepare_data()
        with bl.Checks(self) as check:
            for part in {"fit": PARTS, "validate": ["val"]}.get(stage, ["test"]):
                self.samplers[part] = self._sampler(part, check)

    def _sampler(self, part: str, check: bl.Checks) -> ClassSampler:
        assert self.store is not None
        store, classes, training = self.store, self.parts[part], part == "train"
        form, prefix = (self.train_form, "train_") if training else (self.form, "")
        views = 8 if self.flips and training else 4 if self.turns else 1
        check.that(
            form.ways <= len(classes) * views,
            f"`{prefix}ways` is {form.ways}, but the {part} part has {len(classes) * views} classes; "
            "lower it, or give that part more classes.",
        )
        needed = form.shots + form.queries
        short = [f"{store.names[i]} ({store.counts[i]})" for i in classes if store.counts[i] < needed]
        check.that(
            not short,
            f"`{prefix}shots` + `{prefix}queries` is {needed}, and {len(short)} {part} classes have fewer images: "
            f"{', '.join(short[:3])}{', …' * (len(short) > 3)}; lower the two, or add images.",
        )
        distortion, augment = (self.distortion, self.augment) if training else (Distortion(), [])
        return ClassSampler(store, classes, form, self.image, views, distortion, augment)

    def fingerprint(self) -> str:
        return f"images with the checksum {self.store.checksum}" if self.store else ""

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"image_format": asdict(self.image)}
