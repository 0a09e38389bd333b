"""A preconditioner that is diagonal in a Kronecker-factored eigenbasis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from .errors import Checks
from .mirrors import Mirror, MirrorState, Move
from .precision import exact_matmuls
from .trees import Tree, map_leaves
from .vectors import flatten, unflatten

_DAMPING = 1e-3  # It is relative to a factor's mean eigenvalue.


@dataclass(frozen=True)
class Kronecker(Mirror):
    """A mirror that adapts to how a weight matrix's gradients vary together, as the SOAP optimizer does.

    Choose it for a convolutional backbone that trains from scratch. It needs fewer steps than `RMSProp`, and each costs
    more. It cannot be sharded.

    For a weight's gradient M it keeps running means of MMᵀ and MᵀM, with eigenvectors U and V, and a ← τ·a + (1 −
    τ)·(UᵀMV)². So A = (U⊗V)·diag(√â + ρ)·(U⊗V)ᵀ ⪰ ρI, as the paper requires, where â is a after bias correction.
    Vectors get the diagonal rule. No regularizer has a closed-form proximal map in this metric.

    The eigenvectors are updated by damped orthogonal iteration. A direct eigendecomposition would pick
    the null space's basis by rounding error, and the run would then depend on the number of ranks.

    Args:
        decay: How slowly the running means forget (τ). Raise it towards 1 for noisier gradients.
        rho: The constant added to the divisor (ρ in the paper). Raise it if weights with tiny gradients take steps that
            are too long.
        refresh: The steps between two updates of the eigenvectors, after the first few. Raise it to save time.
        max_size: The side of the largest matrix that it keeps, of which each side of a weight has two. Lower it to save
            memory. A kernel whose inputs × positions exceed it gets a matrix for each of the two, and a side that is
            still larger is not rotated.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(mirror=bl.Kronecker()), x=0.25)
        >>> lightning.Trainer(max_steps=20, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item() > 0.3
        True
    """

    decay: float = 0.99
    rho: float = 1e-6
    refresh: int = 10
    max_size: int = 1024

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.fraction(decay=self.decay)
            check.positive(rho=self.rho)
            check.count(refresh=self.refresh, max_size=self.max_size)

    def step(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        shapes = [self._factored_shape(shape) for shape in move.shapes]
        gradients, directions = unflatten(move.gradient, shapes), unflatten(move.direction, shapes)
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for index, shape in enumerate(shapes):
            by_shape.setdefault(shape, []).append(index)
        updates, blocks = dict[int, Tensor](), dict[int, MirrorState]()
        for indices in by_shape.values():  # Weights of one shape are stacked, and share each call.
            gradient, direction = (_stacked([parts[index] for index in indices]) for parts in (gradients, directions))
            previous = (
                _stacked([state["blocks"][index] for index in indices]) if state else self._initial_state(gradient)
            )
            block = self._update_statistics(gradient, previous, move.step)
            diagonal = (block["squares"] / (1 - self.decay ** (move.step + 1))).sqrt_().add_(self.rho)
            inverse_bases = {side: basis.mT for side, basis in block["bases"].items()}
            updates.update(
                zip(indices, _rotate(_rotate(direction, block["bases"]) / diagonal, inverse_bases), strict=True)
            )
            blocks.update((index, map_leaves(itemgetter(row), block)) for row, index in enumerate(indices))
        order = range(len(shapes))
        point = move.point.add(flatten([updates[index] for index in order]), alpha=-move.lr)
        return point, {"blocks": [blocks[index] for index in order]}

    def _factored_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Returns the shape in which a parameter is viewed, with one dimension for each Kronecker factor."""
        sizes = [size for size in shape if size != 1]
        if len(sizes) < 2:
            return (math.prod(sizes),)
        if len(sizes) == 2 or math.prod(sizes[1:]) <= self.max_size:
            return sizes[0], math.prod(sizes[1:])
        return sizes[0], sizes[1], math.prod(sizes[2:])

    def _initial_state(self, gradient: Tensor) -> MirrorState:
        bases = {
            side: torch.eye(size, dtype=gradient.dtype, device=gradient.device).repeat(len(gradient), 1, 1)
            for side, size in enumerate(gradient.shape[1:])
            if gradient.ndim > 2 and size <= self.max_size
        }
        factors = {side: torch.zeros_like(basis) for side, basis in bases.items()}
        return {"squares": torch.zeros_like(gradient), "factors": factors, "bases": bases}

    def _update_statistics(self, gradient: Tensor, block: MirrorState, step: int) -> MirrorState:
        squares, bases, factors = block["squares"], block["bases"], {}
        for side, factor in block["factors"].items():
            rows = gradient.movedim(side + 1, 1).flatten(2)
            factors[side] = torch.baddbmm(factor, rows, rows.mT, beta=self.decay, alpha=1 - self.decay)
        squares = (self.decay * squares).add_(_rotate(gradient, bases).square(), alpha=1 - self.decay)
        if step < self.refresh or step % self.refresh == 0:
            new_bases = {side: _orthogonal_iteration(factors[side], basis) for side, basis in bases.items()}
            # The second moments move to the new basis as independent variances would.
            squares = _rotate(squares, {side: (bases[side].mT @ new_bases[side]).square() for side in bases})
            bases = new_bases
        return {"squares": squares, "factors": factors, "bases": bases}


def _stacked(trees: list[Tree]) -> Tree:
    return map_leaves(lambda *parts: torch.stack(parts) if len(parts) > 1 else parts[0].unsqueeze(0), *trees)


def _orthogonal_iteration(factors: Tensor, bases: Tensor) -> Tensor:
    scales = factors.diagonal(dim1=1, dim2=2).mean(1).clamp_min(torch.finfo(factors.dtype).tiny)
    with exact_matmuls():
        images = torch.baddbmm(bases, factors / scales[:, None, None], bases, beta=_DAMPING)
    return torch.linalg.qr(images).Q.contiguous()


def _rotate(tensors: Tensor, matrices: dict[int, Tensor]) -> Tensor:
    """Multiplies each of the stacked tensors by one matrix along each dimension that `matrices` has.

    Each product takes the first dimension and puts its result last, so that none needs a transposed copy.
    """
    if not matrices or not tensors.numel():
        return tensors
    shape = tensors.shape
    for side, size in enumerate(shape[1:]):
        tensors = tensors.reshape(len(tensors), size, -1).mT
        if side in matrices:
            tensors = torch.bmm(tensors, matrices[side])
    return tensors.reshape(shape)
