"""A data set that needs no download: letters of many scripts, rendered in the fonts that matplotlib ships."""

import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.ft2font import FT2Font
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ..io.cache import Classes
from ..io.images import ImageFormat, unit_range
from .distortion import Distortion
from .episodes import ImageEpisodes

_MIN_FONTS = 4
_DRAWINGS = 20
_SIDE = 28
_LOOK_ALIKE_COSINE = 0.97  # between the blurred renderings of two letters in one font
_HELD_OUT = {"test": 0.2, "val": 0.1}

Renderings = Mapping[str, Mapping[int, np.ndarray]]
"""For each letter, its image in each font that has it."""


def _fonts() -> list[Path]:
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    return sorted([*folder.glob("DejaVu*.ttf"), *folder.glob("STIXGeneral*.ttf")])


def _render(font: ImageFont.FreeTypeFont, letter: str) -> np.ndarray | None:
    canvas = Image.new("L", (96, 96))
    ImageDraw.Draw(canvas).text((28, 60), letter, 255, font, anchor="ls")
    if (box := canvas.getbbox()) is None:
        return None
    ink = ImageOps.pad(canvas.crop(box), (_SIDE - 6, _SIDE - 6), Image.Resampling.BILINEAR)
    return np.asarray(ImageOps.expand(ink, 3))


def render_letters() -> Renderings:
    """Renders the letters that enough fonts have, except those that are only a styled form of another letter."""
    font_files = _fonts()
    codes = [set(FT2Font(str(path)).get_charmap()) for path in font_files]
    fonts = [ImageFont.truetype(path, 32, layout_engine=ImageFont.Layout.BASIC) for path in font_files]
    letters = {}
    for code in sorted(set().union(*codes)):
        letter, supporting = chr(code), [font_id for font_id, charmap in enumerate(codes) if code in charmap]
        is_unstyled = unicodedata.normalize("NFKC", letter) == letter
        if is_unstyled and unicodedata.category(letter) in ("Lu", "Ll", "Lo") and len(supporting) >= _MIN_FONTS:
            renderings = {
                font_id: rendering
                for font_id in supporting
                if (rendering := _render(fonts[font_id], letter)) is not None
            }
            if len(renderings) >= _MIN_FONTS:
                letters[letter] = renderings
    return letters


def look_alikes(letters: Renderings) -> list[tuple[str, str]]:
    """Returns the pairs of letters that some font draws almost identically, such as Latin A and Greek Α."""
    pairs = set()
    for font_id in {font_id for renderings in letters.values() for font_id in renderings}:
        present = [letter for letter, renderings in letters.items() if font_id in renderings]
        images = unit_range(np.stack([letters[letter][font_id] for letter in present])).double()
        vectors = F.normalize(F.avg_pool2d(images, 2, 1).flatten(1), dim=1)
        pairs |= {
            (present[i], present[j]) for i, j in (vectors @ vectors.T > _LOOK_ALIKE_COSINE).triu(1).nonzero().tolist()
        }
    return sorted(pairs)


def split_letters(letters: Renderings) -> dict[str, str]:
    """Returns each letter's part. Look-alikes, and letters that differ only in accents or case, stay together."""
    parents: dict[str, str] = {}

    def family(letter: str) -> str:
        while letter in parents:
            letter = parents[letter]
        return letter

    alike = look_alikes(letters)
    for pair in alike + [(letter, unicodedata.normalize("NFD", letter)[0].lower()) for letter in letters]:
        first, second = sorted(map(family, pair))
        if first != second:
            parents[second] = first
    families: dict[str, list[str]] = {}
    duplicates = {second for _, second in alike}  # an episode could not tell these from their look-alikes
    for letter in letters:
        if letter not in duplicates:
            families.setdefault(family(letter), []).append(letter)
    total = sum(map(len, families.values()))
    capacity = {part: round(fraction * total) for part, fraction in _HELD_OUT.items()} | {"train": total}
    parts: dict[str, str] = {}
    for key in np.random.default_rng(0).permutation(sorted(families)):
        members = families[key]
        # A large family would be most of a held-out part.
        part = next(part for part in capacity if part == "train" or len(members) <= min(capacity[part], 10))
        capacity[part] -= len(members)
        parts |= dict.fromkeys(members, part)
    return parts


class Glyphs(ImageEpisodes):
    """Episodes of rendered letters. Choose it to try things out, since it needs no download.

    Each class is a letter. Its 20 images cycle through the fonts that have it, and are randomly distorted.

    Examples:
        >>> tasks.Glyphs(ways=5, shots=1).image.size
        28
    """

    def __init__(
        self,
        image: ImageFormat = ImageFormat(size=_SIDE, channels=1, invert=True),  # noqa: B008 (frozen)
        **kwargs: Any,
    ) -> None:
        super().__init__(image=image, **kwargs)

    def _locate(self) -> tuple[str, Iterable[Path]]:
        return matplotlib.get_data_path(), _fonts()

    def _decode(self) -> Classes:
        letters = render_letters()
        distort, generator = (
            Distortion(degrees=15, stretch=0.15, shift=0.07),
            torch.Generator().manual_seed(0),
        )
        for letter, part in sorted(split_letters(letters).items()):
            faces = np.stack(list(letters[letter].values()))
            ink = distort(unit_range(np.resize(faces, (_DRAWINGS, 1, _SIDE, _SIDE))), generator)
            images = (255 - 255 * ink[:, 0]).round().to(torch.uint8).numpy()
            yield f"{part}/U+{ord(letter):04X}", [self.image.convert(Image.fromarray(image)) for image in images]
