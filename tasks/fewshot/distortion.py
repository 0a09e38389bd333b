"""Random affine maps for a whole batch at once, each image with its own."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl


@dataclass(frozen=True)
class Distortion:
    """Much cheaper on small images than torchvision's `RandomAffine`, which takes one image a call.

    Args:
        degrees: The largest turn.
        stretch: The largest relative change of each axis, and the largest shear.
        shift: The largest shift, as a share of the side.
    """

    degrees: float = 0.0
    stretch: float = 0.0
    shift: float = 0.0

    def __post_init__(self) -> None:
        with bl.Checks(self) as check:
            check.non_negative(degrees=self.degrees)
            check.fraction(stretch=self.stretch, shift=self.shift)

    def __call__(self, images: Tensor, generator: torch.Generator | None = None) -> Tensor:
        if not (self.degrees or self.stretch or self.shift):
            return images
        noise = 2 * torch.rand(len(images), 7, generator=generator, dtype=images.dtype, device=images.device) - 1
        angle = noise[:, 0] * math.radians(self.degrees)
        turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(-1, 2, 2)
        linear = turn + turn @ (self.stretch * noise[:, 1:5].view(-1, 2, 2))
        maps = torch.cat([linear, 2 * self.shift * noise[:, 5:, None]], 2)
        grid = F.affine_grid(maps, list(images.shape), align_corners=False)
        return F.grid_sample(images, grid, align_corners=False)
