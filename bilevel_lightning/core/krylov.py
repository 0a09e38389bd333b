"""A randomized block Krylov basis of a symmetric operator.

Vectors are rows. Leading dimensions index independent problems, such as episodes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .vectors import LONG, Space, subtract_combination


class Krylov(NamedTuple):
    """An orthonormal basis Q of k vectors of length p, and the operator H projected onto it.

    Attributes:
        basis: Qᵀ, of shape (..., k, p).
        matrix: QᵀHQ, of shape (..., k, k).
        outside: The Gram matrix of the residuals (I − QQᵀ)·H·q of the last block's rows q. Earlier rows have none.
    """

    basis: Tensor
    matrix: Tensor
    outside: Tensor


def block_krylov(
    operator: Callable[[Tensor, Sequence[Tensor]], object],
    start: Tensor,
    rank: int,
    probes: int,
    generator: torch.Generator,
    space: Space,
    guess: Tensor | None = None,
) -> Krylov:
    """Returns an orthonormal basis of the Krylov space that `start` and some random probe vectors generate.

    The basis grows from `start` because an inverse weighs the smallest eigenvalues most, whereas a randomized range
    finder keeps the largest. The probes find the ends of the spectrum whatever `start` is. A vector that adds no
    direction (a zero start, an exhausted space) is replaced by a random one. For short vectors that choice is made on
    the device, so the loop needs no host-device sync.

    Each image H·q is written directly into the basis row that it will become. So besides `start` this holds `rank` +
    `probes` vectors.

    Args:
        operator: Writes the images of rows (..., b, p) into b vectors (..., p). It gets `rank` rows in all.
        start: The first vector, of shape (..., p). Its memory is reused for the last image, and it is then restored up
            to rounding.
        rank: The number of basis vectors, at most p.
        probes: The number of random vectors in the first block. All problems share them.
        generator: The source of the random vectors.
        space: The space of the vectors, which may be sharded.
        guess: An estimate of H⁻¹·start, for a warm start. It replaces `start` in the basis, and its residual replaces
            its image. That costs one more vector, and `outside` then leaves out the guess's own image.
    """
    block_size = min(1 + probes, rank)
    basis, matrix = (
        start.new_empty(*start.shape[:-1], rank, start.shape[-1]),
        start.new_zeros(*start.shape[:-1], rank, rank),
    )
    rows = list(basis.unbind(-2))
    rows[0].copy_(start if guess is None else guess)
    start_norm = space.norm(rows[0])
    tolerance = torch.finfo(start.dtype).eps ** (2 / 3)
    for first in range(0, rank, block_size):
        last = min(first + block_size, rank)
        for row in range(first, last):
            vector, earlier = rows[row], basis[..., :row, :]
            if 0 < row < block_size:
                vector.copy_(space.random(vector, generator, row))
            else:
                norm_before = space.norm(vector) if row else start_norm
                _orthogonalise(vector, earlier, space)
                independent = space.norm(vector) > tolerance * norm_before
                if space.size <= LONG or not independent.all():
                    torch.where(independent, vector, space.random(vector, generator, row), out=vector)
            _orthogonalise(vector, earlier, space)
            vector /= space.norm(vector)
        reused_row = rank - 1 if guess is None else None
        rows += [start if row == reused_row else torch.empty_like(start) for row in range(len(rows) - block_size, last)]
        images = rows[first + block_size : last + block_size]
        operator(basis[..., first:last, :], images)
        for row, image in enumerate(images, first):
            matrix[..., row : row + 1, :last] = space.inner(image.unsqueeze(-2), basis[..., :last, :])
        if guess is not None and first == 0:  # This is the residual times qᵀHq, which may be 0.
            images[0].mul_(-space.dot(start, rows[0]).unsqueeze(-1)).addcmul_(start, matrix[..., 0, :1])
    for vector in rows[rank:]:
        _orthogonalise(vector, basis, space)
    outside = torch.stack([space.dot(left, right) for left in rows[rank:] for right in rows[rank:]], -1)
    if guess is None:
        torch.mul(rows[0], start_norm, out=start)
    return Krylov(basis, matrix.tril() + matrix.tril(-1).mT, outside.unflatten(-1, (block_size, block_size)))


def _orthogonalise(vector: Tensor, basis: Tensor, space: Space) -> None:
    if basis.shape[-2]:
        subtract_combination(vector, space.inner(vector.unsqueeze(-2), basis), basis)
