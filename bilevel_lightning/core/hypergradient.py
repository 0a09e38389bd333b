"""The projected hypergradient at one point, for one problem or for a batch of them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .derivatives import Curvature, gradient, require_scalar
from .errors import BilevelError
from .projection import Projection, Solution
from .seeds import host_generator
from .spaces import Space

Loss = Callable[[Tensor, Tensor], Tensor]


def solve_batch(g: Loss, x: Tensor, y: Tensor, upper_grad: Tensor, projection: Projection, seed: int) -> Solution:
    """The implicit term G·H⁻¹·h of several independent problems, with shared backward passes.

    Args:
        g: The sum of the problems' lower losses, as a function of `x` and `y`.
        x: Upper variables, one row for each problem.
        y: Lower variables, likewise.
        upper_grad: ∇_y f, in the shape of `y`.
        projection: The bounds and the rank.
        seed: Of the probes, which do not depend on how the problems are batched.
    """
    projection.check_size(x.shape[1], y.shape[1])
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    with torch.enable_grad():
        curvature = Curvature(require_scalar(g(x, y), "lower"), [x], [y])

    def operator(vectors: Tensor, images: Sequence[Tensor]) -> Tensor:
        found, mixed = vectors.new_zeros(len(images), *y.shape), vectors.new_zeros(len(images), *x.shape)
        for row in zip(vectors.transpose(0, 1).flatten(1), found.flatten(1), mixed.flatten(1), strict=True):
            curvature.add_products(*row)
        torch._foreach_copy_(list(images), found.unbind())
        return mixed.transpose(0, 1)

    return projection.decompose_in_place(operator, upper_grad.clone(), host_generator(seed), Space(y.shape[1]))


def hypergradient(
    f: Loss, g: Loss, x: Tensor, y: Tensor, projection: Projection | None = None, *, seed: int = 0
) -> Tensor:
    """The projected hypergradient ∇_x f − G·H⁻¹·∇_y f at (x, y), in the shape of x.

    It is the gradient of f(x, y*(x)) when y minimises g(x, ·) and no bound of `projection` acts.

    >>> f = lambda x, y: (y**2).sum()
    >>> g = lambda x, y: ((y - 3 * x) ** 2).sum()
    >>> hypergradient(f, g, torch.tensor([1.0]), torch.tensor([3.0]))
    tensor([18.])
    """
    if not (x.is_floating_point() and (x.dtype, x.device) == (y.dtype, y.device)):
        raise BilevelError(
            f"x is {x.dtype} on {x.device} and y is {y.dtype} on {y.device}. "
            "Give both one floating-point type and one device."
        )
    with torch.inference_mode(False), torch.enable_grad():
        x, y = x.detach().clone().requires_grad_(), y.detach().clone().requires_grad_()
        direct, upper_grad = gradient(require_scalar(f(x, y), "upper"), [x, y]).split([x.numel(), y.numel()])
        solution = solve_batch(
            lambda upper, lower: g(upper.view(x.shape), lower.view(y.shape)),
            x.reshape(1, -1),
            y.reshape(1, -1),
            upper_grad.unsqueeze(0),
            projection or Projection(),
            seed,
        )
    return (direct - solution.correction[0]).view(x.shape)
