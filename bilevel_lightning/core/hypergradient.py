"""The projected hypergradient at one point, for one problem or for a batch of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .derivatives import Curvature, add_gradients, gradient, parameters_of, require_scalar
from .devices import CPU, random_state, set_random_state
from .errors import BilevelError
from .micro_batches import MicroBatch
from .problems import SharedProblem
from .projection import Projection, Solution
from .seeds import host_generator
from .vectors import Point, Space, combination, flatten

Loss = Callable[[Tensor, Tensor], Tensor]


def solve_batch(g: Loss, x: Tensor, y: Tensor, upper_grad: Tensor, projection: Projection, seed: int) -> Solution:
    """Returns the implicit term G·H⁻¹·∇_y f of several independent problems, which share their backward passes.

    Args:
        g: The sum of the problems' lower losses, as a function of `x` and `y`. The first call is at the given values.
            Finite differences call it again nearby, and it must then draw the same random numbers.
        x: The upper variables, one row for each problem.
        y: The lower variables, one row for each problem.
        upper_grad: The gradient ∇_y f, in the shape of `y`.
        projection: The bounds and the rank.
        seed: The seed of the random probe vectors, which do not depend on how the problems are batched.
    """
    projection.check_size(x.shape[1], y.shape[1])
    point, spaces = (x.detach(), y.detach()), [Space(x.shape[1]), Space(y.shape[1])]
    problem = SharedProblem(
        reduce=list,
        spaces=spaces,
        batch=_FunctionBatch(g),
        projection=projection,
        seed=seed,
        difference=projection.difference(y.dtype, y.device),
    )
    with torch.enable_grad():
        curvature = problem.curvature(point, summed=False)

    def operator(vectors: Tensor, images: Sequence[Tensor]) -> Tensor:
        with torch.enable_grad():
            products, mixed = curvature.products(vectors.transpose(0, 1).contiguous(), summed=False)
        torch._foreach_copy_(list(images), products.unbind())
        return mixed.transpose(0, 1)

    return projection.decompose_in_place(operator, upper_grad.clone(), host_generator(seed), spaces[1])


def implicit_term(g: Loss, x: Tensor, y: Tensor, value: Tensor, solution: Solution, projection: Projection) -> Tensor:
    """Returns a scalar whose gradient is the implicit term in the parameters θ that g uses beside its arguments.

    With the solution z ≈ H⁻¹·∇_y f of `solve_batch`, that is ∇_θ⟨∇_y g, z⟩. The problems share θ, so their terms are
    summed, and `max_cross_norm` does not bound them. `value` is a value of g, whose graph shows θ.
    """
    if not (parameters := parameters_of(value)):
        return y.new_zeros(())
    x, y = x.detach(), y.detach()
    z = combination(solution.coordinates.unsqueeze(-2), solution.subspace.basis).squeeze(-2)
    mixed = y.new_zeros(sum(parameter.numel() for parameter in parameters))
    if (difference := projection.difference(y.dtype, y.device)) is None:
        Curvature(g(x, y.requires_grad_()), parameters, [y]).add_mixed(z.flatten(), mixed)
    else:
        difference = difference._replace(central=True, tf32=False)  # It takes two passes in any case.
        length, longest = difference.length(y.norm(dim=1).amax()), z.norm(dim=1).amax()
        with difference.precision_context(y.device):
            difference.write(
                [mixed],
                length / longest.where(longest > 0, 1),
                lambda size: mixed.add_(gradient(g(x, y.addcmul(z, size)), parameters)),
                at_centre=(),
            )
    return (flatten(parameters) * mixed).sum()


class _FunctionBatch:
    """A lower loss g(x, y) as a `SharedBatch` of one micro-batch."""

    def __init__(self, g: Loss) -> None:
        self._g, self._leaves = g, list[Tensor]()

    def size(self, name: str) -> int:
        return 1

    parts = size

    def load(self, point: Point) -> None:
        self._leaves = [variable.detach().requires_grad_() for variable in point]

    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        self.load((point[0], point[1].addcmul(vector, size)))

    def passes(self, name: str, *, twice: bool, precise: bool) -> list[MicroBatch]:
        return [MicroBatch(partial(self._g, *self._leaves))]

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None]) -> bool:
        return loss.requires_grad and 1 in add_gradients([loss], self._leaves, cast(Sequence[Tensor], totals))

    def sum_early(self, total: Tensor) -> None:
        pass

    def graph(self, loss: Tensor, lower_grad: Tensor | None) -> Curvature:
        return Curvature(loss, self._leaves[:1], self._leaves[1:])


def hypergradient(
    f: Loss, g: Loss, x: Tensor, y: Tensor, projection: Projection | None = None, *, seed: int = 0
) -> Tensor:
    """Returns the derivative of the upper loss in x, when y follows x as the minimiser of the lower loss.

    Use it for one derivative of two plain functions, with no module and no Trainer. It computes ∇_x f − G·H⁻¹·∇_y f,
    where H is the Hessian of g in y and G its mixed derivative. That is exact when y minimises g(x, ·) and no bound of
    `projection` acts. With finite differences g is called several times, each from the same state of torch's
    generators.

    Args:
        f: The upper loss, as a function of x and y.
        g: The lower loss, as a function of x and y.
        x: The upper variables. The result has their shape.
        y: The lower variables, which should be close to their minimiser.
        projection: How the inverse is approximated and bounded. The default is `Projection()`.
        seed: The seed of the projection's random vectors.

    Examples:
        >>> f = lambda x, y: (y**2).sum()
        >>> g = lambda x, y: ((y - 3 * x) ** 2).sum()
        >>> bl.hypergradient(f, g, torch.tensor([1.0]), torch.tensor([3.0]))
        tensor([18.])
    """
    if not (x.is_floating_point() and (x.dtype, x.device) == (y.dtype, y.device)):
        raise BilevelError(
            f"x is {x.dtype} on {x.device} and y is {y.dtype} on {y.device}. "
            "Give both one floating-point type and one device."
        )
    projection = projection or Projection()
    states: dict[torch.device, Tensor] = {}

    def replayed_g(upper: Tensor, lower: Tensor) -> Tensor:
        for device in {CPU, x.device}:
            set_random_state(device, states.setdefault(device, random_state(device)))
        return g(upper.view(x.shape), lower.view(y.shape))

    with torch.inference_mode(False), torch.enable_grad():
        x, y = x.detach().clone().requires_grad_(), y.detach().clone().requires_grad_()
        direct, upper_grad = gradient(require_scalar(f(x, y), "upper"), [x, y]).split([x.numel(), y.numel()])
        solution = solve_batch(
            replayed_g,
            x.reshape(1, -1),
            y.reshape(1, -1),
            upper_grad.unsqueeze(0),
            projection,
            seed,
        )
    return (direct - solution.correction[0]).view(x.shape)
