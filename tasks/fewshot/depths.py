"""Images of more than 8 bits, whose files do not say which of their values are in use."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageOps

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
