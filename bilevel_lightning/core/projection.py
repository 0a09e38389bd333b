"""The paper's three projections, applied inside a subspace of the lower variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .devices import CPU
from .errors import BilevelError, Checks
from .finite_differences import Difference
from .krylov import block_krylov
from .precision import exact_matmuls, may_use_tf32
from .vectors import Space, combination, inner, ratio

MAX_DENSE_LOWER = 4096
MAX_DENSE_CROSS = 2**27
_AUTO_CONDITION = 100  # With `mu="auto"`, this bounds the condition number after the clamp.

DIAGNOSTICS = (
    "min_eigenvalue",
    "max_eigenvalue",
    "clamped_share",
    "clamped_weight",
    "residual",
    "upper_grad_clipped",
    "cross_clipped",
)

Products = Callable[[Tensor], Sequence[Tensor]]
"""Maps rows v (..., b, p) to H·v (..., b, p) and G·v (..., b, d)."""

Operator = Callable[[Tensor, Sequence[Tensor]], Tensor]
"""Takes rows v (..., b, p), writes H·v into the b given vectors (..., p), and returns G·v (..., b, d)."""


class Subspace(NamedTuple):
    """The second derivatives of the lower loss along k orthonormal directions Q.

    Attributes:
        basis: Qᵀ, of shape (..., k, p) for p lower variables.
        hessian: T = QᵀHQ, of shape (..., k, k).
        cross: (GQ)ᵀ, of shape (..., k, d) for d upper variables.
    """

    basis: Tensor
    hessian: Tensor
    cross: Tensor


class Solution(NamedTuple):
    """The projected estimates, and the implicit term that the hypergradient subtracts from ∇_x f.

    Attributes:
        correction: That term, GQ·T⁻¹·Qᵀh, of shape (..., d).
        upper_grad: h = ∇_y f, clipped.
        subspace: The subspace, with T clamped and GQ clipped.
        coordinates: T⁻¹·Qᵀh, of shape (..., k).
        eigenvalues: The eigenvalues of T before the clamp, in ascending order.
        eigenvectors: The eigenvectors of T, as columns.
        diagnostics: The values to log, each with one number for each problem.
        mu: The value that `mu="auto"` chose, of shape (..., 1).
        curvature: The largest absolute eigenvalue of T, plus a bound on its error.
    """

    correction: Tensor
    upper_grad: Tensor
    subspace: Subspace
    coordinates: Tensor
    eigenvalues: Tensor
    eigenvectors: Tensor
    diagnostics: dict[str, Tensor]
    mu: Tensor | None = None
    curvature: Tensor | None = None


@dataclass(frozen=True)
class Projection:
    """The settings that approximate the inverse Hessian in a hypergradient, and bound it on any lower loss.

    Pass one as a solver's `projection`. The defaults suit a small convex problem. For a neural network, set `mu` and
    `rank` first. With H the Hessian of the lower loss in y, and G its mixed derivative, it computes

        w = ∇_x f − clip[GQ] · S[QᵀHQ]⁻¹ · Qᵀ clip[∇_y f]

    S clamps the signed eigenvalues, so a negative one becomes μ. With `rank=None`, Q is the identity
    and this is the paper's estimator. Otherwise Q is a Krylov basis, w is an approximation, and the
    clip bounds GQ, not G.

    Finite differences never use autocast, since no step suits bfloat16's rounding. So a kernel that takes only half
    precision cannot be used, and a network that turns autocast on itself, or has half-precision weights, makes them
    wrong.

    With `keep=0` the small steps keep z = Q·S[QᵀHQ]⁻¹·Qᵀ∇_y f itself, and estimate only ∇_y g and ∇_x f − G·z, with no
    clip of their own.

    Args:
        mu: The lower bound on the eigenvalues of the lower loss's Hessian (μ). Raise it if the hypergradient jumps, and
            lower it for less bias. "auto" takes it from each decomposition: the size of its most negative eigenvalue,
            and at least 1/100 of its largest.
        lipschitz: The upper bound on those eigenvalues (L_g). Keep it above the logged `max_eigenvalue`.
        max_upper_grad: Clips the norm of the upper loss's gradient in y (C_fy). Raise it if the run warns that this
            clip is active.
        max_cross_norm: Clips the singular values of the mixed derivative (C_gxy). Raise it if the run warns that this
            clip is active.
        rank: The number of Hessian-vector products in each decomposition. More are slower and more exact. `None` takes
            the whole Hessian, for up to 4,096 lower variables and 2²⁷ entries of G.
        probes: How many of those products start from random vectors. One makes the logged eigenvalues trustworthy, and
            0 is better at a small rank.
        keep: How many directions the small steps of a period reuse, at two products each. `None` keeps all, and 1 keeps
            the solution's direction. 0 is the cheapest: small steps then solve nothing, and take only the solution's
            product with G.
        products: How Hessian-vector products are computed. "exact" differentiates twice. "difference" compares
            gradients at nearby points, on the same samples and dropout masks and without autocast. Choose that for
            fused kernels, compiled modules and sharding, which have no second derivative.
        radius: Sets how far apart those points are: ε is `radius`·√max(‖y‖, 1). Raise it if rounding dominates. The
            default is 5e-5 in float32, and 1e-5 in float64.
        central: Whether a finite difference takes two passes, at y ± εq, which is more exact. The default does so in
            float64 alone.
        warm: Starts each decomposition from the last solution, so that a low rank leaves no bias once the run settles.
            Without it, a rank of k leaves the error of k steps of conjugate gradients. It acts only in a
            `BilevelModule`, with a `rank` of `probes` + 2 or more.
        tf32: Takes a finite difference's gradients in TF32 on a GPU, and not in IEEE float32. To outweigh that rounding
            it is central, with a longer step that a trial pass chooses. `check` reports what that costs in accuracy.
            That takes three passes a product, and a deterministic run does without it.
        micro_batch: The most samples in one pass over the lower batch, if that is less than the solver's. A graph for
            exact products takes about three times the memory of an ordinary pass.

    Examples:
        >>> f = lambda x, y: y.sum()
        >>> g = lambda x, y: (y**2 / 2 - x * y).sum()  # its curvature is 1
        >>> x = y = torch.ones(1)
        >>> [bl.hypergradient(f, g, x, y, bl.Projection(mu=mu)).item() for mu in (0.1, 2.0)]
        [1.0, 0.5]
    """

    mu: float | Literal["auto"] = 1e-3
    lipschitz: float = 1e3
    max_upper_grad: float = 1e3
    max_cross_norm: float = 1e3
    rank: int | None = 16
    probes: int = 1
    keep: int | None = None
    products: Literal["exact", "difference"] = "exact"
    radius: float | None = None
    central: bool | None = None
    warm: bool = False
    tf32: bool = False
    micro_batch: int | None = None

    def __post_init__(self) -> None:
        with Checks(self) as check:
            if self.mu != "auto":
                check.positive(mu=self.mu)
            check.positive(finite=False, lipschitz=self.lipschitz, max_upper_grad=self.max_upper_grad)
            check.positive(finite=False, max_cross_norm=self.max_cross_norm)
            check.count(rank=self.rank, micro_batch=self.micro_batch)
            check.count(least=0, probes=self.probes, keep=self.keep)
            check.that(
                self.mu == "auto" or not self.mu > self.lipschitz,
                f"`mu` ({self.mu}) is above `lipschitz` ({self.lipschitz}); lower `mu` or raise `lipschitz`.",
            )

            check.that(
                self.products in ("exact", "difference"),
                f'`products` is {self.products!r}; give "exact" or "difference".',
            )
            check.instance(bool, central=self.central, warm=self.warm, tf32=self.tf32)
            if self.radius is not None:
                check.positive(radius=self.radius)

    def difference(self, dtype: torch.dtype, device: torch.device = CPU) -> Difference | None:
        """Returns the finite-difference settings for Hessian-vector products, or `None` for exact products."""
        if self.products == "exact":
            return None
        defaults = Difference.for_dtype(dtype, tf32=self.tf32 and may_use_tf32(device))
        return defaults._replace(
            radius=self.radius or defaults.radius, central=defaults.central if self.central is None else self.central
        )

    def check_size(self, upper_size: int, lower_size: int) -> None:
        """Raises `BilevelError` if `rank` is `None` and the problem is too large for dense matrices."""
        too_large = lower_size > MAX_DENSE_LOWER or upper_size * lower_size > MAX_DENSE_CROSS
        if self.rank is None and too_large:
            raise BilevelError(
                f"A dense projection takes at most {MAX_DENSE_LOWER:,} lower variables and "
                f"{MAX_DENSE_CROSS:,} upper × lower entries; this problem has {lower_size:,} lower and "
                f"{upper_size:,} upper variables. Set `rank`, for example to 16."
            )

    def decompose(self, products: Products, upper_grad: Tensor, generator: torch.Generator) -> Solution:
        """Builds a subspace from `upper_grad` and solves in it."""

        def operator(vectors: Tensor, images: Sequence[Tensor]) -> Tensor:
            hessian_products, mixed = products(vectors)
            torch._foreach_copy_(list(images), hessian_products.unbind(-2))
            return mixed

        return self.decompose_in_place(operator, upper_grad.clone(), generator, Space(upper_grad.shape[-1]))

    def decompose_in_place(
        self,
        operator: Operator,
        upper_grad: Tensor,
        generator: torch.Generator,
        space: Space,
        guess: Tensor | None = None,
    ) -> Solution:
        """Does what `decompose` does in the least memory, and overwrites `upper_grad` with its clipped value."""
        cross: list[Tensor] = []

        def hessian_product(vectors: Tensor, images: Sequence[Tensor]) -> None:
            cross.append(operator(vectors, images).clone())  # A view would keep the whole all-reduce buffer alive.

        if self.rank is None or self.rank >= space.size:
            basis = space.take(torch.eye(space.size, dtype=upper_grad.dtype, device=upper_grad.device))
            basis = basis.expand(*upper_grad.shape[:-1], -1, -1)
            images = upper_grad.new_empty(space.size, *upper_grad.shape)
            hessian_product(basis, images.unbind())
            hessian = space.inner(images.movedim(0, -2), basis)
            outside = torch.zeros_like(hessian[..., :1, :1])
        else:
            guess = guess if self.warm and self.rank > self.probes + 1 else None  # Its residual needs a row too.
            basis, hessian, outside = block_krylov(
                hessian_product, upper_grad, self.rank, self.probes, generator, space, guess
            )
        solution = self.solve_in_place(Subspace(basis, hessian, torch.cat(cross, -2)), upper_grad, space)
        # For the solution z, the part of H·z outside the subspace is the residual H·z − h if the clamp is inactive.
        # For the top eigenvector, that part bounds the error of its eigenvalue.
        last_block = torch.stack([solution.coordinates, solution.eigenvectors[..., -1]], -2)[..., -outside.shape[-1] :]
        residual_norm, eigenvalue_error = (
            (combination(last_block, outside) * last_block).sum(-1).abs().sqrt().unbind(-1)
        )
        solution.diagnostics["residual"] = ratio(residual_norm, space.norm(upper_grad)[..., 0])
        return solution._replace(curvature=solution.eigenvalues.abs().amax(-1) + eigenvalue_error)

    def solve(self, subspace: Subspace, upper_grad: Tensor) -> Solution:
        """Applies the three projections, and solves the projected linear system."""
        return self.solve_in_place(subspace, upper_grad.clone(), Space(upper_grad.shape[-1]))

    def solve_in_place(
        self, subspace: Subspace, upper_grad: Tensor, space: Space, mu: Tensor | None = None
    ) -> Solution:
        """Does what `solve` does, but clips `upper_grad` in place. `mu` reuses an earlier solution's value."""
        with exact_matmuls():
            return self._solve(subspace, upper_grad, space, mu)

    def _solve(self, subspace: Subspace, upper_grad: Tensor, space: Space, mu: Tensor | None) -> Solution:
        grad_norm = space.norm(upper_grad)
        upper_grad *= (self.max_upper_grad / grad_norm).clamp(max=1)
        cross = subspace.cross
        if cross.shape[-2] <= cross.shape[-1]:  # One `eigh` serves both, since each is a host-device sync.
            (eigenvalues, squares), (vectors, singular_vectors) = _eigh(
                torch.stack([subspace.hessian, inner(cross, cross)])
            )
            cross, cross_clipped = _clip_by_gram(cross, squares, singular_vectors, self.max_cross_norm)
        else:
            eigenvalues, vectors = _eigh(subspace.hessian)
            cross, cross_clipped = clip_singular_values(cross, self.max_cross_norm)
        if self.mu == "auto":
            mu = _automatic_mu(eigenvalues) if mu is None else mu
            clamped = eigenvalues.maximum(mu).clamp(max=self.lipschitz)
        else:
            mu, clamped = None, eigenvalues.clamp(self.mu, self.lipschitz)
        weights = (space.inner(upper_grad.unsqueeze(-2), subspace.basis) @ vectors) / clamped.unsqueeze(-2)
        coordinates = weights @ vectors.mT
        is_clamped = (clamped != eigenvalues).to(clamped.dtype)
        energy = weights.squeeze(-2).square()
        return Solution(
            correction=combination(coordinates, cross).squeeze(-2),
            upper_grad=upper_grad,
            subspace=Subspace(subspace.basis, (vectors * clamped.unsqueeze(-2)) @ vectors.mT, cross),
            coordinates=coordinates.squeeze(-2),
            eigenvalues=eigenvalues,
            eigenvectors=vectors,
            mu=mu,
            diagnostics={
                "min_eigenvalue": eigenvalues[..., 0],
                "max_eigenvalue": eigenvalues[..., -1],
                "clamped_share": is_clamped.mean(-1),
                "clamped_weight": ratio((is_clamped * energy).sum(-1), energy.sum(-1)),
                "upper_grad_clipped": (grad_norm[..., 0] > self.max_upper_grad).to(clamped.dtype),
                "cross_clipped": cross_clipped.to(clamped.dtype),
            },
        )

    def shrink(self, solution: Solution) -> Subspace:
        """Returns the subspace of the solution's direction and the `keep` − 1 eigenvectors that weigh most in it."""
        basis, hessian, cross = solution.subspace
        if not self.keep or self.keep >= len(basis):
            return solution.subspace
        order = (solution.coordinates @ solution.eigenvectors).abs().argsort(descending=True, stable=True)
        directions = [solution.coordinates.unsqueeze(1), solution.eigenvectors[:, order[: self.keep - 1]]]
        rotation = torch.linalg.qr(torch.cat(directions, 1)).Q.mT
        return Subspace(
            combination(rotation, basis), inner(combination(rotation, hessian), rotation), combination(rotation, cross)
        )


