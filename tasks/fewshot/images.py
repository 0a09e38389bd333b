"""Finding and decoding images as people save them. Training and prediction both read through here."""

import io
import os
import unicodedata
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
# HEIF needs a plug-in for Pillow. It is listed so that such a file is named, not passed over.
_SUFFIXES = {"avif", "bmp", "gif", "heic", "heif", "jfif", "jpeg", "jpg", "pbm", "pgm", "png", "ppm"}
_SUFFIXES |= {"tif", "tiff", "webp"}


def canonical(name: str) -> str:
    """macOS writes an accent as a character of its own. Names are compared and sorted composed."""
    return unicodedata.normalize("NFC", name)


def is_litter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def is_image(name: str) -> bool:
    return not is_litter(name) and name.rpartition(".")[2].lower() in _SUFFIXES


def require_folder(path: str | Path, setting: str) -> Path:
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise bl.BilevelError(f"{folder} is not a folder. Check `{setting}`.")
    return folder


def subfolders(folder: Path) -> list[Path]:
    children = [child for child in folder.iterdir() if child.is_dir() and not is_litter(child.name)]
    return sorted(children, key=lambda child: canonical(child.name))


def image_files(folder: Path) -> list[Path]:
    """All images below `folder`, in an order that no file system or change of format alters."""
    files, seen = [], set()
    for parent, children, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        children[:] = [] if real in seen else sorted(name for name in children if not is_litter(name))
        files += [Path(parent, name) for name in names if is_image(name) and real not in seen]
        seen.add(real)
    return sorted(files, key=lambda file: canonical(str(file)).rpartition("."))


def class_folders(folder: Path) -> dict[str, list[Path]]:
    classes: dict[str, list[Path]] = {}
    for child in subfolders(folder):
        classes.setdefault(canonical(child.name), []).extend(image_files(child))
    if not classes:
        raise bl.BilevelError(f"{folder} has no class folders. Put each class's images in a folder of its name.")
    if empty := [name for name, files in classes.items() if not files]:
        raise bl.BilevelError(f"The class {empty[0]!r} in {folder} has no image. Add one, or remove its folder.")
    return classes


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
