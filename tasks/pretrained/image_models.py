"""Wrappers for image models of transformers and timm, each with its own resizing, standardisation and pooling."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import bilevel_lightning as bl

from ..extras import imported
from ..io.images import ImageFormat, unit_range
from .hub import Location, loading
from .wrapper import ModelWrapper

Resize = Callable[[Image.Image], Tensor]

_OTHERWISE = "Choose another model, or load it yourself and pass that module"


@dataclass(frozen=True)
class ModelFormat(ImageFormat):
    """An image format that decodes files as usual, and then resizes them with the model's own library.

    Attributes:
        resize: Maps a Pillow image to values from 0 to 255 of the shape (channels, height, width).
        recipe: A description of `resize`, which is part of the keys of caches.
        from_bytes: Whether to standardise on the scale from 0 to 255, so that rounding matches transformers.
        rounds: Whether the resized values are rounded to bytes, as a data module's cache needs. `tensors` never rounds.
    """

    resize: Resize | None = field(default=None, compare=False, repr=False)
    recipe: str = ""
    from_bytes: bool = False
    rounds: bool = True

    def decoded_side(self) -> int | None:
        """Returns the side down to which a large JPEG may be reduced in decoding, or `None` to decode it in full.

        Most models first resize to about 1.15 times their input size. A JPEG smaller than three times the input size is
        decoded in full.
        """
        return None if self.decoding < 3 else 3 * self.size // 2

    def resized(self, image: Image.Image) -> np.ndarray:
        assert self.resize is not None
        pixels = self.resize(image)
        return np.asarray(_as_bytes(pixels) if self.rounds else pixels)

    def tensors(self, images: Iterable[Image.Image | str | Path]) -> Tensor:
        return ImageFormat.tensors(replace(self, rounds=False), images)

    def standardise(self, images: Tensor) -> Tensor:
        if not self.from_bytes:
            return super().standardise(images)
        mean, std = (255 * torch.tensor(values, dtype=images.dtype, device="cpu") for values in (self.mean, self.std))
        mean, std = (part.view(-1, 1, 1).to(images.device, non_blocking=not images.is_cpu) for part in (mean, std))
        return (255 * images).round_().sub_(mean).div_(std)

    def with_decoding_of(self, other: ImageFormat) -> "ModelFormat":
        """Returns this format with the settings for decoding files taken from `other`."""
        decoding: Any = max(other.decoding, 2)
        return replace(self, invert=other.invert, range=other.range, background=other.background, decoding=decoding)


class ImageModel(ModelWrapper):
    """The base class of the wrappers for image models.

    Attributes:
        image: The format that converts files to the model's inputs.
    """

    kind = "images"
    image: ModelFormat

    def follow(self, version: int) -> None:
        self.version, self.image = version, replace(self.image, decoding=3 if version > 1 else 2)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape (channels, height, width) of one preprocessed image."""
        return self.image.convert(Image.new("RGB", (64, 48))).shape

    def example(self) -> Tensor:
        return torch.arange(2 * math.prod(self.shape), dtype=torch.float32, device="cpu").sin().view(2, *self.shape)

    def features(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def inputs_for_skipped_trunk(self, hidden: Tensor, others: Mapping[str, Tensor]) -> Tensor:
        """Returns one blank image, because the layers before the first block still run."""
        return hidden.new_zeros(1, *self.shape)

    def preprocessing_key(self) -> str:
        return repr([self.image.recipe, self.version])


class TimmModel(ImageModel):
    """A timm model without its classifier."""

    def __init__(self, name: str, location: Location, size: int | None, crop: bool) -> None:
        timm = imported("timm")
        with loading(name, "timm model", "Give one that `timm.models.save_for_hf` has saved"):
            fixed = size and location.settings().get("pretrained_cfg", {}).get("fixed_input_size")
            self._arguments = {"img_size": size} if fixed else {}
            self.network = timm.create_model(f"local-dir:{location.folder}", True, num_classes=0, **self._arguments)
        settings = timm.data.resolve_model_data_config(self.network)
        settings |= {"input_size": (settings["input_size"][0], size, size)} if size else {}
        self._settings = settings = settings | ({} if crop else {"crop_pct": 1.0, "crop_mode": "squash"})
        channels, size = settings["input_size"][:2]
        self.image = ModelFormat(
            size=size,
            channels=channels,
            mean=tuple(settings["mean"]),
            std=tuple(settings["std"]),
            resize=timm.data.create_transform(**settings, normalize=False),
            recipe=repr(sorted(settings.items())),
        )

    def save(self, folder: Path) -> None:
        self.network.pretrained_cfg |= self._settings
        save = imported("timm.models._hub").save_for_hf
        save(self.network, folder, model_args=self._arguments or None, safe_serialization=True)


class TransformersModel(ImageModel):
    """An image encoder of transformers, or the image tower of a model that also takes texts."""

    def __init__(self, name: str, location: Location, size: int | None, crop: bool) -> None:
        library, local = imported("transformers"), {"local_files_only": True, "trust_remote_code": False}
        with loading(name, "image model", "Give one that `save_pretrained` has written with its image processor"):
            self.network = library.AutoModel.from_pretrained(location.folder, dtype=torch.float32, **local)
            self._stated = library.AutoImageProcessor.from_pretrained(location.folder, **local)
        if self.network.config.is_encoder_decoder:
            raise bl.BilevelError(f"{name} has a decoder, and gives no features of a whole image. Choose an encoder.")
        if hasattr(self.network.config, "mask_ratio"):  # a masked autoencoder would hide patches at random
            self.network.config.mask_ratio = 0.0
        # A pooler's dense layer serves a pretraining task, or is missing from the files.
        self._skips_pooler = hasattr(getattr(self.network, "pooler", None), "dense")
        self._call = getattr(type(self.network), "get_image_features", None)  # as in CLIP, which also takes texts
        self._name, self._size, self._crop = name, size, crop
        self._has_more_modules = len(location.settings("modules.json")) > 1

    def follow(self, version: int) -> None:
        config = getattr(self.network.config, "vision_config", self.network.config)
        probes = _probes("L" if getattr(config, "num_channels", 3) == 1 else "RGB")
        prepared = self._stated(probes[0], return_tensors="pt")
        pixels, mask = prepared.get("pixel_values"), prepared.get("pixel_mask")
        if not isinstance(pixels, Tensor) or pixels.ndim != 4 or len(pixels) > 1:
            raise bl.BilevelError(f"{self._name} takes patches, tiles or tokens, and no whole image. {_OTHERWISE}.")
        if version > 1 and self._crop and mask is not None and not mask.all():
            raise bl.BilevelError(f"{self._name} takes a mask of each image's padding. Give it `crop: false`.")
        if version > 1 and self._has_more_modules:
            raise bl.BilevelError(f"{self._name} pools images with modules of sentence-transformers. {_OTHERWISE}.")
        processor = _with_size(self._stated, self._size, self._crop, probes[0].mode)
        if version > 1 and not self._crop:
            processor = self._stretching(processor, probes[0])
        if len({_pixel_values(processor, probe).shape for probe in probes}) > 1:
            raise bl.BilevelError(f"{self._name} keeps each image's proportions. Give it a `size`, and `crop: false`.")
        self._processor, self.image = processor, _stated_format(processor, probes[0])
        if version > 1 and not _matches(self.image, processor, probes):
            self.image = _measured_format(processor, probes[0])
            # Rounding to the nearest byte moves a value by up to half a level.
            if not _matches(self.image, processor, probes, 0.51 / 255 / min(self.image.std)):
                raise bl.BilevelError(
                    f"{self._name} has a processor whose pixels do not fit into 8 bits, in which images are kept here. "
                    f"{_OTHERWISE}."
                )
        parameters = inspect.signature(self._call or self.network.forward).parameters
        interpolates = getattr(config, "image_size", self.image.size) != self.image.size
        interpolates = interpolates and "interpolate_pos_encoding" in parameters
        self._options = {"interpolate_pos_encoding": True} if interpolates else {}
        vars(self).pop("shape", None)
        super().follow(version)

    def _stretching(self, processor: Any, probe: Image.Image) -> Any:
        """Returns the processor if it stretches the whole image, and otherwise a plain one with the same colours.

        Some processors crop or pad whatever their settings say, or take only the length of the shortest edge.
        """
        mean, std = _measured_statistics(self._stated, probe.mode)
        plain = imported("transformers").ViTImageProcessor(
            size=dict(processor.size), resample=processor.resample, image_mean=mean, image_std=std
        )
        grey = probe.convert("L").convert(probe.mode)  # on which the order of the channels has no effect
        with suppress(ValueError, TypeError, AttributeError):
            if _are_close(_pixel_values(processor, grey), _pixel_values(plain, grey), 0.03 / min(std)):
                return processor
        red = Image.new("RGB", (64, 64), "red").convert(probe.mode)
        if not _are_close(_centre(self._stated, red), _centre(plain, red)):
            raise bl.BilevelError(f"{self._name} has a processor that cannot stretch an image. Leave `crop` out.")
        return plain

    def features(self, inputs: Tensor) -> Tensor:
        """Returns the model's pooled output, or else its class token, or else the mean over positions."""
        call = partial(self._call, self.network) if self._call else self.network
        outputs = call(pixel_values=inputs, **self._options)
        if isinstance(outputs, Tensor):
            return outputs
        if outputs.get("pooler_output") is not None and not self._skips_pooler:
            return outputs["pooler_output"].flatten(1)
        hidden = outputs["last_hidden_state"]
        if self.version > 1 and outputs.get("cls_token_value") is not None:  # CvT
            return outputs["cls_token_value"].flatten(1)
        if self.version > 1 and getattr(self.network.config, "use_mean_pooling", False):  # data2vec
            return hidden[:, 1:].mean(1)
        if hidden.ndim == 3 and self._has_class_token():
            return hidden[:, 0]
        return hidden.mean(1) if hidden.ndim == 3 else hidden.flatten(2).mean(2)

    def _has_class_token(self) -> bool:
        layers = self.network.modules() if self.version > 1 else [getattr(self.network, "embeddings", None)]
        return any(getattr(layer, "cls_token", None) is not None for layer in layers)

    def save(self, folder: Path) -> None:
        self.network.save_pretrained(folder)
        self._processor.save_pretrained(folder)


def _resized(processor: Any, image: Image.Image) -> Tensor:
    return _as_bytes(processor(image, do_rescale=False, do_normalize=False, return_tensors="pt")["pixel_values"][0])


def _as_bytes(pixels: Tensor) -> Tensor:
    return pixels.round().clamp(0, 255).byte() if pixels.is_floating_point() else pixels


def _pixel_values(processor: Any, image: Image.Image) -> Tensor:
    return processor(image, return_tensors="pt")["pixel_values"][0].float()


def _centre(processor: Any, image: Image.Image) -> Tensor:
    pixels = _pixel_values(processor, image)
    return pixels[:, pixels.shape[1] // 2, pixels.shape[2] // 2]


def _are_close(pixels: Tensor, expected: Tensor, tolerance: float = 1e-4) -> bool:
    return pixels.shape == expected.shape and torch.allclose(pixels, expected, rtol=1e-5, atol=tolerance)


def _probes(mode: str) -> list[Image.Image]:
    """Returns a wide and a tall image of smooth colours, on which a processor shows what it does."""
    colours = Image.fromarray(np.random.default_rng(0).integers(256, size=(4, 4, 3), dtype=np.uint8))
    return [colours.resize(shape).convert(mode) for shape in ((64, 48), (48, 64))]


def _matches(image: ModelFormat, processor: Any, probes: list[Image.Image], tolerance: float = 1e-4) -> bool:
    """Returns whether the bytes that a cache would hold give the processor's own pixel values."""
    try:
        cached = image.standardise(unit_range(np.stack([*map(image.convert, probes)])))
    except TypeError:  # EfficientNet's processor cannot resize without normalising
        return False
    return _are_close(cached, torch.stack([_pixel_values(processor, probe) for probe in probes]), tolerance)


def _stated_format(processor: Any, probe: Image.Image) -> ModelFormat:
    """Returns the format of a processor that resizes, and then rescales and normalises as its settings say."""
    factor = 255 * processor.rescale_factor if processor.do_rescale else 255.0
    means, deviations = (processor.image_mean, processor.image_std) if processor.do_normalize else (0.0, 1.0)
    mean, std = (tuple((np.atleast_1d(values) / factor).tolist()) for values in (means, deviations))
    resize, recipe = partial(_resized, processor), processor.to_json_string()
    channels: Any = len(probe.getbands())
    height = _pixel_values(processor, probe).shape[1]
    return ModelFormat(height, channels, mean=mean, std=std, resize=resize, recipe=recipe, from_bytes=True)


def _measured_format(processor: Any, probe: Image.Image) -> ModelFormat:
    """Returns the format of a processor that does more: EfficientNet's normalises twice, and DINOv3's resizes floats.

    The whole processor runs, and its result is mapped back to the scale from 0 to 255.
    """
    stated, (mean, std) = _stated_format(processor, probe), _measured_statistics(processor, probe.mode)
    resize = partial(_unstandardised, processor, mean, std)
    return replace(stated, mean=mean, std=std, resize=resize, recipe=f"measured {stated.recipe}", from_bytes=False)


def _measured_statistics(processor: Any, mode: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Returns the mean and the std with which black and white get the processor's values."""
    black, white = (_centre(processor, Image.new(mode, (64, 64), colour)).double() for colour in ("black", "white"))
    return tuple((black / (black - white)).tolist()), tuple((1 / (white - black)).tolist())


def _unstandardised(processor: Any, mean: tuple[float, ...], std: tuple[float, ...], image: Image.Image) -> Tensor:
    shift, scale = (torch.tensor(values, device="cpu").view(-1, 1, 1) for values in (mean, std))
    return 255 * (_pixel_values(processor, image) * scale + shift)


def _with_size(processor: Any, size: int | None, crop: bool, mode: str) -> Any:
    """Returns a copy of the processor with this input size and cropping, which a saved model then keeps."""
    processor = copy.deepcopy(processor)
    current = _pixel_values(processor, Image.new(mode, (64, 64))).shape[-1]
    size, size_class = size or current, type(processor.size)
    if not crop:
        processor.size, processor.do_center_crop = size_class(height=size, width=size), False
    elif size != current:
        for name in ("size", "crop_size"):
            if given := getattr(processor, name, None):
                setattr(
                    processor,
                    name,
                    size_class(**{key: round(side * size / current) for key, side in dict(given).items() if side}),
                )
    return processor
