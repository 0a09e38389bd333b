"""The mixture that a user gives, as a mapping or as a `mixture.csv`."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import bilevel_lightning as bl

from ..io.records.tables import Column, Table

_MAX_BYTES = 2**24


def normalised_weights(given: Mapping[str, float] | str | None, names: Sequence[str]) -> list[float]:
    """Returns a weight for each name, normalised to sum to 1. A source that is not given gets 0."""
    if given is None:
        return [1 / len(names)] * len(names)
    weights = _read(Path(given).expanduser(), names) if isinstance(given, str) else given
    by_normal_form = {unicodedata.normalize("NFC", name): name for name in names}  # macOS decomposes accents.
    weights = {
        by_normal_form.get(unicodedata.normalize("NFC", str(name)), name): weight for name, weight in weights.items()
    }
    for name, weight in weights.items():
        if name not in names:
            raise bl.BilevelError(
                f"`model.weights` names {name!r}, which is no source. Choose from: {', '.join(names[:30])}."
            )
        if not 0 <= weight < math.inf:
            raise bl.BilevelError(f"`model.weights` gives {name!r} the weight {weight}. Give a number of 0 or more.")
    if not (total := sum(weights.values())):
        raise bl.BilevelError("`model.weights` gives no source a weight. Give at least one a number above 0.")
    return [weights.get(name, 0) / total for name in names]


def _read(path: Path, names: Sequence[str]) -> dict[str, float]:
    bl.read_text(path, limit=_MAX_BYTES)  # This refuses a file that is far too large.
    weights: dict[str, float] = {}
    for line, cells in Table(path, [Column(["source"]), Column(["weight"])], strict=False):
        name, number = map(str.strip, cells)
        name = name if name in names else name.removeprefix("'")
        try:
            if name in weights:
                raise ValueError
            weights[name] = float(number.removesuffix("%").replace(",", ".")) / (100 if number.endswith("%") else 1)
        except ValueError:
            raise bl.BilevelError(
                f"Line {line} of {path} is {cells}. Give each source one row, with its name and one number."
            ) from None
    return weights
