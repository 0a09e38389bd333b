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
_AUTO_CONDITION = 100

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
"""The same, but it writes H·v into b vectors (..., p) that it is given, and returns G·v."""


class Subspace(NamedTuple):
    """Second derivatives of the lower loss along k orthonormal directions Q."""

    basis: Tensor  # Qᵀ, (..., k, p)
    hessian: Tensor  # T = QᵀHQ, (..., k, k)
    cross: Tensor  # (GQ)ᵀ, (..., k, d)


class Solution(NamedTuple):
    """The projected estimates, and the term that they subtract from ∇_x f."""

    correction: Tensor  # GQ·T⁻¹·Qᵀh, (..., d)
    upper_grad: Tensor  # h, clipped
    subspace: Subspace  # T clamped and GQ clipped
    coordinates: Tensor  # T⁻¹·Qᵀh, (..., k)
    eigenvalues: Tensor  # of T before the clamp, ascending
    eigenvectors: Tensor  # in columns
    diagnostics: dict[str, Tensor]  # one number for each problem
    mu: Tensor | None = None  # an automatic one, (..., 1)
    curvature: Tensor | None = None  # the largest |eigenvalue| of T, plus how far off it may be


@dataclass(frozen=True)
class Projection:
    """Says how the inverse Hessian in a hypergradient is approximated, and keeps it bounded on any lower loss.

    Pass one as a solver's `projection`. The defaults suit a small convex problem. For a neural network, set `mu` and
    `rank` first. With H the Hessian of the lower loss in y, and G its mixed derivative, it computes

        w = ∇_x f − clip[GQ] · S[QᵀHQ]⁻¹ · Qᵀ clip[∇_y f]

    S clamps the signed eigenvalues, so a negative one becomes μ. With `rank=None`, Q is the identity
    and this is the paper's estimator. Otherwise Q is a Krylov basis, w is an approximation, and the
    clip bounds GQ, not G.

    Difference products never use autocast, since no step suits bfloat16's rounding. So a kernel that takes only half
    precision cannot be used, and a network that turns autocast on itself, or has narrow weights, makes them wrong.

    With `keep=0` the small steps keep z = Q·S[QᵀHQ]⁻¹·Qᵀ∇_y f itself, and estimate only ∇_y g and ∇_x f − G·z, with no
    clip of their own.

    Args:
        mu: The least curvature of the lower loss that is believed (μ). Raise it if the hypergradient jumps, and lower
            it for less bias. "auto" takes it from each decomposition: the size of its most negative eigenvalue, and at
            least 1/100 of its largest.
        lipschitz: The greatest curvature that is believed (L_g). Keep it above the logged `max_eigenvalue`.
        max_upper_grad: Clips the norm of the upper loss's gradient in y (C_fy). Raise it if the run warns that it acts.
        max_cross_norm: Clips the singular values of the mixed derivative (C_gxy). Raise it if the run warns that it
            acts.
        rank: The number of Hessian products in each decomposition. More are slower and more exact. `None` takes the
            whole Hessian, for up to 4,096 lower variables and 2²⁷ entries of G.
        probes: How many of those products start from random vectors. One makes the logged eigenvalues trustworthy, and
            0 is better at a small rank.
        keep: How many directions the small steps of a period reuse, at two products each. `None` keeps all, and 1 keeps
            the solution's direction. 0 is the cheapest: small steps then solve nothing, and take only the solution's
            product with G.
        products: "exact" differentiates twice. "difference" compares gradients at nearby points, on the same samples
            and masks and without autocast. Choose that for fused kernels, compiled modules and sharding, which have no
            second derivative.
        radius: Sets how far apart those points are: ε is `radius`·√max(‖y‖, 1). Raise it if rounding dominates. The
            default is 5e-5 in float32, and 1e-5 in float64.
        central: Whether a difference takes two passes, at y ± εq, which is more exact. The default does so in float64
            alone.
        warm: Starts each decomposition from the last solution, so that a low rank leaves no bias once the run settles.
            Without it, a rank of k leaves the error of k steps of conjugate gradients. It acts only in a
            `BilevelModule`, with a `rank` of `probes` + 2 or more.
        tf32: Takes a difference's gradients in TF32 on a GPU, and not in IEEE float32. To outweigh that rounding it is
            central, with a longer step that a trial pass chooses. `check` reports what that costs in accuracy.
            That takes three passes a product, and a deterministic run does without it.
        micro_batch: The most samples in one pass over the lower batch, if that is less than the solver's. A graph for
            exact products takes about three times a plain pass's memory.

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
        """The rule for products, or `None` for exact ones."""
        if self.products == "exact":
            return None
        rule = Difference.suited_to(dtype, tf32=self.tf32 and may_use_tf32(device))
        return rule._replace(
            radius=self.radius or rule.radius, central=rule.central if self.central is None else self.central
        )

    def check_size(self, upper_size: int, lower_size: int) -> None:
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
            found, mixed = products(vectors)
            torch._foreach_copy_(list(images), found.unbind(-2))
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
        """`decompose` in the least memory. It overwrites `upper_grad` with the clipped one."""
        cross: list[Tensor] = []

        def hessian_product(vectors: Tensor, images: Sequence[Tensor]) -> None:
            cross.append(operator(vectors, images).clone())  # a view would keep a whole message's memory

        if self.rank is None or self.rank >= space.size:
            basis = space.take(torch.eye(space.size, dtype=upper_grad.dtype, device=upper_grad.device))
            basis = basis.expand(*upper_grad.shape[:-1], -1, -1)
            images = upper_grad.new_empty(space.size, *upper_grad.shape)
            hessian_product(basis, images.unbind())
            hessian = space.inner(images.movedim(0, -2), basis)
            outside = torch.zeros_like(hessian[..., :1, :1])
        else:
            guess = guess if self.warm and self.rank > self.probes + 1 else None  # else no room for its residual
            basis, hessian, outside = block_krylov(
                hessian_product, upper_grad, self.rank, self.probes, generator, space, guess
            )
        solution = self.solve_in_place(Subspace(basis, hessian, torch.cat(cross, -2)), upper_grad, space)
        # The part of H·z that leaves the subspace. It is H·z − h wherever the clamp is idle.
        ends = torch.stack([solution.coordinates, solution.eigenvectors[..., -1]], -2)[..., -outside.shape[-1] :]
        leaving, doubt = (combination(ends, outside) * ends).sum(-1).abs().sqrt().unbind(-1)
        solution.diagnostics["residual"] = ratio(leaving, space.norm(upper_grad)[..., 0])
        return solution._replace(curvature=solution.eigenvalues.abs().amax(-1) + doubt)

    def solve(self, subspace: Subspace, upper_grad: Tensor) -> Solution:
        """Applies the three projections, and solves with what they leave."""
        return self.solve_in_place(subspace, upper_grad.clone(), Space(upper_grad.shape[-1]))

    def solve_in_place(
        self, subspace: Subspace, upper_grad: Tensor, space: Space, mu: Tensor | None = None
    ) -> Solution:
        """`solve`, which overwrites `upper_grad` with the clipped one. `mu` is an earlier solution's."""
        with exact_matmuls():
            return self._solved(subspace, upper_grad, space, mu)

    def _solved(self, subspace: Subspace, upper_grad: Tensor, space: Space, mu: Tensor | None) -> Solution:
        length = space.norm(upper_grad)
        upper_grad *= (self.max_upper_grad / length).clamp(max=1)
        cross = subspace.cross
        if cross.shape[-2] <= cross.shape[-1]:  # one call, since each waits for the device
            (eigenvalues, squares), (vectors, sides) = _eigh(torch.stack([subspace.hessian, inner(cross, cross)]))
            cross, cross_clipped = _clipped(cross, squares, sides, self.max_cross_norm)
        else:
            eigenvalues, vectors = _eigh(subspace.hessian)
            cross, cross_clipped = clip_singular_values(cross, self.max_cross_norm)
        if self.mu == "auto":
            mu = _least_believed(eigenvalues) if mu is None else mu
            clamped = eigenvalues.maximum(mu).clamp(max=self.lipschitz)
        else:
            mu, clamped = None, eigenvalues.clamp(self.mu, self.lipschitz)
        weights = (space.inner(upper_grad.unsqueeze(-2), subspace.basis) @ vectors) / clamped.unsqueeze(-2)
        coordinates = weights @ vectors.mT
        moved = (clamped != eigenvalues).to(clamped.dtype)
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
                "clamped_share": moved.mean(-1),
                "clamped_weight": ratio((moved * energy).sum(-1), energy.sum(-1)),
                "upper_grad_clipped": (length[..., 0] > self.max_upper_grad).to(clamped.dtype),
                "cross_clipped": cross_clipped.to(clamped.dtype),
            },
        )

    def shrink(self, solution: Solution) -> Subspace:
        """The solution's own direction and the `keep` − 1 eigenvectors that weigh most in it."""
        basis, hessian, cross = solution.subspace
        if not self.keep or self.keep >= len(basis):
            return solution.subspace
        order = (solution.coordinates @ solution.eigenvectors).abs().argsort(descending=True, stable=True)
        wanted = [solution.coordinates.unsqueeze(1), solution.eigenvectors[:, order[: self.keep - 1]]]
        kept = torch.linalg.qr(torch.cat(wanted, 1)).Q.mT
        return Subspace(combination(kept, basis), inner(combination(kept, hessian), kept), combination(kept, cross))


