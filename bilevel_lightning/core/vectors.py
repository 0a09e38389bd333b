"""Linear algebra on flat vectors of variables, which may be very long or sharded across ranks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .devices import uploaded
from .precision import exact_matmuls
from .seeds import derive_seed

Shapes = Sequence[Sequence[int]]

Point = tuple[Tensor, ...]
"""The variables as flat vectors: (x, y) for a shared lower problem, and (x,) for an episodic one."""

Reduce = Callable[[Sequence[Tensor]], Sequence[Tensor]]
"""Sums each tensor over all ranks, in one all-reduce. It may overwrite the tensors."""

LONG = 2**18
"""Above this many coordinates, a pass over a vector costs more than a host-device sync."""

_DEVICE_CHUNK = 2**26
_LONGEST_STRIDE = 2**31 - 1  # cuBLAS takes sizes and strides as 32-bit integers.

# These are the odd constants of the SplitMix64 generator, as signed 64-bit numbers.
_MIXERS = tuple(number - 2**64 for number in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """Returns a new vector that holds every element of `tensors`."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, shapes: Shapes) -> list[Tensor]:
    """Returns views of `vector` with the given shapes."""
    views = vector.split_with_sizes([math.prod(shape) for shape in shapes])
    return [view if len(shape) == 1 else view.view(tuple(shape)) for view, shape in zip(views, shapes, strict=True)]


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Returns the quotient by a non-negative denominator, with 0/0 taken as 0."""
    return numerator / denominator.clamp_min(torch.finfo(denominator.dtype).tiny)


def _chunk_size(like: Tensor) -> int:
    """Returns how many coordinates one operation takes at a time.

    A CPU adds up a vector in a few running sums, which in float32 are off by several percent after 10⁸ terms.
    """
    return LONG if like.is_cpu else _DEVICE_CHUNK


def _chunks(*vectors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    size = _chunk_size(vectors[0])
    if vectors[0].shape[-1] <= size:
        return iter([vectors])
    return zip(*(vector.split(size, -1) for vector in vectors), strict=True)


def _with_small_strides(rows: Tensor) -> Tensor:
    """Returns a chunk of very long rows as a matrix that cuBLAS accepts, copying it if its strides are too large."""
    stride_overflows = not rows.is_cpu and max(rows.stride()) > _LONGEST_STRIDE
    return rows.clone(memory_format=torch.contiguous_format) if stride_overflows else rows


def _summed(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)


def _combined_norm(norms: list[Tensor]) -> Tensor:
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms), dim=0)


def inner(rows: Tensor, others: Tensor) -> Tensor:
    """Returns the inner products of rows (..., a, p) with rows (..., b, p), over this rank's coordinates."""
    with exact_matmuls():
        return _summed(
            [_with_small_strides(left) @ _with_small_strides(right).mT for left, right in _chunks(rows, others)]
        )


def dot(vector: Tensor, other: Tensor) -> Tensor:
    """Returns the inner product of two flat vectors, over this rank's coordinates."""
    return _summed([left @ right for left, right in _chunks(vector, other)])


def combination(weights: Tensor, rows: Tensor) -> Tensor:
    """Returns the linear combination weights (..., b) · rows (..., b, p), for any length p."""
    with exact_matmuls():
        if rows.is_cpu or rows.shape[-1] <= _chunk_size(rows):
            return weights @ rows
        combined = rows.new_empty(*weights.shape[:-1], rows.shape[-1])
        for chunk, block in _chunks(combined, rows):
            chunk.copy_(weights @ _with_small_strides(block))
    return combined


def subtract_combination(vector: Tensor, weights: Tensor, rows: Tensor) -> None:
    """Subtracts weights (..., 1, b) · rows (..., b, p) from vector (..., p) in place, one chunk at a time."""
    for chunk, block in _chunks(vector, rows):
        chunk -= combination(weights, _with_small_strides(block)).squeeze(-2)


@dataclass(frozen=True)
class Space:
    """The vector space of a flat variable, whose inner products and norms cover the shards of all ranks.

    Leading dimensions of the vectors index independent problems.

    Attributes:
        size: The number of coordinates in all shards together.
        spans: The ranges of coordinates in the local shard, in order. `None` means that the variable is not sharded.
        total: Sums a tensor over the ranks across which the variable is sharded.
        copies: The number of such groups of ranks, each of which holds a full replica.
    """

    size: int
    spans: Sequence[tuple[int, int]] | None = None
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor
    copies: int = 1

    @property
    def sharded(self) -> bool:
        return self.spans is not None

    def take(self, whole: Tensor) -> Tensor:
        """Returns the local shard of full vectors."""
        return whole if self.spans is None else torch.cat([whole[..., start:stop] for start, stop in self.spans], -1)

    def inner(self, rows: Tensor, others: Tensor) -> Tensor:
        return self.total(inner(rows, others))

    def dot(self, vector: Tensor, other: Tensor) -> Tensor:
        return self.inner(vector.unsqueeze(-2), other.unsqueeze(-2))[..., 0, 0]

    def norm(self, vectors: Tensor) -> Tensor:
        """Returns the Euclidean norms along the last dimension, which is kept."""
        return self._global_norm(
            [torch.linalg.vector_norm(chunk, dim=-1, keepdim=True) for (chunk,) in _chunks(vectors)]
        )

    def distance(self, vector: Tensor, other: Tensor) -> Tensor:
        return self._global_norm([torch.linalg.vector_norm(left - right) for left, right in _chunks(vector, other)])

    def _global_norm(self, norms: list[Tensor]) -> Tensor:
        return self.total(_combined_norm(norms).square()).sqrt() if self.sharded else _combined_norm(norms)

    def random(self, like: Tensor, generator: torch.Generator, number: int) -> Tensor:
        """Returns the local shard of a random vector whose values depend neither on the device nor on the sharding.

        A short vector is Gaussian, and is drawn whole from `generator`. A long one is uniform, and is a hash of the
        generator's seed, the vector's `number` and the coordinate.
        """
        if self.size <= LONG:
            whole = torch.randn(self.size, generator=generator, dtype=like.dtype, device=generator.device)
            return uploaded(self.take(whole), like.device)
        vector, seed, filled = like.new_empty(like.shape[-1]), derive_seed(generator.initial_seed(), number), 0
        for start, stop in self.spans or [(0, self.size)]:
            for first in range(start, stop, _chunk_size(like)):
                bits = torch.arange(first, min(first + _chunk_size(like), stop), device=like.device)
                bits.mul_(_MIXERS[0]).add_(seed)
                bits.bitwise_xor_(bits >> 30).mul_(_MIXERS[1])
                bits.bitwise_xor_(bits >> 27).mul_(_MIXERS[2])
                vector[filled : filled + len(bits)] = bits >> 40  # This leaves 24 bits, which float32 holds exactly.
                filled += len(bits)
        return vector.add_(0.5)
