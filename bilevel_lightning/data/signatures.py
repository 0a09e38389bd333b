"""A fingerprint of a sample of a data set's rows, which tolerates another machine's rounding."""

import zlib
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from ..core.trees import leaves
from ..runtime.randomness import seeded
from .sources import SeededSource, Source

Signature = list[list[float]]
"""For each tensor of the sampled rows: a tolerance, followed by the scaled sum and some random projections."""

_ROWS, _CHEAP_ROWS = 16, 256
_MAX_ELEMENTS = 2**20
TOLERANCE = 1e-2  # Image decoders differ by about a tenth of this.


@runtime_checkable
class _HasDataset(Protocol):
    """A source that wraps a data set, which a user's source may do too."""

    dataset: object


def signature_of(source: Source) -> Signature | None:
    """Returns the source's signature, or `None` if its samples are not determined by the seed."""
    cheap = isinstance(source, _HasDataset) and type(source.dataset) is TensorDataset
    with seeded(0):
        keys = source.draw(_CHEAP_ROWS if cheap else _ROWS, 0, 0)
    first, second = (_summary(SeededSource(source).load(keys, 0)) for _ in range(2))
    return first if agree(first, second) else None


def agree(first: Signature, second: Signature) -> bool:
    """Returns whether two signatures are equal within the tolerances of the first."""
    return len(first) == len(second) and all(
        np.allclose(one[1:], other[1:], rtol=1e-5, atol=one[0]) for one, other in zip(first, second, strict=True)
    )


def _summary(batch: object) -> Signature:
    """Returns a batch's signature. Only strings that are sentences count, since the same data may move."""
    parts = [torch.as_tensor(leaf, device="cpu") for leaf in leaves(batch) if _is_numeric(leaf)]
    texts = [leaf for leaf in leaves(batch) if isinstance(leaf, str) and " " in leaf and "/" not in leaf]
    parts.append(torch.tensor([zlib.crc32(text.encode(errors="replace")) % 997 for text in texts], device="cpu"))
    return [_projections(part) for part in parts if part.numel()]


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, Tensor):
        return leaf.layout == torch.strided and not leaf.is_nested and not leaf.is_complex()
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf" and all(stride >= 0 for stride in leaf.strides)


def _projections(part: Tensor) -> list[float]:
    values = part.detach().flatten()[:: 1 + part.numel() // _MAX_ELEMENTS].double().nan_to_num(0, 0, 0).numpy()
    centred = values - values.mean()
    directions = np.random.RandomState(0).standard_normal((4, len(values)))  # NumPy never changes this stream.
    return [
        TOLERANCE * float(np.linalg.norm(centred)),
        float(values.sum() / len(values) ** 0.5),
        *(directions @ centred).tolist(),
    ]
