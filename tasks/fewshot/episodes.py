"""The base class of the image data modules, which also warns if the preprocessing does not suit the backbone."""

import sys
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

from ..io.cache import Classes, ImageStore, cache_folder, open_store
from ..io.encoded import EncodedStore
from ..io.images import ImageFormat, Range
from ..io.listing import Listing
from ..pretrained.backbone import Pretrained
from ..pretrained.image_models import ModelFormat
from .augmentation import Augmentation, Transform
from .classes import ClassEpisodes, backbone_of
from .distortion import Distortion
from .episode_spec import EpisodeSampler
from .sampler import AugmentingSampler, FixedInputSampler, ImageReader
from .trunk_cache import DeviceCacheSampler

_REMEDY = "`bilevel_tasks.Pretrained(NAME)` as the backbone brings the model's own preprocessing and pooling"
OWN_IMAGES = "For images of your own, use the `images` config, or in a test give `--data bilevel_tasks.ImageFolder`."
_MAX_NAMED = 10  # the unreadable images that a warning names


class ImageEpisodes(ClassEpisodes):
    """Episodes of images that are decoded once into a cache. A subclass implements `_locate` and `_decode`.

    Args:
        image: How files are converted to tensors. A `Pretrained` backbone sets the size, the channels, the mean and the
            std.
        turns: Whether each class counts as four classes, one for each rotation by a multiple of 90°.
        flips: Whether the mirror images of the rotated classes also count as training classes. It implies `turns` in
            training.
        distortion: Random augmentation of the training images, which runs on the device.
        augment: torchvision transforms, as a list or a `Compose`, which get each training image as a tensor in [0, 1].
            A `Normalize` among them sets the mean and the std of all images, in place of those in `image`. A
            `Pretrained` backbone keeps its own. If there are any, all augmentation runs on the host.
    """

    _KIND = "images"
    for_own_files = "bilevel_tasks.ImageFolder"
    # Set for a data set of tiny images, which are cached at this size and upscaled for a pretrained model when read.
    _NATIVE_SIZE: int | None = None
    _COUNT = 0  # the images in a data set of known size, by which the cache's size and progress are told
    store: ImageStore | EncodedStore | None

    def __init__(
        self,
        image: ImageFormat = ImageFormat(),  # noqa: B008 (frozen)
        turns: bool = False,
        flips: bool = False,
        distortion: Distortion = Distortion(),  # noqa: B008 (frozen)
        augment: list[nn.Module] | nn.Module | Transform | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.image, self._given_image, self.turns, self.flips = image, image, turns, flips
        self.distortion, self.augment = distortion, Augmentation(augment)
        self.listing = Listing(image.decoding)
        self._inputs: int | None = None  # the version of the backbone's preprocessing

    def prepare_for(self, module: nn.Module) -> None:
        before = self.pretrained
        super().prepare_for(module)
        if self.pretrained is not before or (self.pretrained is not None and self.pretrained.inputs != self._inputs):
            self._take_backbone_format()
        warn_of_other_preprocessing(backbone_of(module), self.augment.standardising(self._given_image), self.pretrained)

    def _take_backbone_format(self) -> None:
        """Takes the format of the images from the `Pretrained`, and drops what was prepared in another one."""
        self.image, self._inputs, self.store, self._trunk_caches = self._given_image, None, None, {}
        if self.pretrained is not None:
            self.image, self._inputs = self.pretrained.image_format(self.image), self.pretrained.inputs

    @property
    def _stored_image(self) -> ImageFormat:
        """The format of the images in the cache."""
        return ImageFormat(self._NATIVE_SIZE) if self._NATIVE_SIZE and self.pretrained is not None else self.image

    @abstractmethod
    def _locate(self) -> tuple[str, Iterable[Path]]:
        """Returns a name that identifies the data on this machine, and the files that they are decoded from."""

    @abstractmethod
    def _decode(self) -> Classes:
        """Yields the name and the decoded images of each class. It runs after `_locate`, if there is no valid cache."""

    def _range(self) -> Range | None:
        """Returns the values that map to black and white in images of more than 8 bits."""
        return self.image.range

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        """Adopts the checkpoint's versions of preprocessing, and for evaluation its value range unless one is set."""
        self.augment.follow(state)
        if self.pretrained is not None and (inputs := state.get("inputs") or 1) != self._inputs:
            self.pretrained.follow(inputs)
            self._take_backbone_format()
        stored = ImageFormat.stored(state.get("image_format", {}))
        image = replace(
            self.image, decoding=stored.decoding, range=self.image.range or (None if training else stored.range)
        )
        if image.decoding != self.image.decoding or (image != self.image and not training):
            self.image, self.store = image, None

    def prepare_data(self) -> None:
        self._prepare_for_running_module()
        if self.store is not None:
            return
        image, self.listing = self.image, Listing(self.image.decoding)
        name, files = self._locate()
        identity = [type(self).__name__, name, image.size, image.channels, image.invert]
        identity += [image.range, image.background, image.decoding]
        if self._stored_image is not image:
            identity = [*identity[:2], self._NATIVE_SIZE]
        elif isinstance(image, ModelFormat):
            identity.append(image.recipe)

        self.store = store = self._open_store(identity, files)
        self.image = replace(image, range=(store.range[0], store.range[1]) if store.range else None)
        self.parts = self._split(store.names)
        for line in (*self.listing.warnings, *store.warnings, *_left_out(store.unreadable, _MAX_NAMED)):
            rank_zero_warn(line)

    def _count(self) -> int:
        """Returns the number of images that `_locate` has found."""
        return self._COUNT

    def _open_store(self, identity: Any, files: Iterable[Path]) -> ImageStore | EncodedStore:
        def decode() -> tuple[Classes, Range | None]:
            self.image = replace(self.image, range=self._range())
            return self._decode(), self.image.range

        image_bytes = self._stored_image.channels * self._stored_image.size**2
        return open_store(cache_folder(self.cache_dir), identity, files, decode, self._count(), image_bytes)

    def _content(self, row: int) -> bytes:
        assert isinstance(self.store, ImageStore)
        return self.store.pixels[row].tobytes()

    def _class_signatures(self, examples: int | None = None) -> dict[str, list[int]]:
        if not isinstance(store := self.store, EncodedStore):
            return super()._class_signatures(examples)
        checksums = store.all_checksums() if examples is None else store.first_checksums
        return {name: sorted(set(found)) for name, found in zip(store.names, checksums, strict=True)}

    def _views(self, part: str) -> int:
        return 8 if self.flips and part == "train" else 4 if self.turns else 1

    def _sampler(
        self, episode_sampler: EpisodeSampler, part: str
    ) -> AugmentingSampler | FixedInputSampler | DeviceCacheSampler:
        assert self.store is not None
        image = self.augment.standardising(self.image)
        reader = ImageReader(self.store, image, resizes=self._stored_image is not self.image)
        distortion, augment = (
            (self.distortion, self.augment.transforms(self.image)) if part == "train" else (Distortion(), [])
        )
        # In an `EncodedStore`, the image that stands in for an unreadable one depends on the rest of the episode.
        is_fixed = isinstance(self.store, ImageStore) and episode_sampler.views == 1 and not distortion.draws
        if self.pretrained is None or not is_fixed or augment:
            return AugmentingSampler(episode_sampler, reader, distortion, augment)
        return self._with_trunk_cache(FixedInputSampler(episode_sampler, reader), part)

    def _extra_description(self) -> list[str]:
        lines = ["The images are decoded when they are read"] if isinstance(self.store, EncodedStore) else []
        if value_range := self.image.range:
            lines.append(f"Images of more than 8 bits are read from {value_range[0]:g} to {value_range[1]:g}")
        return lines + _left_out(self.store.unreadable if self.store else [], 1)

    def state_dict(self) -> dict[str, Any]:
        image_format = self.augment.standardising(self.image).entry()
        own = {"image_format": image_format, "augmentation": self.augment.version, "inputs": self._inputs}
        return super().state_dict() | own


def _left_out(unreadable: list[str], named: int) -> list[str]:
    """Returns a text that counts the unreadable images and names some, if there are any."""
    return [f"Left out, as not decoding: {len(unreadable):,}. {' '.join(unreadable[:named])}"] if unreadable else []


def warn_of_other_preprocessing(backbone: nn.Module, image: ImageFormat, pretrained: Pretrained | None) -> None:
    """Warns if `image` is not the preprocessing that the backbone was pretrained with, or is partly ignored."""
    if pretrained is not None:
        expected = pretrained.image_format(image)
        is_set = (image.mean, image.std) != (ImageFormat.mean, ImageFormat.std)
        if is_set and _differs(image, expected.mean, expected.std):
            rank_zero_warn(f"The `mean` and `std` in `data.image` are not used. {pretrained.name} brings its own.")
        return
    name, settings = next(filter(None, map(_preprocessing_of, backbone.modules())), ("", None))
    if name and settings is None:
        rank_zero_warn(f"`data.image` may not be the preprocessing that {name} was trained with. {_REMEDY}.")
    elif settings and (_differs(image, *settings[:2]) or image.size != settings[2]):
        rank_zero_warn(
            f"{name} was trained on images of size {settings[2]} with the mean {settings[0]} and the std "
            f"{settings[1]}, and `data.image` has {image.size}, {image.mean} and {image.std}. {_REMEDY}."
        )


def _differs(image: ImageFormat, mean: Any, std: Any) -> bool:
    pairs = ((image.mean, mean), (image.std, std))
    return not all(np.allclose(np.resize(given, 3), np.resize(expected, 3), atol=0.01) for given, expected in pairs)


def _preprocessing_of(layer: Any) -> tuple[str, tuple[Any, Any, Any] | None] | None:
    """Returns the name of a timm or transformers model, with its mean, std and size if those are available locally."""
    if isinstance(config := vars(layer).get("pretrained_cfg"), dict) and {"mean", "std", "input_size"} <= config.keys():
        return config.get("architecture", "The model"), (config["mean"], config["std"], config["input_size"][-1])
    if not (name := getattr(vars(layer).get("config"), "name_or_path", "")):
        return None
    with suppress(Exception):  # transformers raises many types of error if it finds no processor
        processor = sys.modules["transformers"].AutoImageProcessor.from_pretrained(
            name, local_files_only=True, trust_remote_code=False
        )
        sizes = dict(getattr(processor, "crop_size", None) or processor.size)
        return name, (processor.image_mean, processor.image_std, sizes.get("height") or sizes["shortest_edge"])
    return name, None
