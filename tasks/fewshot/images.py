"""Decoding images as people save them. Training and prediction both read through here."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

import bilevel_lightning as bl

MAX_PIXELS = 50_000_000


@dataclass(frozen=True)
class ImageFormat:
    """How an image becomes a tensor. Checkpoints keep it, so that `predict` does the same.

    Args:
        size: Images are stretched to this square.
        channels: 1 or 3.
        invert: Makes dark ink bright, and the paper 0.
        mean: Subtracted from values in [0, 1]: one number, or one for each channel.
        std: Divides them afterwards.
    """

    size: int = 84
    channels: Literal[1, 3] = 3
    invert: bool = False
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        with bl.Checks(self) as check:
            check.count(size=self.size)
            check.that(self.channels in (1, 3), f"`channels` is {self.channels}; give 1 or 3.")
            check.that(
                {len(self.mean), len(self.std)} <= {1, self.channels} and all(std > 0 for std in self.std),
                "`mean` and `std` take one number, or one for each channel, and `std` must be above 0.",
            )

    def read(self, source: Path | bytes, name: str = "") -> np.ndarray:
        """Bytes of the shape (channels, size, size), from a file or its content."""
        name = name or str(source)
        too_large = bl.BilevelError(f"{name} has more than {MAX_PIXELS:,} pixels. Shrink it, or remove it.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", Image.DecompressionBombWarning)
                with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source) as image:
                    if image.width * image.height > MAX_PIXELS:
                        raise too_large
                    return self.convert(ImageOps.exif_transpose(image))
        except (bl.BilevelError, Image.DecompressionBombError):
            raise too_large from None
        except (OSError, SyntaxError, ValueError, EOFError) as error:
            cause = "it is in no known format" if isinstance(error, Image.UnidentifiedImageError) else error
            raise bl.BilevelError(
                f"{name} cannot be read as an image: {cause}. Save it again as PNG or JPEG, or remove it."
            ) from None

    def convert(self, image: Image.Image) -> np.ndarray:
        if image.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them
            values = np.asarray(image)
            if image.mode == "F":
                raise ValueError("its floating-point pixels have no known range")
            if values.min() < 0 or values.max() > 65535:
                raise ValueError("its pixels have more than 16 bits")
            values = np.where(values == image.info.get("transparency"), 65535, values)
            image = Image.fromarray(np.round(values / 257).astype(np.uint8))
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("L" if self.channels == 1 else "RGB")
        pixels = np.asarray(image.resize((self.size, self.size), Image.Resampling.LANCZOS))
        pixels = pixels.reshape(self.size, self.size, self.channels).transpose(2, 0, 1)
        return np.ascontiguousarray(255 - pixels if self.invert else pixels)

    def standardise(self, images: Tensor) -> Tensor:
        """From values in [0, 1] to what the backbone sees."""
        if not any(self.mean) and set(self.std) == {1}:
            return images
        mean, std = (
            torch.tensor(own, dtype=images.dtype, device="cpu").to(images.device, non_blocking=images.is_cuda)
            for own in (self.mean, self.std)
        )
        return (images - mean.view(-1, 1, 1)) / std.view(-1, 1, 1)


def unit_range(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels.astype(np.float32)).div_(255)
