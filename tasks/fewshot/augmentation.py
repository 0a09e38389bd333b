"""The `augment` transforms of an image data module, kept from giving training another scale than validation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

import bilevel_lightning as bl

from ..extras import first_line
from ..io.images import ImageFormat
from ..pretrained.image_models import ModelFormat

Transform = Callable[[Any], Any]
Scale = tuple[tuple[float, ...], tuple[float, ...]]
"""The mean and the std of a standardisation, each as one number or as one for each channel."""

UNIT: Scale = (0.0,), (1.0,)


def steps_of(transform: Transform | Iterable[Transform] | None) -> list[Transform]:
    """Returns the transforms that a list, a `Compose` or a `Sequential` applies in turn, however they are nested."""
    if transform is None:
        return []
    from torchvision import transforms  # It is slow to import, and most runs do not need it.
    from torchvision.transforms import v2

    steps: Any = transform
    if type(steps) in (transforms.Compose, v2.Compose):
        steps = steps.transforms
    if isinstance(steps, list | tuple | nn.ModuleList) or type(steps) is nn.Sequential:
        return [step for inner in steps for step in steps_of(inner)]
    if not callable(steps):
        raise bl.BilevelError(f"The transform {steps!r} cannot be called. Give a transform, a `Compose` or a list.")
    return [steps]


def scale_of(steps: list[Transform]) -> Scale:
    """Returns the joint standardisation of the `Normalize`s among these steps."""
    if not steps:
        return UNIT
    from torchvision import transforms
    from torchvision.transforms import v2

    mean, std = map(np.array, UNIT)
    for step in steps:
        if isinstance(step, transforms.Normalize | v2.Normalize):
            mean, std = mean + std * np.ravel(step.mean), std * np.ravel(step.std)
    return tuple(mean.tolist()), tuple(std.tolist())


def same_scale(first: Scale, second: Scale) -> bool:
    return all(np.allclose(np.resize(one, 3), np.resize(other, 3)) for one, other in zip(first, second, strict=True))


class Augmentation:
    """Transforms of the training images, whose `Normalize` becomes the standardisation of all images.

    The transforms run as they were given, so those after a `Normalize` see its scale. Their result is taken back to
    [0, 1], and is then standardised like any other image.

    Attributes:
        version: 1 for a stored run in which a `Normalize` applied to the training images alone, and otherwise 2.
    """

    def __init__(self, transforms: Transform | Iterable[Transform] | None) -> None:
        self._steps, self.version = _for_tensors(steps_of(transforms)), 2
        self._scale = scale_of(self._steps)

    def follow(self, state: dict[str, Any]) -> None:
        """Adopts the version of a checkpoint's run."""
        self.version = state.get("augmentation", 1)
        if self.version == 1 and self._scale != UNIT:
            rank_zero_warn(
                "In the checkpoint's run, the `Normalize` in `augment` applies to the training images alone, so "
                "validation and test have another scale. That is kept. A new run applies it to all images."
            )

    def standardising(self, image: ImageFormat) -> ImageFormat:
        """Returns the format with the mean and the std of the `Normalize`, unless it is a pretrained model's."""
        if self.version == 1 or self._scale == UNIT or isinstance(image, ModelFormat):
            return image
        if not any(same_scale((image.mean, image.std), scale) for scale in (UNIT, self._scale)):
            rank_zero_warn("The `Normalize` in `augment` takes the place of the `mean` and the `std` in `data.image`.")
        return replace(image, mean=self._scale[0], std=self._scale[1])

    def transforms(self, image: ImageFormat) -> list[Transform]:
        """Returns the steps for a training image of this format, after trying them on a black and a white one."""
        if self.version == 1 or not self._steps:
            return self._steps
        steps = self._steps if self._scale == UNIT else [*self._steps, self._undo_scale]
        for level in (0.0, 1.0):
            pixels = torch.full((image.channels, image.size, image.size), level, dtype=torch.float32, device="cpu")
            try:
                with bl.seeded(0):
                    for step in steps:
                        pixels = step(pixels)
                median = float(torch.median(pixels))
            except Exception as error:
                raise bl.BilevelError(
                    f"`augment` fails on an image of {image.channels} channels and the size {image.size}: "
                    f"{first_line(error)}. Give transforms that map a tensor in [0, 1] to a tensor."
                ) from error
            if not -0.25 <= median <= 1.25:
                rank_zero_warn(
                    f"`augment` maps the value {level:g} to {median:.3g}, so training has another scale than "
                    "validation. Scale with a `Normalize`, or with `mean` and `std` in `data.image`."
                )
                break
        return steps

    def _undo_scale(self, image: Tensor) -> Tensor:
        mean, std = (image.new_tensor(values).view(-1, 1, 1) for values in self._scale)
        return image * std + mean


def _for_tensors(steps: list[Transform]) -> list[Transform]:
    """Drops the `ToTensor` of a pipeline that was written for Pillow images, since it refuses a tensor."""
    if not steps:
        return steps
    from torchvision import transforms
    from torchvision.transforms import v2

    if any(isinstance(step, transforms.ToPILImage | v2.ToPILImage) for step in steps):
        return steps
    return [step for step in steps if not isinstance(step, transforms.ToTensor)]
