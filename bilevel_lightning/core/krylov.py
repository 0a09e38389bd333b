"""A randomized block Krylov basis of a symmetric operator.

Vectors are rows. Leading dimensions are independent problems, such as episodes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .vectors import LONG, Space, subtract_combination


class Krylov(NamedTuple):
    basis: Tensor  # Qᵀ, (..., k, p)
    matrix: Tensor  # QᵀHQ, (..., k, k)
    outside: Tensor  # the Gram matrix of (I − QQᵀ)·H·q for the last rows q. For the others that is 0.


def block_krylov(
    operator: Callable[[Tensor, Sequence[Tensor]], object],
    start: Tensor,
    rank: int,
    probes: int,
    generator: torch.Generator,
    space: Space,
    guess: Tensor | None = None,
) -> Krylov:
    """Orthonormal rows Q that span start, the probes and their images.

    The basis grows from `start` because an inverse weighs the smallest eigenvalues most, and a
    range finder keeps the largest. The random probes find the ends of the spectrum whatever `start`
    is. A vector that adds no direction (a zero start, an exhausted space) gives way to a random one.
    For short vectors that choice is made on the device, so the loop never waits for the host.

    No image is kept: each is written where the row that it becomes will stand. So beside `start`
    this holds `rank` + `probes` vectors.

    Args:
        operator: Writes the images of rows (..., b, p) into b vectors (..., p). It gets `rank` rows in all.
        start: Shape (..., p). It lends its memory to the last image, and is then put back, to rounding.
        rank: The number of rows of Q, at most p.
        probes: The number of random vectors in the first block. All problems share them.
        generator: Of the random vectors.
        space: Of the vectors.
        guess: Of H⁻¹·start. It takes the place of `start` in the basis, and its residual that of its image. That
            costs one more vector, and `outside` then leaves out the guess's own image.
    """
    width = min(1 + probes, rank)
    basis, matrix = (
        start.new_empty(*start.shape[:-1], rank, start.shape[-1]),
        start.new_zeros(*start.shape[:-1], rank, rank),
    )
    rows = list(basis.unbind(-2))
    rows[0].copy_(start if guess is None else guess)
    length = space.norm(rows[0])
    tolerance = torch.finfo(start.dtype).eps ** (2 / 3)
    for first in range(0, rank, width):
        last = min(first + width, rank)
        for row in range(first, last):
            vector, known = rows[row], basis[..., :row, :]
            if 0 < row < width:
                vector.copy_(space.random(vector, generator, row))
            else:
                before = space.norm(vector) if row else length
                _orthogonalise(vector, known, space)
                useful = space.norm(vector) > tolerance * before
                if space.size <= LONG or not useful.all():
                    torch.where(useful, vector, space.random(vector, generator, row), out=vector)
            _orthogonalise(vector, known, space)
            vector /= space.norm(vector)
        lent = rank - 1 if guess is None else None
        rows += [start if row == lent else torch.empty_like(start) for row in range(len(rows) - width, last)]
        images = rows[first + width : last + width]
        operator(basis[..., first:last, :], images)
        for row, image in enumerate(images, first):
            matrix[..., row : row + 1, :last] = space.inner(image.unsqueeze(-2), basis[..., :last, :])
        if guess is not None and first == 0:  # the residual times qᵀHq, which may be 0
            images[0].mul_(-space.dot(start, rows[0]).unsqueeze(-1)).addcmul_(start, matrix[..., 0, :1])
    for vector in rows[rank:]:
        _orthogonalise(vector, basis, space)
    outside = torch.stack([space.dot(left, right) for left in rows[rank:] for right in rows[rank:]], -1)
    if guess is None:
        torch.mul(rows[0], length, out=start)
    return Krylov(basis, matrix.tril() + matrix.tril(-1).mT, outside.unflatten(-1, (width, width)))


def _orthogonalise(vector: Tensor, basis: Tensor, space: Space) -> None:
    if basis.shape[-2]:
        subtract_combination(vector, space.inner(vector.unsqueeze(-2), basis), basis)
