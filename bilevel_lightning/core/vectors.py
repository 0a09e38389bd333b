"""Lists of tensors as flat vectors, and back.

Inner products and random vectors, for vectors that may be very long, or spread over workers.
"""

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
"""Flat variables: (x, y) with a shared lower network, and (x,) with episodes."""

Reduce = Callable[[Sequence[Tensor]], Sequence[Tensor]]
"""Sums each tensor over all workers, together. It may overwrite them."""


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """A new vector that holds every element of `tensors`."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, shapes: Shapes) -> list[Tensor]:
    """Views of `vector` with the given shapes."""
    pieces = vector.split_with_sizes([math.prod(shape) for shape in shapes])
    return [piece if len(shape) == 1 else piece.view(tuple(shape)) for piece, shape in zip(pieces, shapes, strict=True)]


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient of non-negative numbers in which 0/0 is 0."""
    return numerator / denominator.clamp_min(torch.finfo(denominator.dtype).tiny)


LONG = 2**18
"""Above this many coordinates, a pass over a vector costs more than a wait for the device."""

_DEVICE_CHUNK = 2**26
_LONGEST_STRIDE = 2**31 - 1  # cuBLAS takes sizes and strides as 32-bit numbers

# Odd constants of the SplitMix64 generator, as signed 64-bit numbers.
_MIXERS = tuple(number - 2**64 for number in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def _chunk(like: Tensor) -> int:
    """A CPU adds up a vector in a few running sums, which in float32 lose whole percents over 10⁸ terms."""
    return LONG if like.is_cpu else _DEVICE_CHUNK


def _chunks(*vectors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    size = _chunk(vectors[0])
    if vectors[0].shape[-1] <= size:
        return iter([vectors])
    return zip(*(vector.split(size, -1) for vector in vectors), strict=True)


def _compact(rows: Tensor) -> Tensor:
    """A chunk of very long rows, as a matrix that cuBLAS takes."""
    too_far_apart = not rows.is_cpu and max(rows.stride()) > _LONGEST_STRIDE
    return rows.clone(memory_format=torch.contiguous_format) if too_far_apart else rows


def _summed(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)


def _length(lengths: list[Tensor]) -> Tensor:
    return lengths[0] if len(lengths) == 1 else torch.linalg.vector_norm(torch.stack(lengths), dim=0)


def inner(rows: Tensor, others: Tensor) -> Tensor:
    """The products of rows (..., a, p) with rows (..., b, p), over the coordinates that this worker holds."""
    with exact_matmuls():
        return _summed([_compact(left) @ _compact(right).mT for left, right in _chunks(rows, others)])


def dot(vector: Tensor, other: Tensor) -> Tensor:
    """Of two flat vectors, over the coordinates that this worker holds."""
    return _summed([left @ right for left, right in _chunks(vector, other)])


def combination(weights: Tensor, rows: Tensor) -> Tensor:
    """weights (..., b) · rows (..., b, p), for any p."""
    with exact_matmuls():
        if rows.is_cpu or rows.shape[-1] <= _chunk(rows):
            return weights @ rows
        combined = rows.new_empty(*weights.shape[:-1], rows.shape[-1])
        for part, block in _chunks(combined, rows):
            part.copy_(weights @ _compact(block))
    return combined


def subtract_combination(vector: Tensor, weights: Tensor, rows: Tensor) -> None:
    """vector (..., p) −= weights (..., 1, b) · rows (..., b, p), with no temporary of that length."""
    for part, block in _chunks(vector, rows):
        part -= combination(weights, _compact(block)).squeeze(-2)


@dataclass(frozen=True)
class Space:
    """The coordinates of a flat variable that this worker holds. Leading dimensions are independent.

    Attributes:
        size: The coordinates of all workers together.
        spans: The ranges of them that are held here, in order. `None` is all.
        total: Sums a tensor over the workers that share the coordinates.
        copies: How many such groups of workers there are, each with all coordinates.
    """

    size: int
    spans: Sequence[tuple[int, int]] | None = None
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor
    copies: int = 1

    @property
    def sharded(self) -> bool:
        return self.spans is not None

    def take(self, whole: Tensor) -> Tensor:
        """This worker's coordinates of vectors that have them all."""
        return whole if self.spans is None else torch.cat([whole[..., start:stop] for start, stop in self.spans], -1)

    def inner(self, rows: Tensor, others: Tensor) -> Tensor:
        return self.total(inner(rows, others))

    def dot(self, vector: Tensor, other: Tensor) -> Tensor:
        return self.inner(vector.unsqueeze(-2), other.unsqueeze(-2))[..., 0, 0]

    def norm(self, vectors: Tensor) -> Tensor:
        """Along the last dimension, which is kept."""
        return self._joined([torch.linalg.vector_norm(part, dim=-1, keepdim=True) for (part,) in _chunks(vectors)])

    def distance(self, vector: Tensor, other: Tensor) -> Tensor:
        return self._joined([torch.linalg.vector_norm(left - right) for left, right in _chunks(vector, other)])

    def _joined(self, lengths: list[Tensor]) -> Tensor:
        return self.total(_length(lengths).square()).sqrt() if self.sharded else _length(lengths)

    def random(self, like: Tensor, generator: torch.Generator, number: int) -> Tensor:
        """The next vector of a stream in which no coordinate depends on the device or on the shards.

        A short vector is Gaussian, and is drawn whole. A long one is uniform, from a hash of the
        generator's seed, the vector's `number` and the coordinate.
        """
        if self.size <= LONG:
            whole = torch.randn(self.size, generator=generator, dtype=like.dtype, device=generator.device)
            return uploaded(self.take(whole), like.device)
        vector, seed, done = like.new_empty(like.shape[-1]), derive_seed(generator.initial_seed(), number), 0
        for start, stop in self.spans or [(0, self.size)]:
            for first in range(start, stop, _chunk(like)):
                bits = torch.arange(first, min(first + _chunk(like), stop), device=like.device)
                bits.mul_(_MIXERS[0]).add_(seed)
                bits.bitwise_xor_(bits >> 30).mul_(_MIXERS[1])
                bits.bitwise_xor_(bits >> 27).mul_(_MIXERS[2])
                vector[done : done + len(bits)] = bits >> 40  # 24 bits, which float32 holds exactly
                done += len(bits)
        return vector.add_(0.5)
