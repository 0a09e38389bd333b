"""Preprocessing that is not what a pretrained backbone was trained with."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

from ..pretrained.backbone import Pretrained
from .images import ImageFormat

_REMEDY = "`bilevel_tasks.Pretrained(NAME)` as the backbone brings the model's own preprocessing and pooling"


def warn_of_other_preprocessing(backbone: nn.Module, image: ImageFormat, pretrained: Pretrained | None) -> None:
    if pretrained is not None:
        wanted = pretrained.image_format(image)
        if (image.mean, image.std) != (ImageFormat.mean, ImageFormat.std) and _differs(image, wanted.mean, wanted.std):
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
    return not all(np.allclose(np.resize(given, 3), np.resize(wanted, 3), atol=0.01) for given, wanted in pairs)


def _preprocessing_of(layer: Any) -> tuple[str, tuple[Any, Any, Any] | None] | None:
    """A timm or transformers model's name, with its mean, std and size where they are on this machine."""
    if isinstance(config := vars(layer).get("pretrained_cfg"), dict) and {"mean", "std", "input_size"} <= config.keys():
        return config.get("architecture", "The model"), (config["mean"], config["std"], config["input_size"][-1])
    if not (name := getattr(vars(layer).get("config"), "name_or_path", "")):
        return None
    with suppress(Exception):  # its library has many ways to say that it finds none
        processor = sys.modules["transformers"].AutoImageProcessor.from_pretrained(
            name, local_files_only=True, trust_remote_code=False
        )
        sizes = dict(getattr(processor, "crop_size", None) or processor.size)
        return name, (processor.image_mean, processor.image_std, sizes.get("height") or sizes["shortest_edge"])
    return name, None
