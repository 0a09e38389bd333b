"""Batched image augmentation, with independent random parameters for each image."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl


@dataclass(frozen=True)
class Distortion:
    """Random augmentation of the training images, against overfitting. Pass it as an image data module's `distortion`.

    Prefer it to torchvision's transforms where it has what you need, since it runs on the training device and on a
    whole micro-batch at once. Larger values distort more.

    Args:
        degrees: The largest rotation, in degrees.
        stretch: The largest relative scaling of each axis, and the largest shear.
        shift: The largest translation, as a fraction of the image's side.
        mirror: The probability of a horizontal flip.
        colour: The largest relative change of brightness, contrast and saturation.
        photo: Whether to pad by reflection, and not with black. Without rotation and stretch it then also shifts by
            whole pixels, and so blurs nothing.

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
        """The number of uniform random numbers that `apply` takes for each image."""
        if self.mirror or self.colour:
            return 11
        return 7 if self.degrees or self.stretch or self.shift else 0

    def __call__(self, images: Tensor, generator: torch.Generator | None = None) -> Tensor:
        uniform = torch.rand(len(images), self.draws, generator=generator, dtype=images.dtype, device=images.device)
        return self.apply(images, uniform)

    def apply(self, images: Tensor, uniform: Tensor) -> Tensor:
        """Distorts images in [0, 1]. `uniform` has a row of `draws` numbers in [0, 1) for each image."""
        noise = 2 * uniform - 1
        flipped = uniform[:, 7, None, None, None] < self.mirror if self.mirror else None
        if self.photo and self.shift and not (self.degrees or self.stretch):
            images = _shifted(images, self.shift * noise[:, 5:7], flipped)
        else:
            images = images if flipped is None else torch.where(flipped, images.flip(-1), images)
            images = self._affine(images, noise) if self.degrees or self.stretch or self.shift else images
        if self.colour:
            brightness, contrast, saturation = (1 + self.colour * noise[:, 8:, None, None, None]).unbind(1)
            grey = images.mean(1, keepdim=True)
            # The three changes are linear, so together they take one pass over the colour channels.
            offset = grey.mean((2, 3), keepdim=True).lerp(grey * (1 - saturation), contrast).mul_(brightness)
            images = offset.addcmul(images, brightness * contrast * saturation).clamp_(0, 1)
        return images

    def _affine(self, images: Tensor, noise: Tensor) -> Tensor:
        angle = noise[:, 0] * math.radians(self.degrees)
        rotation = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
        linear = rotation + rotation @ (self.stretch * noise[:, 1:5].view(-1, 2, 2))
        matrices = torch.cat([linear, 2 * self.shift * noise[:, 5:7, None]], 2)
        # Stored runs know `Glyphs` by a checksum of pixels that are drawn here, so even the rounding must stay.
        grid = F.affine_grid(matrices, list(images.shape), align_corners=False)
        return F.grid_sample(images, grid, "bilinear", "reflection" if self.photo else "zeros", align_corners=False)


def _shifted(images: Tensor, shifts: Tensor, flipped: Tensor | None) -> Tensor:
    """Flips some images and moves each by whole pixels, in one pass. `shifts` are fractions of the two sides."""
    height, width = images.shape[2:]
    rows, columns = _reflected(shifts[:, 1], height)[:, None, :, None], _reflected(shifts[:, 0], width)[:, None, None]
    if flipped is not None:
        columns = torch.where(flipped, width - 1 - columns, columns)
    sources = (rows * width + columns).flatten(2).expand(-1, images.shape[1], -1)
    return images.flatten(2).gather(2, sources).view(images.shape)


def _reflected(shifts: Tensor, size: int) -> Tensor:
    """Returns the source of each pixel along one axis, for each shift. Beyond an edge, the image is mirrored."""
    places = torch.arange(size, device=shifts.device) + (shifts[:, None] * size).round().long()
    return places.maximum(-1 - places).minimum(2 * size - 1 - places)
