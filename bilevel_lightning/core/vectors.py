"""Lists of tensors as flat vectors, and back."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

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
