"""The projected hypergradient at one point, for one problem or for a batch of them."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .derivatives import Curvature, add_gradients, gradient, require_dependence, require_scalar
from .devices import CPU, random_state, set_random_state
from .differences import Difference, all_digits
from .errors import BilevelError
from .projection import Projection, Solution
from .seeds import host_generator
from .spaces import Space

Loss = Callable[[Tensor, Tensor], Tensor]

_Product = Callable[[Tensor, Tensor, Tensor], None]
"""Writes H·v and G·v into two zeroed tensors."""


def solve_batch(g: Loss, x: Tensor, y: Tensor, upper_grad: Tensor, projection: Projection, seed: int) -> Solution:
    """The implicit term G·H⁻¹·h of several independent problems, with shared backward passes.

    Args:
        g: The sum of the problems' lower losses, as a function of `x` and `y`. The first call is at
            those. Differences call it again nearby, and it must then draw the same random numbers.
        x: Upper variables, one row for each problem.
        y: Lower variables, likewise.
        upper_grad: ∇_y f, in the shape of `y`.
        projection: The bounds and the rank.
        seed: Of the probes, which do not depend on how the problems are batched.
    """
    projection.check_size(x.shape[1], y.shape[1])
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    space, rule = Space(y.shape[1]), projection.difference(y.dtype)
    with torch.enable_grad():
        write = _exact(g, x, y) if rule is None else _by_differences(g, x, y, rule, space)

    def operator(vectors: Tensor, images: Sequence[Tensor]) -> Tensor:
        found, mixed = vectors.new_zeros(len(images), *y.shape), vectors.new_zeros(len(images), *x.shape)
        with torch.enable_grad():
            for row in zip(vectors.unbind(1), found, mixed, strict=True):
                write(*row)
        torch._foreach_copy_(list(images), found.unbind())
        return mixed.transpose(0, 1)

    return projection.decompose_in_place(operator, upper_grad.clone(), host_generator(seed), space)


def _exact(g: Loss, x: Tensor, y: Tensor) -> _Product:
    curvature = Curvature(require_scalar(g(x, y), "lower"), [x], [y])
    return lambda vector, image, mixed: curvature.add_products(vector.flatten(), image.view(-1), mixed.view(-1))


def _by_differences(g: Loss, x: Tensor, y: Tensor, rule: Difference, space: Space) -> _Product:
    def add(at: Tensor, totals: Sequence[Tensor]) -> None:
        at = at.detach().requires_grad_()
        with all_digits(y.device):
            loss = require_scalar(g(x, at), "lower")
            require_dependence(0 in add_gradients([loss] * loss.requires_grad, [at, x], totals))

    centre, length = [torch.zeros_like(y), torch.zeros_like(x)], space.norm(y.detach())
    add(y, centre)

    def write(vector: Tensor, *totals: Tensor) -> None:
        size = rule.size(length, space.norm(vector))
        rule.write(totals, size, lambda e: add(y.detach().addcmul(vector, e), totals), [(part, 1.0) for part in centre])

    return write


def hypergradient(
    f: Loss, g: Loss, x: Tensor, y: Tensor, projection: Projection | None = None, *, seed: int = 0
) -> Tensor:
    """The projected hypergradient ∇_x f − G·H⁻¹·∇_y f at (x, y), in the shape of x.

    It is the gradient of f(x, y*(x)) when y minimises g(x, ·) and no bound of `projection` acts.
    With difference products g is called several times, each from the same state of torch's generators.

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
    projection = projection or Projection()
    states: dict[torch.device, Tensor] = {}

    def replayed(upper: Tensor, lower: Tensor) -> Tensor:
        for device in {CPU, x.device}:
            set_random_state(device, states.setdefault(device, random_state(device)))
        return g(upper.view(x.shape), lower.view(y.shape))

    with torch.inference_mode(False), torch.enable_grad():
        x, y = x.detach().clone().requires_grad_(), y.detach().clone().requires_grad_()
        direct, upper_grad = gradient(require_scalar(f(x, y), "upper"), [x, y]).split([x.numel(), y.numel()])
        solution = solve_batch(
            replayed,
            x.reshape(1, -1),
            y.reshape(1, -1),
            upper_grad.unsqueeze(0),
            projection,
            seed,
        )
    return (direct - solution.correction[0]).view(x.shape)
