"""Reads the unlabelled rows, learns from them, and recognises them among the queries."""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from PIL import Image
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.transduction import ClassMeans, Transduction
from ..io.images import summarised
from ..io.listing import Listing, is_image
from ..io.records.labelled import text_files
from ..io.records.lines import name_and_suffix
from ..io.records.tables import SUFFIXES
from .examples import Layout
from .head import MAX_SCORES
from .queries import Queries, Query, is_empty, log_messages

Model = Callable[[list[Any]], tuple[Tensor, Tensor]]
"""Returns the features of some texts or images, and the logits that the examples alone give them, on the CPU."""

_CHUNK_SIZES = {"texts": 4096, "images": 256}


class UnlabelledRows:
    """Texts or images without labels. Creating it reads them through, so that errors are found before any work.

    Only each row's text or image is read. Empty rows and repeated ones are left out.

    Attributes:
        digests: The digest of each distinct row, in ascending order. That order is random, and owes nothing to the
            file's own, which may follow the classes.
    """

    def __init__(self, source: Query, kind: str, layout: Layout) -> None:
        try:
            if isinstance(source, str | os.PathLike):
                _require_kind(Path(source).expanduser(), kind)
            self.kind, self._rows = kind, Queries(source, kind, layout)
            self.digests, self._positions = np.unique(_digests(self._items(), kind), return_index=True)
        except bl.BilevelError as error:
            raise bl.BilevelError(f"The unlabelled rows must be {kind}, as the examples are. {error}") from None
        if not len(self.digests):
            raise bl.BilevelError(f"The unlabelled rows are empty. Give some {kind}, or leave `--unlabelled` out.")

    def _items(self) -> Iterable[Any]:
        return itertools.filterfalse(is_empty, self._rows.items())

    def outputs(self, model: Model, limit: int) -> tuple[Tensor, Tensor]:
        """Returns the model's outputs for the rows of the first `limit` digests, in that order."""
        positions, kind = self._positions[:limit], self.kind
        wanted, parts = set(positions.tolist()), []
        items = (item for position, item in enumerate(self._items()) if position in wanted)
        title = f"Reading {len(wanted):,} unlabelled {kind}"
        with summarised(self._rows.listing.warnings), bl.progress_bar(title, len(wanted)) as progress:
            while chunk := [*itertools.islice(items, _CHUNK_SIZES[kind])]:
                parts.append(model(chunk))
                progress.update(len(chunk))
        log_messages(self._rows.listing, self._rows.messages)
        order = torch.from_numpy(positions.argsort().argsort())
        features, logits = (torch.cat(chunks)[order] for chunks in zip(*parts, strict=True))
        return features, logits


def read_unlabelled(source: Query | UnlabelledRows | None, kind: str, layout: Layout) -> UnlabelledRows | None:
    """Opens the unlabelled rows, if there are any and they are not yet open."""
    return source if source is None or isinstance(source, UnlabelledRows) else UnlabelledRows(source, kind, layout)


@dataclass(frozen=True)
class Refinement:
    """What unlabelled rows have added to a model.

    Attributes:
        digests: Those of the `UnlabelledRows`.
        outputs: The model's outputs for the rows of the first digests, so that a query among them is not embedded
            again. They are not saved.
    """

    transduction: Transduction
    kind: str
    digests: np.ndarray
    outputs: tuple[Tensor, Tensor] | None = None

    @classmethod
    def learn(cls, rows: UnlabelledRows, model: Model, means: ClassMeans) -> "Refinement":
        """Learns from all rows, or from a random sample if they would have too many scores to hold."""
        features, logits = rows.outputs(model, MAX_SCORES // len(means.counts))
        rank_zero_info(f"The head learns from {len(features):,} of {len(rows.digests):,} distinct unlabelled rows.")
        return cls(Transduction.fit(means, features, logits)[0], rows.kind, rows.digests, (features, logits))

    def __call__(self, items: list[Any], model: Model) -> tuple[Tensor, Tensor]:
        """Returns the items' features and refined logits. The rows' shares of the classes count only for those rows."""
        positions, are_rows = map(torch.from_numpy, self._find(items))
        if self.outputs is not None and are_rows.all() and positions.max() < len(self.outputs[0]):
            features, logits = (output[positions] for output in self.outputs)
        else:
            features, logits = model(items)
        return features, self.transduction(features, logits, are_rows)

    def has_seen(self, queries: Queries) -> bool:
        """Returns whether any query was among the unlabelled rows, so that the others' scores depend on it."""
        if count := int(self._find(itertools.filterfalse(is_empty, queries.items()))[1].sum()):
            rank_zero_info(f"{count:,} of the {queries.count:,} queries are among the unlabelled rows.")
        return count > 0

    def _find(self, items: Iterable[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Returns each item's position in `digests`, and whether it is there."""
        positions = self.digests.searchsorted(digests := _digests(items, self.kind)).clip(max=len(self.digests) - 1)
        return positions, self.digests[positions] == digests


def _require_kind(path: Path, kind: str) -> None:
    """Raises for a folder or a file of the other kind that `Queries` would open."""
    if path.is_dir():
        if kind == "texts" and len(Listing().images(path)) > len(text_files(path, Listing())):
            raise bl.BilevelError(f"{path} is a folder of images. Give a table with a column `text`.")
    elif kind == "images" and not is_image(path.name) and name_and_suffix(path)[1] not in SUFFIXES:
        raise bl.BilevelError(f"{path} is no folder, image or table. Give a folder of images.")


def _digests(items: Iterable[Any], kind: str) -> np.ndarray:
    hashes = (hashlib.blake2b(_content(item, kind), digest_size=8).digest() for item in items)
    return np.frombuffer(b"".join(hashes), "<i8")


def _content(item: Any, kind: str) -> bytes:
    if kind == "texts":
        return item.strip().encode(errors="backslashreplace")
    try:
        if isinstance(item, Image.Image):
            return repr((item.size, item.mode, item.getpalette())).encode() + item.tobytes()
        return Path(item).read_bytes()
    except (OSError, TypeError, ValueError):
        raise bl.BilevelError(f"{str(item)[:100]!r} cannot be read as an image. Correct it, or leave it out.") from None
