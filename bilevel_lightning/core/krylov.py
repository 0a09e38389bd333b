"""A randomized block Krylov basis of a symmetric operator.

Vectors are rows. Leading dimensions are independent problems, such as episodes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .vectors import norm


def block_krylov(
    operator: Callable[[Tensor], Tensor], start: Tensor, rank: int, probes: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Orthonormal rows Q that span start, the probes and their images, and the rows' own images.

    The basis grows from `start` because an inverse weighs the smallest eigenvalues most, and a
    range finder keeps the largest. The Gaussian probes find the ends of the spectrum whatever `start`
    is. A vector that adds no direction (a zero start, an exhausted space) gives way to a random one.
    That choice is made on the device, so the loop never waits for the host.

    Args:
        operator: Maps rows (..., b, p) to their images. It gets `rank` rows in all.
        start: Shape (..., p).
        rank: The number of rows of Q, at most p.
        probes: The number of random vectors in the first block. All problems share them.
        generator: On the device of `start`.
    """
    *problems, size = start.shape
    basis = start.new_empty(*problems, rank, size)
    images = torch.empty_like(basis)
    tolerance = torch.finfo(start.dtype).eps ** (2 / 3)
    width = 1 + probes
    for first in range(0, rank, width):
        last = min(first + width, rank)
        for row in range(first, last):
            known = basis[..., :row, :]
            vector = torch.randn(size, generator=generator, dtype=start.dtype, device=start.device)
            if row == 0 or row >= width:
                candidate = start if row == 0 else images[..., row - width, :]
                rest = _orthogonalise(candidate, known)
                vector = torch.where(norm(rest) > tolerance * norm(candidate), rest, vector)
            vector = _orthogonalise(vector, known)
            basis[..., row, :] = vector / norm(vector)
        images[..., first:last, :] = operator(basis[..., first:last, :])
    return basis, images


def _orthogonalise(vector: Tensor, basis: Tensor) -> Tensor:
    if basis.shape[-2] == 0:
        return vector
    return vector - (vector.unsqueeze(-2) @ basis.mT @ basis).squeeze(-2)
