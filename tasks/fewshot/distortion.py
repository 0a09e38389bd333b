"""Random changes of a whole batch of images at once, each image with its own."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl


@dataclass(frozen=True)
class Distortion:
    """Changes each training image at random, against overfitting. Pass it as an image data module's `distortion`.

    Choose it over torchvision's transforms where it has what you need, since it runs on the training device and on a
    whole micro-batch. Larger values distort more.

    Args:
        degrees: The largest turn.
        stretch: The largest relative change of each axis, and the largest shear.
        shift: The largest shift, as a share of the side.
        mirror: The chance of a flip from left to right.
        colour: The largest relative change of brightness, contrast and saturation.
        photo: Reflects the image at its edges, where otherwise black comes in. If it only shifts and mirrors, it does
            that by whole pixels, and so blurs nothing.

    Examples:
        >>> data = tasks.ImageFolder(root="my-images", distortion=tasks.Distortion(shift=0.1, mirror=0.5))
        >>> data.distortion.mirror
        0.5
    """

    degrees: float = 0.0
    stretch: float = 0.0
    shift: float = 0.0
    mirror: float = 0.0
    colour: float = 0.0
    photo: bool = False

    def __post_init__(self) -> None:
        with bl.Checks(self) as check:
            check.non_negative(degrees=self.degrees)
            check.fraction(stretch=self.stretch, shift=self.shift, colour=self.colour)
            check.fraction(one=True, mirror=self.mirror)

    @property
    def draws(self) -> int:
        """Random numbers for each image."""
        if self.mirror or self.colour:
            return 11
        return 7 if self.degrees or self.stretch or self.shift else 0

    def __call__(self, images: Tensor, generator: torch.Generator | None = None) -> Tensor:
        uniform = torch.rand(len(images), self.draws, generator=generator, dtype=images.dtype, device=images.device)
        return self.apply(images, uniform)

    def apply(self, images: Tensor, uniform: Tensor) -> Tensor:
        """Images in [0, 1], and a row of `draws` numbers in [0, 1) for each."""
        noise = 2 * uniform - 1
        if self.mirror:
            images = torch.where(uniform[:, 7, None, None, None] < self.mirror, images.flip(-1), images)
        if self.degrees or self.stretch or self.shift:
            images = self._affine(images, noise)
        if self.colour:
            brightness, contrast, saturation = (1 + self.colour * noise[:, 8:, None, None, None]).unbind(1)
            grey = images.mean(1, keepdim=True)
            mean_grey = grey.mean((2, 3), keepdim=True)
            images = mean_grey.lerp(grey.lerp(images, saturation), contrast).mul_(brightness).clamp_(0, 1)
        return images

    def _affine(self, images: Tensor, noise: Tensor) -> Tensor:
        angle = noise[:, 0] * math.radians(self.degrees)
        rotation = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
        linear = rotation + rotation @ (self.stretch * noise[:, 1:5].view(-1, 2, 2))
        matrices = torch.cat([linear, 2 * self.shift * noise[:, 5:7, None]], 2)
        grid = F.affine_grid(matrices, list(images.shape), align_corners=False)
        mode = "nearest" if self.photo and not (self.degrees or self.stretch) else "bilinear"
        return F.grid_sample(images, grid, mode, "reflection" if self.photo else "zeros", align_corners=False)
