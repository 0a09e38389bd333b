"""Decoding images as people save them. Training and prediction both read through here.

Images of more than 8 bits, whose files do not say which of their values are in use.
"""

import dataclasses
import io
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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

_BITS = (8, 10, 12, 14, 16)
_DARK = 2**13  # of 2¹⁶, which leaves 32 levels
_OTHER_BYTE = {"RGB;16B": "RGB;16L", "RGB;16L": "RGB;16B", "RGB;16N": "RGB;16B"}


class ImageWarning(UserWarning):
    """The cause has no name in it, so that the files with one cause can be counted."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"{name} {cause}")
        self.name, self.cause = name, cause


def _layout(tile: tuple[object, ...]) -> object:
    return tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3]


def is_deep(image: Image.Image) -> bool:
    """From the header."""
    tiles = getattr(image, "tile", None)
    return image.mode.startswith(("I", "F")) or bool(tiles and all(_layout(tile) in _OTHER_BYTE for tile in tiles))


def deep_values(image: Image.Image, again: Callable[[], Image.Image]) -> np.ndarray:
    """Upright. Of 16-bit colour Pillow reads the high bytes, so it reads the file `again` with their order swapped."""
    if image.mode != "RGB":
        return np.asarray(ImageOps.exif_transpose(image))
    with again() as other:
        tiles, layout = getattr(other, "tile"), _OTHER_BYTE[str(_layout(getattr(other, "tile")[0]))]  # noqa: B009
        tiles[:] = [
            tile._replace(args=(layout, *tile[3][1:]) if isinstance(tile[3], tuple) else layout) for tile in tiles
        ]
        high, low = (np.asarray(ImageOps.exif_transpose(half), np.uint16) for half in (image, other))
    return high * 256 + low


def covering(low: float, high: float, whole: bool) -> Range:
    """The usual range that holds these values: that of a camera's bits, or [0, 1], or else their own."""
    tops = [2.0**bits - 1 for bits in _BITS] if whole else [1.0]
    return next(((0.0, top) for top in tops if low >= 0 and high <= top), (low, max(high, low + 1e-30)))


def as_bytes(values: np.ndarray, span: Range | None, name: str) -> np.ndarray:
    low, high, whole = float(values.min()), float(values.max()), values.dtype.kind != "f"
    if not np.isfinite([low, high]).all():
        raise ValueError("it has pixels that are not finite")
    if span is None:
        span = (0.0, 65535.0 if whole else 1.0)
        if low < 0 or high > span[1]:
            raise ValueError(f"its values run from {low:g} to {high:g}, and need a `range` in `data.image`")
        if whole and 0 < high < _DARK:
            cause = "has 16 bits and uses only low values, so few grey levels are left. Train with `data.image.range`."
            warnings.warn(ImageWarning(name, cause), stacklevel=1)
    elif low < span[0] or high > span[1]:
        warnings.warn(
            ImageWarning(name, f"has values outside the range {list(span)}, which are clipped."), stacklevel=1
        )
    return np.round((values.astype(np.float64) - span[0]) / ((span[1] - span[0]) / 255)).clip(0, 255).astype(np.uint8)