def _least_believed(eigenvalues: Tensor) -> Tensor:
    """At a minimum H has no negative eigenvalue, so the most negative one tells how far off the others may be."""
    mu = (-eigenvalues[..., :1]).maximum(eigenvalues[..., -1:] / _AUTO_CONDITION)
    return torch.where(mu > 0, mu, 1)  # H is 0


def clip_singular_values(rows: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    """The nearest matrices of spectral norm at most `bound`, and whether each one changed."""
    transposed = rows.shape[-2] > rows.shape[-1]
    wide = rows.mT if transposed else rows
    clipped, changed = _clipped(wide, *_eigh(inner(wide, wide)), bound)
    return clipped.mT if transposed else clipped, changed


def _clipped(wide: Tensor, squares: Tensor, vectors: Tensor, bound: float) -> tuple[Tensor, Tensor]:
    excess = 1 - (bound / squares.abs().sqrt()).clamp(max=1)
    return combination((vectors * -excess.unsqueeze(-2)) @ vectors.mT, wide).add_(wide), excess[..., -1] > 0


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of the symmetric part. A non-finite matrix gives NaN eigenvalues where LAPACK would raise."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0] + 0 * matrix[..., 0], torch.ones_like(matrix)
    values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).nan_to_num(0, 0, 0))
    return values + (0 * matrix).sum(-1), vectors
