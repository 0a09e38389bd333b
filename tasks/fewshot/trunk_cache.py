"""The outputs of a pretrained model's frozen trunk, computed once, in a file that all workers of a node map."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from ..caches import cached, digest
from ..pretrained.backbone import TRUNK, Pretrained
from ..pretrained.batches import placed
from ..progress import Progress
from .sampler import RowSampler

_VERSION = 1


@dataclass
class TrunkCache:
    """A text has one entry in the file for each of its tokens, and an image has one in all.

    Attributes:
        spans: For each row of the store, its first entry and their number.
        shape: Of the file.
    """

    path: Path
    sampler: RowSampler
    spans: dict[int, tuple[int, int]]
    shape: tuple[int, ...]
    by_token: bool

    @cached_property
    def _entries(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, np.float32, "r", shape=self.shape))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_entries"}

    def __call__(self, rows: np.ndarray) -> dict[str, Tensor]:
        spans = (self.spans[row] for row in rows.tolist())
        entries = torch.from_numpy(np.concatenate([self._entries[start : start + count] for start, count in spans]))
        if not self.by_token:
            return {TRUNK: entries}
        tokens = self.sampler.plain(rows)
        padded = entries.new_zeros(*tokens["attention_mask"].shape, *entries.shape[1:])
        padded[tokens["attention_mask"].bool()] = entries
        return tokens | {TRUNK: padded}


def with_cached_trunk(
    sampler: RowSampler, backbone: Pretrained, folder: Path, name: str, most_bytes: float, device: torch.device
) -> RowSampler:
    """`sampler` as it is where the trunk trains, or its outputs would take more than `most_bytes`."""
    if not backbone.has_fixed_trunk() or not most_bytes:
        return sampler
    rows = sampler.drawing.rows()
    sample = rows[:: max(len(rows) // 16, 1)][:16]
    entries, _, by_token = _entries(backbone, sampler.plain(sample))
    if (size := entries.nbytes * len(rows) / len(sample)) > most_bytes:
        rank_zero_info(
            f"The frozen blocks' outputs would take {size / 1e9:.1f} GB, so they are computed at each use. A larger "
            "`data.trunk_gigabytes` or a smaller `size` of the backbone is quicker."
        )
        return sampler

    def write(file: BinaryIO) -> dict[str, Any]:
        order, counts, home = [], [], next(backbone.parameters()).device
        batches = sampler.batches(torch.from_numpy(rows))
        try:
            backbone.to(device)
            with Progress(f"Running the frozen blocks on {len(rows):,} {backbone.kind}", len(rows)) as progress:
                for batch in batches:
                    found, lengths, _ = _entries(backbone, sampler.plain(batch.numpy()))
                    file.write(found.numpy().data)
                    order += batch.tolist()
                    counts += lengths
                    progress.advance(len(batch))
        finally:
            backbone.to(home)
        return {"rows": order, "counts": counts}

    path = folder / f"{digest([name, backbone.trunk_identity(), rows.tolist()])}.trunk"
    index = cached(path, _VERSION, [], write)
    starts = np.cumsum([0, *index["counts"]]).tolist()
    spans = dict(zip(index["rows"], zip(starts, index["counts"], strict=False), strict=True))
    return replace(sampler, cached=TrunkCache(path, sampler, spans, (starts[-1], *entries.shape[1:]), by_token))


def _entries(backbone: Pretrained, inputs: Any) -> tuple[Tensor, list[int], bool]:
    """Also how many each row has, and whether they are tokens."""
    hidden = backbone.trunk(placed(inputs, backbone)).float().cpu()
    if isinstance(inputs, Tensor) or hidden.ndim == 2:
        return hidden.contiguous(), [1] * len(hidden), False
    mask = inputs["attention_mask"].bool()
    return hidden[mask], mask.sum(1).tolist(), True