@contextmanager
def summarised(lines: list[str]) -> Iterator[None]:
    """Adds one line for all the `ImageWarning`s of each cause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImageWarning)
        yield
    names: dict[str, list[str]] = {}
    for warning in caught:
        if isinstance(warning.message, ImageWarning):
            names.setdefault(warning.message.cause, []).append(warning.message.name)
        else:
            warnings.warn(warning.message, stacklevel=1)
    lines += [
        min(files) + (f", like {len(files) - 1:,} others," if len(files) > 1 else "") + f" {cause}"
        for cause, files in names.items()
    ]


MAX_PIXELS = 300_000_000
_WHOLE_PIXELS = 50_000_000  # up to which a JPEG may be decoded at its full size
_LIGHT = 200
_pillow_lock = threading.Lock()
_MAY_BE_DEEP = {".png", ".apng", ".tif", ".tiff", ".pgm", ".pnm", ".pfm", ".jp2", ".j2k"}


@dataclass(frozen=True)
class ImageFormat:
    """Says how an image file becomes a tensor. Checkpoints keep it, so that `predict` does the same.

    Pass it as an image data module's `image`. A `Pretrained` backbone sets its size, channels, mean and std itself.

    It reads PNG, JPEG, JPEG 2000, BMP, GIF, TIFF, WebP, AVIF, TGA and PNM, with extensions in any case, and names HEIC
    as unreadable. Of several frames the first is read, with a warning. Greyscale, palettes, CMYK and EXIF rotation are
    converted.

    Args:
        size: Images are stretched to a square of this side. Time and memory grow with its square.
        channels: 1 makes the images grey, and 3 keeps their colour.
        invert: Makes dark ink bright, and the paper 0.
        mean: Is subtracted from the values in [0, 1]. Give one number, or one for each channel.
        std: Divides them afterwards.
        range: The values that are black and white in 16-bit and floating-point images. A data set's default is the
            least of 8, 10, 12, 14 and 16 bits that holds all of them, or [0, 1], or else their extremes.
        background: What transparency is laid on. "auto" is white, and black for an image that is light all over.
        decoding: The version of these rules. A checkpoint keeps its own. Version 1 has no automatic range or
            background, decodes JPEGs whole, and takes systems' folders and odd spaces in names as they stand. Version 2
            decodes them whole for a `Pretrained` backbone, where 3 stops at 1.5 times its size or more.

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
        """From a checkpoint."""
        first: dict[str, Any] = {"decoding": 1}
        return cls(**first | entry)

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
        """Bytes of the shape (channels, size, size), from a file or its content."""
        name = name or str(source)
        with _opened(source, name) as image:
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":
                warnings.warn(ImageWarning(name, "has several frames, and only the first is read."), stacklevel=1)
            if side := self.decoded_side() or (4 * self.size if image.width * image.height > _WHOLE_PIXELS else None):
                image.draft(None, (side, side))  # a JPEG decodes at up to an eighth of its size
            if image.mode == "RGB" and self.decoding > 1 and is_deep(image):
                return self.convert(
                    Image.fromarray(as_bytes(deep_values(image, partial(_open, source)), self.range, name))
                )
            return self.convert(ImageOps.exif_transpose(image), name)

    def range_of(self, files: Iterable[Path]) -> Range | None:
        """The `range` for a data set, or `None` if no file needs one."""
        ends, whole = list[float](), True
        for file in files if self.range is None and self.decoding > 1 else ():
            if file.suffix.lower() in _MAY_BE_DEEP:
                with _opened(file, str(file)) as image:
                    if is_deep(image):
                        values = deep_values(image, partial(_open, file))
                        ends, whole = (
                            [*ends, float(values.min()), float(values.max())],
                            whole and values.dtype.kind != "f",
                        )
                        if not np.isfinite(ends).all():
                            raise ValueError("it has pixels that are not finite")
                        ends = [min(ends), max(ends)]
        return covering(ends[0], ends[1], whole) if ends else self.range

    def convert(self, image: Image.Image, name: str = "An image") -> np.ndarray:
        if image.mode.startswith(("I", "F")):  # Pillow would clip these to 255, not scale them
            values, clear = np.asarray(image), image.info.get("transparency")
            image = Image.fromarray(as_bytes(values, self.range, name))
            if clear is not None:
                image.putalpha(Image.fromarray(values != clear).convert("L"))
        if image.has_transparency_data:
            image = image.convert("RGBA")
            image = Image.alpha_composite(Image.new("RGBA", image.size, self._background(image, name)), image)
        image = image.convert("L" if self.channels == 1 else "RGB")
        pixels = self.resized(image)
        return np.ascontiguousarray(255 - pixels if self.invert else pixels)

    def tensors(self, images: Iterable[Image.Image | str | Path]) -> Tensor:
        """What the backbone sees of them."""
        return self.standardise(unit_range(np.stack(list(in_threads(self._pixels, images)))))

    def _pixels(self, image: Image.Image | str | Path) -> np.ndarray:
        if not isinstance(image, Image.Image):
            return self.read(Path(image))
        with _pillow_lock:  # it may stand in the list twice, and is decoded at its first use
            image.load()
        return self.convert(image)

    def decoded_side(self) -> int | None:
        """Returns the least side at which a JPEG is decoded before it is resized, or `None` for its full size."""
        return None if self.decoding < 2 else 4 * self.size

    def resized(self, image: Image.Image) -> np.ndarray:
        pixels = np.asarray(image.resize((self.size, self.size), Image.Resampling.LANCZOS))
        return pixels.reshape(self.size, self.size, self.channels).transpose(2, 0, 1)

    def entry(self) -> dict[str, Any]:
        """For a checkpoint."""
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
        """From values in [0, 1] to what the backbone sees."""
        if not any(self.mean) and set(self.std) == {1}:
            return images
        mean, std = (
            torch.tensor(values, dtype=images.dtype, device="cpu").to(images.device, non_blocking=not images.is_cpu)
            for values in (self.mean, self.std)
        )
        return (images - mean.view(-1, 1, 1)) / std.view(-1, 1, 1)


def _open(source: Path | bytes) -> Image.Image:
    with _pillow_lock:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # Pillow's is below what phones make
        try:
            return Image.open(io.BytesIO(source) if isinstance(source, bytes) else source)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


@contextmanager
def _opened(source: Path | bytes, name: str) -> Iterator[Image.Image]:
    try:
        with _open(source) as image:
            if image.width * image.height <= MAX_PIXELS:
                yield image
                return
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        cause = "it is in no known format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise bl.BilevelError(
            f"{name} cannot be read as an image: {cause}. Save it again as PNG or JPEG, or remove it."
        ) from None
    raise bl.BilevelError(f"{name} has more than {MAX_PIXELS:,} pixels. Shrink it, or remove it.")


def unit_range(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels.astype(np.float32)).div_(255)
