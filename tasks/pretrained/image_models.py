"""Wrappers for image models of transformers and timm, each with its own resizing, standardisation and pooling."""

import inspect
import math
from collections.abc import Callable, Mapping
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
from ..io.images import ImageFormat
from .hub import Location, loading
from .wrapper import ModelWrapper

Resize = Callable[[Image.Image], Tensor]


@dataclass(frozen=True)
class ModelFormat(ImageFormat):
    """An image format that decodes files as usual, and then resizes them with the model's own library.

    Attributes:
        resize: Maps a Pillow image to bytes of the shape (channels, height, width).
        recipe: A description of `resize`, which is part of the keys of caches.
        from_bytes: Whether to standardise on the scale from 0 to 255, so that rounding matches transformers.
    """

    resize: Resize | None = field(default=None, compare=False, repr=False)
    recipe: str = ""
    from_bytes: bool = False

    def decoded_side(self) -> int | None:
        """Returns the side down to which a large JPEG may be reduced in decoding, or `None` to decode it in full.

        Most models first resize to about 1.15 times their input size. A JPEG smaller than three times the input size is
        decoded in full.
        """
        return None if self.decoding < 3 else 3 * self.size // 2

    def resized(self, image: Image.Image) -> np.ndarray:
        assert self.resize is not None
        return np.asarray(self.resize(image))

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
        return self.image.recipe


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
            self._processor = processor = library.AutoImageProcessor.from_pretrained(location.folder, **local)
        if self.network.config.is_encoder_decoder:
            raise bl.BilevelError(f"{name} has a decoder, and gives no features of a whole image. Choose an encoder.")
        if hasattr(self.network.config, "mask_ratio"):  # a masked autoencoder would hide patches at random
            self.network.config.mask_ratio = 0.0
        # A pooler's dense layer serves a pretraining task, or is missing from the files.
        self._skips_pooler = hasattr(getattr(self.network, "pooler", None), "dense")
        _set_size(processor, size, crop)
        resize = partial(_resized, processor)
        shapes = {resize(Image.new("RGB", shape)).shape for shape in ((64, 48), (48, 64))}
        if len(shapes) > 1:
            raise bl.BilevelError(f"{name} keeps each image's proportions. Give it a `size`, and `crop: false`.")
        (_, height, _), factor = shapes.pop(), 255 * processor.rescale_factor if processor.do_rescale else 255.0
        means, deviations = (processor.image_mean, processor.image_std) if processor.do_normalize else (0.0, 1.0)
        mean, std = (tuple((np.atleast_1d(values) / factor).tolist()) for values in (means, deviations))
        self.image = ModelFormat(
            height, mean=mean, std=std, resize=resize, recipe=processor.to_json_string(), from_bytes=True
        )
        self._call = getattr(type(self.network), "get_image_features", None)  # as in CLIP, which also takes texts
        parameters = inspect.signature(self._call or self.network.forward).parameters
        native = getattr(getattr(self.network.config, "vision_config", self.network.config), "image_size", height)
        interpolates = native != height and "interpolate_pos_encoding" in parameters
        self._options = {"interpolate_pos_encoding": True} if interpolates else {}

    def features(self, inputs: Tensor) -> Tensor:
        """Returns the model's pooled output, or else its class token, or else the mean over positions."""
        call = partial(self._call, self.network) if self._call else self.network
        outputs = call(pixel_values=inputs, **self._options)
        if isinstance(outputs, Tensor):
            return outputs
        if outputs.get("pooler_output") is not None and not self._skips_pooler:
            return outputs["pooler_output"].flatten(1)
        hidden = outputs["last_hidden_state"]
        if hasattr(getattr(self.network, "embeddings", None), "cls_token"):
            return hidden[:, 0]
        return hidden.mean(1) if hidden.ndim == 3 else hidden.flatten(2).mean(2)

    def save(self, folder: Path) -> None:
        self.network.save_pretrained(folder)
        self._processor.save_pretrained(folder)


def _resized(processor: Any, image: Image.Image) -> Tensor:
    pixels = processor(image, do_rescale=False, do_normalize=False, return_tensors="pt")["pixel_values"][0]
    return pixels.round().clamp(0, 255).byte() if pixels.is_floating_point() else pixels


def _set_size(processor: Any, size: int | None, crop: bool) -> None:
    """Sets the input size and the cropping in the processor itself, so that a saved model keeps them."""
    current = _resized(processor, Image.new("RGB", (64, 64))).shape[-1]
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
