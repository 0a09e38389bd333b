"""Gradients, Hessian products and mixed products by autograd.

What an autograd graph would get wrong without a word, found before it is differentiated.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction, once_differentiable
from torch.autograd.graph import get_gradient_edge

from .errors import BilevelError
from .vectors import flatten, unflatten

_ONCE = once_differentiable(print).__code__
_MISSING = re.compile(r"derivative for '?(?:aten::)?(\w*backward\w*)'? is not implemented")


class NoSecondDerivativeError(BilevelError):
    def __init__(self, operation: str) -> None:
        super().__init__(
            f"The lower loss goes through {operation}, which has no second derivative. Give the solver "
            '`Projection(products="difference")`, which needs none. MAML and ANIL cannot do without: in their '
            "place use IMAML or LogisticHead with that setting, or `MAML(first_order=True)`."
        )


def nodes(*roots: Any) -> set[Any]:
    """The nodes of a graph, from its last ones."""
    found, waiting = set(), list(roots)
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            found.add(node)
            waiting += [following for following, _ in node.next_functions]
    return found


def custom(graph: Iterable[Any]) -> list[Any]:
    """The nodes of `torch.autograd.Function`s, whose backward pass may do anything. Ours are known."""
    found: list[Any] = [node for node in graph if isinstance(node, BackwardCFunction)]
    return [node for node in found if not node._forward_cls.__module__.startswith("bilevel_lightning.")]


def leaves_of(graph: Iterable[Any]) -> set[torch.Tensor]:
    return {node.variable for node in graph if type(node).__name__ == "AccumulateGrad"}


def describe(node: Any) -> str:
    name = node._forward_cls.__name__
    return "a module under `torch.compile`" if name == "CompiledFunction" else f"the autograd function `{name}`"


def require_twice_differentiable(node: Any) -> None:
    """Refuses a custom node now if it says that it is not, or in a backward pass that turns out to keep no graph."""
    function = node._forward_cls
    if function.__name__ == "CompiledFunction" or getattr(function.backward, "__code__", None) is _ONCE:
        raise NoSecondDerivativeError(describe(node))
    operation = describe(node)

    def watch(given: Any, received: Any) -> None:
        given = [gradient for gradient in given if gradient is not None]
        tracked = any(gradient is not None and gradient.requires_grad for gradient in received)
        if given and tracked and torch.is_grad_enabled() and not any(gradient.requires_grad for gradient in given):
            raise NoSecondDerivativeError(operation)

    node.register_hook(watch)


@contextmanager
def naming_missing_derivatives() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if (found := _MISSING.search(str(error))) is None:
            raise
        raise NoSecondDerivativeError(f"`{found[1].partition('_backward')[0].strip('_')}`") from None


_SMALL = 2**12  # gradients up to this size wait, and are added in one call


def require_scalar(loss: object, name: str) -> Tensor:
    if not isinstance(loss, Tensor):
        raise BilevelError(f"The {name} loss is a {type(loss).__name__}. Return a scalar tensor.")
    if loss.numel() != 1:
        raise BilevelError(
            f"The {name} loss has shape {tuple(loss.shape)}, and must be a scalar. "
            "Return the mean over the batch, as with `.mean()`."
        )
    return loss.reshape(())


def require_dependence(holds: bool) -> None:
    if not holds:
        raise BilevelError(
            "The lower loss does not depend on the lower variables. Compute it from them, "
            "without `detach()` or `torch.no_grad()`."
        )


def partials(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool, create: bool = False
) -> Sequence[Tensor | None]:
    if not output.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(output, inputs, direction, retain_graph=retain, create_graph=create, allow_unused=True)


def gradient(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool = False
) -> Tensor:
    """The flat gradient of `output`, with zeros for the inputs that it does not use."""
    pairs = zip(partials(output, inputs, direction, retain=retain), inputs, strict=True)
    return flatten([torch.zeros_like(like) if part is None else part.to_dense() for part, like in pairs])


@contextmanager
def collecting(leaves: Sequence[Tensor], receive: Callable[[int, Tensor], object]) -> Iterator[None]:
    """Hands each leaf's gradient to `receive` as a backward pass finds it, so that no second whole one is held."""

    def hand_over(index: int, leaf: Tensor) -> None:
        found, leaf.grad = leaf.grad, None
        if found is not None:
            receive(index, found)

    with ExitStack() as stack:
        for index, leaf in enumerate(leaves):
            stack.callback(setattr, leaf, "grad", leaf.grad)
            leaf.grad = None
            stack.enter_context(leaf.register_post_accumulate_grad_hook(partial(hand_over, index)))
        yield


