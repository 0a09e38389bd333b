"""Converting the value of a table's cell to text, to a number or to an image."""

import datetime
import decimal
import io
import json
import re
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

import bilevel_lightning as bl

from ...extras import first_line

MAX_DIGITS = 15
"""The digits that a float holds, and so a spreadsheet."""

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")


def plain(value: Any) -> Any:
    """Returns the value in Python's own types, and `None` for each of pandas' marks of an empty cell."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value
    is_missing = value != value if isinstance(value, float) else type(value).__name__ in ("NAType", "NaTType")
    return None if is_missing else value


def as_text(value: Any) -> str:
    """Returns a cell as text. An empty one gives "", and a list or an object gives its JSON."""
    if isinstance(value := plain(value), str):
        return value.encode(errors="replace").decode()  # a lone surrogate cannot be encoded
    if isinstance(value, int | float | list | tuple | dict):
        return as_json(value).encode(errors="replace").decode()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def as_json(value: Any, indent: int | None = None) -> str:
    """Returns the value as JSON, in which a date and the like are text."""
    return json.dumps(value, ensure_ascii=False, indent=indent, default=_known_to_json)


def _known_to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return plain(value)
    return float(value) if isinstance(value, decimal.Decimal) else as_text(value)


def as_number(text: str) -> int | float | None:
    """Returns the number that a text spells. Codes such as 007, and those too long for a float, are not numbers."""
    if not _NUMBER.fullmatch(text):
        return None
    if "." in text:
        return float(text) if len(text) <= MAX_DIGITS or repr(float(text)) == text else None
    return int(text) if len(text.lstrip("-")) <= MAX_DIGITS else None


def as_image(value: Any, location: str) -> Image.Image | str:
    """Returns the image in a cell, which Hugging Face stores as its `bytes` or its `path`, or else the file's name."""
    if isinstance(value, dict):
        value = value.get("bytes") or value.get("path")
    if not isinstance(value, bytes):
        return value if isinstance(value, Image.Image) else as_text(value).strip().replace("\\", "/")
    try:
        return ImageOps.exif_transpose(Image.open(io.BytesIO(value)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise bl.BilevelError(f"{location} cannot be read as an image ({first_line(error)}). Remove it.") from None
