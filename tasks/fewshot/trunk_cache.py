"""A cache of the outputs of a pretrained model's frozen trunk, in a file that all ranks of a node memory-map."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.distributed.tensor import DTensor

import bilevel_lightning as bl

from ..io.cache import cached, digest
from ..io.threads import in_threads
from ..pretrained.backbone import TRUNK, Pretrained
from ..pretrained.batches import inference_context, to_model
from .sampler import FixedInputSampler

_VERSION = 2
_MAX_GPU_FRACTION = 0.25  # a cache may take this much of a GPU's memory
_UPLOAD_CHUNK_BYTES = 2**28  # so that the host never holds a second copy of the file


@dataclass
class TrunkCache:
    """A callable that returns the trunk's cached outputs for some rows, as inputs of the backbone.

    The file has one entry for each image or pooled text. Otherwise a text has one entry for each of its tokens.

    Attributes:
        spans: The first entry and the number of entries of each row of the store.
        shape: The shape of the array in the file.
        by_token: Whether the entries are tokens.
        dtype: The dtype of the entries, which is that of the forward passes.
        backbone_key: Identifies the backbone as it was when the cache was opened.
    """

    path: Path
    sampler: FixedInputSampler
    spans: dict[int, tuple[int, int]]
    shape: tuple[int, ...]
    by_token: bool
    dtype: torch.dtype
    backbone_key: str
    _on_device: Tensor | None = field(default=None, repr=False)

    @cached_property
    def _entries(self) -> np.ndarray:
        """The memory-mapped file, as integers because NumPy has no bfloat16."""
        return np.asarray(np.memmap(self.path, f"i{self.dtype.itemsize}", "r", shape=self.shape))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_entries"} | {"_on_device": None}

    def __call__(self, rows: np.ndarray) -> dict[str, Tensor]:
        spans = (self.spans[row] for row in rows.tolist())
        entries = np.concatenate([self._entries[start : start + count] for start, count in spans])
        hidden = torch.from_numpy(entries).view(self.dtype)
        if not self.by_token:
            return {TRUNK: hidden}
        tokens = self.sampler.read_inputs(rows)
        padded = hidden.new_zeros(*tokens["attention_mask"].shape, *hidden.shape[1:])
        padded[tokens["attention_mask"].bool()] = hidden
        return tokens | {TRUNK: padded}

    def fits_on(self, device: torch.device) -> bool:
        """Returns whether to keep a copy on this device. Tokens stay on the host, where they are padded."""
        if device.type == "cpu" or self.by_token:
            return False
        backend = torch.get_device_module(device)
        memory = backend.get_device_properties(device).total_memory if hasattr(backend, "get_device_properties") else 0
        return self._entries.nbytes <= _MAX_GPU_FRACTION * memory

    def gathered(self, indices: Tensor) -> Tensor:
        """Returns the entries at `indices`, on the device of `indices`. The first call uploads the whole file to it."""
        if indices.is_cpu:
            return torch.from_numpy(self._entries[indices.numpy()]).view(self.dtype)
        if self._on_device is None or self._on_device.device != indices.device:
            self._on_device = torch.empty(self.shape, dtype=self.dtype, device=indices.device)
            count = max(_UPLOAD_CHUNK_BYTES // self._entries[0].nbytes, 1)
            for start in range(0, len(self._entries), count):
                chunk = torch.from_numpy(self._entries[start : start + count].copy())
                self._on_device[start : start + count] = chunk.view(self.dtype)
        return self._on_device[indices]


@dataclass
class DeviceCacheSampler(bl.StagedSampler):
    """A sampler of training episodes whose cache is held on the device, so that only indices are transferred."""

    sampler: FixedInputSampler
    cache: TrunkCache

    def raw(self, rng: np.random.Generator) -> bl.Episode:
        support, targets, query, query_targets = self.sampler.indices(rng)
        support, query = (
            torch.tensor([self.cache.spans[row][0] for row in rows.tolist()], device="cpu") for rows in (support, query)
        )
        return bl.Episode(support, targets, query, query_targets)

    def finish(self, inputs: Tensor, uniform: Tensor) -> dict[str, Tensor]:
        return {TRUNK: self.cache.gathered(inputs)}


def open_trunk_cache(
    sampler: FixedInputSampler,
    backbone: Pretrained,
    folder: Path,
    data_checksum: str,
    max_bytes: float,
    device: torch.device,
    autocast: torch.dtype | None,
) -> TrunkCache | None:
    """Returns the cache of the trunk's outputs for the sampler's rows, and first builds it if it is not in `folder`.

    It returns `None` if the trunk is not fixed, or if its outputs would take more than `max_bytes`. The trunk runs on
    `device`, and autocasts to `autocast`.
    """
    if not backbone.has_fixed_trunk() or not max_bytes:
        return None
    rows = sampler.episode_sampler.rows()
    dtype, sample = autocast or torch.float32, rows[:: max(len(rows) // 16, 1)][:16]
    entries, _, by_token = _trunk_entries(backbone, sampler.read_inputs(sample), None)
    if (size := entries.numel() * dtype.itemsize * len(rows) / len(sample)) > max_bytes:
        rank_zero_info(
            f"The frozen blocks' outputs would take {size / 1e9:.1f} GB, so they are computed at each use. A larger "
            "`data.trunk_gigabytes` or a smaller `size` of the backbone is quicker."
        )
        return None

    def write(file: BinaryIO) -> dict[str, Any]:
        counts, original_device = [], next(backbone.parameters()).device
        batches = [batch.numpy() for batch in sampler.batches(torch.from_numpy(rows))]
        try:
            backbone.to(device)
            with bl.progress_bar(f"Running the frozen blocks on {len(rows):,} {backbone.kind}", len(rows)) as progress:
                for inputs in (
                    map(sampler.read_inputs, batches)
                    if device.type == "cpu"
                    else in_threads(sampler.read_inputs, batches, 1)
                ):
                    outputs, lengths, _ = _trunk_entries(backbone, inputs, autocast)
                    file.write(outputs.view(torch.uint8).numpy().data)
                    counts += lengths
                    progress.update(len(lengths))
        finally:
            backbone.to(original_device)
        return {"rows": np.concatenate(batches).tolist(), "counts": counts}

    backbone_key = _key_of(backbone)
    path = folder / f"{digest([data_checksum, rows.tolist(), backbone_key, str(autocast)])}.trunk"
    index = cached(path, _VERSION, [], write)
    starts = np.cumsum([0, *index["counts"]]).tolist()
    spans = dict(zip(index["rows"], zip(starts, index["counts"], strict=False), strict=True))
    return TrunkCache(path, sampler, spans, (starts[-1], *entries.shape[1:]), by_token, dtype, backbone_key)


def _key_of(backbone: Pretrained) -> str:
    return digest([bl.fingerprint(backbone), backbone.trunk_identity()])


def drop_stale(caches: dict[str, TrunkCache | None], backbone: Pretrained | None) -> None:
    """Removes the open caches whose backbone has changed since. A sharded one cannot be read, and keeps its caches."""
    if backbone is None or not any(caches.values()) or any(isinstance(w, DTensor) for w in backbone.parameters()):
        return
    backbone_key = _key_of(backbone)
    for name, cache in list(caches.items()):
        if cache is not None and cache.backbone_key != backbone_key:
            del caches[name]


def _trunk_entries(backbone: Pretrained, inputs: Any, autocast: torch.dtype | None) -> tuple[Tensor, list[int], bool]:
    """Returns the cache entries for these inputs, the number of entries of each input, and whether they are tokens."""
    with inference_context(backbone, autocast):
        hidden = backbone.trunk(to_model(inputs, backbone)).to(autocast or torch.float32).cpu()
    if isinstance(inputs, Tensor) or hidden.ndim == 2:
        return hidden.contiguous(), [1] * len(hidden), False
    mask = inputs["attention_mask"].bool()
    return hidden[mask], mask.sum(1).tolist(), True
