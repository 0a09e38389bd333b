"""Decoding users' image files into tensors, in the same way for training and for prediction.

A file with more than 8 bits per channel does not say which of its values are in use, so such images are scaled to 8
bits by a range that is given or is found from the data set.
"""

import dataclasses
import io
import math
import struct
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

import bilevel_lightning as bl

from .threads import in_threads

Range = tuple[float, float]

MAX_PIXELS = 300_000_000
_MAX_FULL_SIZE_PIXELS = 50_000_000  # a larger JPEG is always decoded at a reduced size
_LIGHT = 200  # the grey level from which a pixel counts as light
_pillow_lock = threading.Lock()
_HIGH_DEPTH_SUFFIXES = {".png", ".apng", ".tif", ".tiff", ".pgm", ".pnm", ".pfm", ".jp2", ".j2k"}
_JPEG_START = b"\xff\xd8"
_BIT_DEPTHS = (8, 10, 12, 14, 16)
_DARK = 2**13  # 16-bit values below this leave at most 32 grey levels in 8 bits
_SWAPPED_BYTE_ORDER = {"RGB;16B": "RGB;16L", "RGB;16L": "RGB;16B", "RGB;16N": "RGB;16B"}


class UnreadableImageError(bl.BilevelError):
    """The error for an image that does not decode."""