def add_gradients(
    roots: Sequence[Any],
    leaves: Sequence[Tensor],
    totals: Sequence[Tensor],
    directions: Sequence[Tensor] | None = None,
    *,
    retain: bool = False,
    written: Callable[[int], None] | None = None,
) -> set[int]:
    """Adds the gradient of `roots` in each leaf to its total, and gives the numbers of the leaves that it reached.

    `written` may be told a leaf's number during the pass, once that total is final.
    """
    reached, small = set[int](), dict[int, Tensor]()

    def add(index: int, found: Tensor) -> None:
        if written or index in reached or found.is_sparse or found.numel() > _SMALL or len(leaves) <= 2:
            totals[index].add_(found)
        else:
            small[index] = found
        reached.add(index)
        if written:
            written(index)

    if not roots:
        return reached
    # A custom function may run a backward pass of its own, to leaves that the graph does not show.
    graph = nodes(*(root.grad_fn for root in roots if isinstance(root, Tensor)))
    with collecting(leaves, add), naming_missing_derivatives():
        if custom(graph):
            written = None  # such a pass may reach a leaf twice
            with collecting(list(leaves_of(graph) - set(leaves)), lambda *_: None):
                torch.autograd.backward(roots, directions, retain_graph=retain)
        else:
            torch.autograd.backward(roots, directions, retain_graph=retain, inputs=leaves)
    if small:
        torch._foreach_add_([totals[index] for index in small], list(small.values()))
    return reached


def hides(loss: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Whether a custom function's own backward pass reaches one of `leaves` that the graph does not show."""
    graph = nodes(loss.grad_fn)
    hidden = list(set(leaves) - leaves_of(graph)) if custom(graph) else []
    return bool(hidden and add_gradients([loss], hidden, [torch.zeros_like(leaf) for leaf in hidden], retain=True))


def require_second_derivatives(loss: Tensor, leaves: Sequence[Tensor]) -> None:
    """Autograd takes a second derivative that a custom function does not have as 0."""
    graph = nodes(loss.grad_fn)
    if not (functions := custom(graph)):
        return
    for node in functions:
        if not leaves_of(nodes(node)).isdisjoint(leaves):
            require_twice_differentiable(node)
    if hides(loss, leaves):
        raise NoSecondDerivativeError(f"{describe(functions[0])}, or another that runs layers again")


def _pieces(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return unflatten(vector.view(-1), [tensor.shape for tensor in like])


class Curvature:
    """One graph of ∇_y g, which serves any number of products with H = ∇²_yy g and G = ∇²_xy g.

    Args:
        lower_grad: A flat vector to which ∇_y g is added. Only its graph is kept here.
    """

    def __init__(
        self, lower_loss: Tensor, upper: Sequence[Tensor], lower: Sequence[Tensor], lower_grad: Tensor | None = None
    ) -> None:
        with torch.enable_grad():
            require_second_derivatives(lower_loss, lower)
            found = enumerate(partials(lower_loss, lower, retain=True, create=True))
            parts = {index: part.to_dense() for index, part in found if part is not None}
            self._roots = {index: get_gradient_edge(part) for index, part in parts.items() if part.requires_grad}
        require_dependence(bool(parts))
        if lower_grad is not None:
            totals = _pieces(lower_grad, lower)
            for index, part in parts.items():
                totals[index].add_(part.detach())
        self._upper, self._lower = upper, lower

    def add_products(self, vector: Tensor, image: Tensor, mixed: Tensor) -> None:
        """Adds H·v to `image` and G·v to `mixed`, from one backward pass. All three are flat."""
        directions = _pieces(vector, self._lower)
        add_gradients(
            list(self._roots.values()),
            [*self._lower, *self._upper],
            [*_pieces(image, self._lower), *_pieces(mixed, self._upper)],
            [directions[index] for index in self._roots],
            retain=True,
        )

    def add_mixed(self, vector: Tensor, mixed: Tensor) -> None:
        """Adds G·v alone. That backward pass goes only as far as x."""
        directions = _pieces(vector, self._lower)
        roots, totals = list(self._roots.values()), _pieces(mixed, self._upper)
        add_gradients(roots, self._upper, totals, [directions[index] for index in self._roots], retain=True)