def _automatic_mu(eigenvalues: Tensor) -> Tensor:
    """Returns the lower bound on the eigenvalues for `mu="auto"`.

    At a minimum H has no negative eigenvalue, so the most negative one shows how far off the others may be.
    """
    mu = (-eigenvalues[..., :1]).maximum(eigenvalues[..., -1:] / _AUTO_CONDITION)
    return torch.where(mu > 0, mu, 1)  # The fallback is for H = 0.


def clip_singular_values(rows: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    """Returns the nearest matrices of spectral norm at most `bound`, and whether each one changed."""
    transposed = rows.shape[-2] > rows.shape[-1]
    wide = rows.mT if transposed else rows
    clipped, changed = _clip_by_gram(wide, *_eigh(inner(wide, wide)), bound)
    return clipped.mT if transposed else clipped, changed


def _clip_by_gram(wide: Tensor, squares: Tensor, vectors: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    """Clips the singular values of `wide`, given the eigenvalues and eigenvectors of its Gram matrix."""
    excess = 1 - (bound / squares.abs().sqrt()).clamp(max=1)
    return combination((vectors * -excess.unsqueeze(-2)) @ vectors.mT, wide).add_(wide), excess[..., -1] > 0


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalizes the symmetric part of `matrix`. A non-finite one gives NaN eigenvalues instead of an error."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] + 0 * matrix[..., 0], torch.ones_like(matrix)
    values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).nan_to_num(0, 0, 0))
    return values + (0 * matrix).sum(-1), vectors