class ImageWarning(UserWarning):
    """A warning about one image. Its `cause` does not name the file, so files can be counted by cause."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"{name} {cause}")
        self.name, self.cause = name, cause


def _raw_mode(tile: tuple[object, ...]) -> object:
    return tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3]


def _may_be_high_depth(file: Path | bytes) -> bool:
    return not file.startswith(_JPEG_START) if isinstance(file, bytes) else file.suffix.lower() in _HIGH_DEPTH_SUFFIXES


def _is_high_depth(image: Image.Image) -> bool:
    """Returns whether the image has more than 8 bits per channel, from its header alone."""
    tiles = getattr(image, "tile", None)
    if image.mode.startswith(("I", "F")):
        return True
    return bool(tiles and all(_raw_mode(tile) in _SWAPPED_BYTE_ORDER for tile in tiles))


def _high_depth_values(image: Image.Image, reopen: Callable[[], Image.Image]) -> np.ndarray:
    """Returns the pixel values at their full bit depth, with the EXIF rotation applied.

    Pillow reads only the high bytes of 16-bit colour, so the file is opened again with the byte order swapped to read
    the low bytes.
    """
    if image.mode != "RGB":
        return np.asarray(ImageOps.exif_transpose(image))
    with reopen() as swapped:
        tiles, raw_mode = getattr(swapped, "tile"), _SWAPPED_BYTE_ORDER[str(_raw_mode(getattr(swapped, "tile")[0]))]  # noqa: B009
        tiles[:] = [
            tile._replace(args=(raw_mode, *tile[3][1:]) if isinstance(tile[3], tuple) else raw_mode) for tile in tiles
        ]
        high, low = (np.asarray(ImageOps.exif_transpose(half), np.uint16) for half in (image, swapped))
    return high * 256 + low


def _covering_range(low: float, high: float, is_integer: bool) -> Range:
    """Returns the smallest usual range that holds the values, or else their extremes.

    The usual ranges are those of cameras' bit depths for integers, and [0, 1] for floating-point values.
    """
    maxima = [2.0**bits - 1 for bits in _BIT_DEPTHS] if is_integer else [1.0]
    return next(((0.0, maximum) for maximum in maxima if low >= 0 and high <= maximum), (low, max(high, low + 1e-30)))


def _to_uint8(values: np.ndarray, pixel_range: Range | None, name: str) -> np.ndarray:
    """Scales the values from `pixel_range` to 0-255. The default range is 16 bits for integers, or else [0, 1]."""
    low, high, is_integer = float(values.min()), float(values.max()), values.dtype.kind != "f"
    if not np.isfinite([low, high]).all():
        raise ValueError("it has pixels that are not finite")
    if pixel_range is None:
        pixel_range = (0.0, 65535.0 if is_integer else 1.0)
        if low < 0 or high > pixel_range[1]:
            raise ValueError(f"its values run from {low:g} to {high:g}, and need a `range` in `data.image`")
        if is_integer and 0 < high < _DARK:
            cause = "has 16 bits and uses only low values, so few grey levels are left. Train with `data.image.range`."
            warnings.warn(ImageWarning(name, cause), stacklevel=1)
    elif low < pixel_range[0] or high > pixel_range[1]:
        warnings.warn(
            ImageWarning(name, f"has values outside the range {list(pixel_range)}, which are clipped."), stacklevel=1
        )
    black, white = pixel_range
    return np.round((values.astype(np.float64) - black) / ((white - black) / 255)).clip(0, 255).astype(np.uint8)


@contextmanager
def summarised(lines: list[str]) -> Iterator[dict[str, list[str]]]:
    """Catches the `ImageWarning`s raised inside it, and appends one line for each cause to `lines`.

    It yields a dict, which at its end holds the images' names by the cause.
    """
    names: dict[str, list[str]] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImageWarning)
        yield names
    for warning in caught:
        if isinstance(warning.message, ImageWarning):
            names.setdefault(warning.message.cause, []).append(warning.message.name)
        else:
            warnings.warn(warning.message, stacklevel=1)
    lines += [
        min(files) + (f", like {len(files) - 1:,} others," if len(files) > 1 else "") + f" {cause}"
        for cause, files in names.items()
    ]


@dataclass(frozen=True)
class ImageFormat:
    """The preprocessing that turns an image file into a tensor. Checkpoints keep it, so that `predict` repeats it.

    Pass it as an image data module's `image`. A `Pretrained` backbone sets its size, channels, mean and std itself.

    It reads PNG, JPEG, JPEG 2000, BMP, GIF, TIFF, WebP, AVIF, TGA and PNM, with extensions in any case, and reports
    HEIC as unreadable. Of several frames the first is read, with a warning. Greyscale, palettes, CMYK and EXIF rotation
    are converted.

    Args:
        size: Images are stretched to a square of this side. Time and memory grow with its square.
        channels: 1 makes the images grey, and 3 keeps their colour.
        invert: Inverts the values, so that dark ink becomes bright and white paper becomes 0.
        mean: The mean that is subtracted from the values in [0, 1]. Give one number, or one for each channel.
        std: The standard deviation by which the values are then divided.
        range: The values that are black and white in 16-bit and floating-point images. A data set's default is the
            least of 8, 10, 12, 14 and 16 bits that holds all of them, or [0, 1], or else their extremes.
        background: The colour behind transparent pixels. "auto" is white, or black for an image that is light all over.
        decoding: The version of these rules. A checkpoint keeps its own. Version 1 has no automatic range or
            background, decodes JPEGs at full size, does not skip system folders, and keeps unusual spaces in names.
            For a `Pretrained` backbone, version 2 decodes JPEGs at full size, and version 3 at a reduced size of at
            least 1.5 times the backbone's input.

    Examples:
        >>> tasks.ImageFolder(root="my-images", image=tasks.ImageFormat(size=32, channels=1)).image.size
        32
    """

    size: int = 84
    channels: Literal[1, 3] = 3
    invert: bool = False
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    range: tuple[float, float] | None = None
    background: Literal["auto", "white", "black"] = "auto"
    decoding: Literal[1, 2, 3] = 3

    @classmethod
    def stored(cls, entry: dict[str, Any]) -> "ImageFormat":
        """Returns the format that a checkpoint's entry describes. An entry without `decoding` has version 1."""
        defaults: dict[str, Any] = {"decoding": 1}
        return cls(**defaults | entry)

    def __post_init__(self) -> None:
        with bl.Checks(self) as check:
            check.count(size=self.size)
            check.that(self.channels in (1, 3), f"`channels` is {self.channels}; give 1 or 3.")
            check.that(
                {len(self.mean), len(self.std)} <= {1, self.channels} and all(std > 0 for std in self.std),
                "`mean` and `std` take one number, or one for each channel, and `std` must be above 0.",
            )
            ordered = self.range is None or (
                len(self.range) == 2 and -math.inf < self.range[0] < self.range[1] < math.inf
            )
            check.that(ordered, f"`range` is {self.range}; give the values of black and of white, such as [0, 4095].")
            check.that(self.background in ("auto", "white", "black"), "`background` takes auto, white or black.")

    def read(self, source: Path | bytes, name: str = "") -> np.ndarray:
        """Decodes a file, or a file's content, into a uint8 array of the shape (channels, size, size)."""
        name = name or str(source)
        with _opened(source, name) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                warnings.warn(ImageWarning(name, "has several frames, and only the first is read."), stacklevel=1)
            is_huge = image.width * image.height > _MAX_FULL_SIZE_PIXELS
            if side := self.decoded_side() or (4 * self.size if is_huge else None):
                image.draft(None, (side, side))  # a JPEG can be decoded at as little as an eighth of its size
            if image.mode == "RGB" and self.decoding > 1 and _is_high_depth(image):
                return self.convert(
                    Image.fromarray(_to_uint8(_high_depth_values(image, partial(_open, source)), self.range, name))
                )
            ImageOps.exif_transpose(image, in_place=True)
            return self.convert(image, name)

    def range_of(self, files: Iterable[Path | bytes]) -> Range | None:
        """Returns the `range` for a data set of these files, or `None` if none is set and no file needs one.

        It passes over the files that do not decode, which reading them reports.
        """
        extremes, is_integer = list[float](), True
        for file in filter(_may_be_high_depth, files) if self.range is None and self.decoding > 1 else ():
            with suppress(UnreadableImageError), _opened(file, "") as image:
                if (
                    _is_high_depth(image)
                    and np.isfinite(values := _high_depth_values(image, partial(_open, file))).all()
                ):
                    extremes += [float(values.min()), float(values.max())]
                    extremes, is_integer = [min(extremes), max(extremes)], is_integer and values.dtype.kind != "f"
        return _covering_range(extremes[0], extremes[1], is_integer) if extremes else self.range

    def convert(self, image: Image.Image, name: str = "An image") -> np.ndarray:
        if image.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them
            values, transparent = np.asarray(image), image.info.get("transparency")
            image = Image.fromarray(_to_uint8(values, self.range, name))
            if transparent is not None:
                image.putalpha(Image.fromarray(values != transparent).convert("L"))
        if image.has_transparency_data:
            image = image.convert("RGBA")
            image = Image.alpha_composite(Image.new("RGBA", image.size, self._background(image, name)), image)
        mode = "L" if self.channels == 1 else "RGB"
        pixels = self.resized(image if image.mode == mode else image.convert(mode))
        return np.ascontiguousarray(255 - pixels if self.invert else pixels)

    def tensors(self, images: Iterable[Image.Image | str | Path]) -> Tensor:
        """Returns the images as one standardized batch, ready for the backbone."""
        return self.standardise(unit_range(np.stack(list(in_threads(self._pixels, images)))))

    def _pixels(self, image: Image.Image | str | Path) -> np.ndarray:
        if not isinstance(image, Image.Image):
            return self.read(Path(image))
        with _pillow_lock:  # two threads may get the same image, which Pillow decodes lazily
            image.load()
        return self.convert(image)

    def decoded_side(self) -> int | None:
        """Returns the least side at which a JPEG is decoded before it is resized, or `None` for its full size."""
        return None if self.decoding < 2 else 4 * self.size

    def resized(self, image: Image.Image) -> np.ndarray:
        pixels = np.asarray(image.resize((self.size, self.size), Image.Resampling.LANCZOS))
        return pixels.reshape(self.size, self.size, self.channels).transpose(2, 0, 1)

    def entry(self) -> dict[str, Any]:
        """Returns the settings as a dict for a checkpoint."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(ImageFormat)}

    def _background(self, image: Image.Image, name: str) -> str:
        if self.background != "auto" or self.decoding < 2:
            return "black" if self.background == "black" else "white"
        grey, alpha = np.asarray(image.convert("LA")).transpose(2, 0, 1)
        if alpha.min() == alpha.max() or grey[alpha > alpha.max() / 2].min() < _LIGHT:
            return "white"
        cause = "is light on transparency, and is laid on black. `data.image.background` sets one colour for all."
        warnings.warn(ImageWarning(name, cause), stacklevel=1)
        return "black"

    def standardise(self, images: Tensor) -> Tensor:
        """Applies `mean` and `std` to images with values in [0, 1]."""
        if not any(self.mean) and set(self.std) == {1}:
            return images
        mean, std = (
            torch.tensor(values, dtype=images.dtype, device="cpu").to(images.device, non_blocking=not images.is_cpu)
            for values in (self.mean, self.std)
        )
        return (images - mean.view(-1, 1, 1)) / std.view(-1, 1, 1)


def _open(source: Path | bytes) -> Image.Image:
    with _pillow_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # phones exceed Pillow's limit
        try:
            return Image.open(io.BytesIO(source) if isinstance(source, bytes) else source)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


@contextmanager
def _opened(source: Path | bytes, name: str) -> Iterator[Image.Image]:
    """Yields the open image, and turns a failure to open or decode it into an `UnreadableImageError`."""
    try:
        with _open(source) as image:
            if image.width * image.height <= MAX_PIXELS:
                yield image
                return
    except (OSError, SyntaxError, ValueError, EOFError, struct.error, Image.DecompressionBombError) as error:
        cause = "it is in no known format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise UnreadableImageError(
            f"{name} cannot be read as an image: {cause}. Save it again as PNG or JPEG, or remove it."
        ) from None
    raise UnreadableImageError(f"{name} has more than {MAX_PIXELS:,} pixels. Shrink it, or remove it.")


def unit_range(pixels: np.ndarray) -> Tensor:
    """Converts uint8 pixels to a float32 tensor with values in [0, 1]."""
    return torch.from_numpy(pixels.astype(np.float32)).div_(255)
