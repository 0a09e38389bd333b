"""Gradients, Hessian-vector products and mixed second derivatives by autograd.

Autograd silently treats some missing second derivatives as 0, so graphs are checked before they are differentiated
twice.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction, once_differentiable
from torch.autograd.graph import get_gradient_edge

from .errors import BilevelError
from .vectors import flatten, unflatten

_ONCE_DIFFERENTIABLE_CODE = once_differentiable(print).__code__
_MISSING_DERIVATIVE = re.compile(r"derivative for '?(?:aten::)?(\w*backward\w*)'? is not implemented")
_MAX_FOREACH_SIZE = 2**12  # Gradients of up to this many elements are collected, and added in one `foreach` call.


class NoSecondDerivativeError(BilevelError):
    """The lower loss uses an operation that autograd cannot differentiate twice."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"The lower loss goes through {operation}, which has no second derivative. Give the solver "
            '`Projection(products="difference")`, which needs none. MAML and ANIL cannot do without: in their '
            "place use IMAML or LogisticHead with that setting, or `MAML(first_order=True)`."
        )


def nodes(*roots: Any) -> set[Any]:
    """Returns all nodes of the autograd graph that can be reached from the nodes `roots`."""
    visited, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) is not None and node not in visited:
            visited.add(node)
            stack += [next_node for next_node, _ in node.next_functions]
    return visited


def _custom_nodes(graph: Iterable[Any]) -> list[Any]:
    """Returns the nodes of `torch.autograd.Function`s from other code, whose backward pass may do anything."""
    functions: list[Any] = [node for node in graph if isinstance(node, BackwardCFunction)]
    return [node for node in functions if not node._forward_cls.__module__.startswith("bilevel_lightning.")]


def leaves_of(graph: Iterable[Any]) -> set[torch.Tensor]:
    """Returns the leaf tensors in which these autograd nodes accumulate gradients."""
    return {node.variable for node in graph if type(node).__name__ == "AccumulateGrad"}


def parameters_of(value: Tensor) -> list[nn.Parameter]:
    """Returns the trainable parameters that `value` was computed from, in no fixed order."""
    return [leaf for leaf in leaves_of(nodes(value.grad_fn)) if isinstance(leaf, nn.Parameter)]


def _describe_node(node: Any) -> str:
    name = node._forward_cls.__name__
    return "a module under `torch.compile`" if name == "CompiledFunction" else f"the autograd function `{name}`"


def _require_twice_differentiable(node: Any) -> None:
    """Raises `NoSecondDerivativeError` if a custom autograd node has no second derivative.

    A compiled or `once_differentiable` function is refused at once. Any other gets a hook, which raises if its backward
    pass turns out to record no graph.
    """
    function = node._forward_cls
    if (
        function.__name__ == "CompiledFunction"
        or getattr(function.backward, "__code__", None) is _ONCE_DIFFERENTIABLE_CODE
    ):
        raise NoSecondDerivativeError(_describe_node(node))
    operation = _describe_node(node)

    def check_backward(grad_inputs: Any, grad_outputs: Any) -> None:
        grad_inputs = [gradient for gradient in grad_inputs if gradient is not None]
        tracked = any(gradient is not None and gradient.requires_grad for gradient in grad_outputs)
        if (
            grad_inputs
            and tracked
            and torch.is_grad_enabled()
            and not any(gradient.requires_grad for gradient in grad_inputs)
        ):
            raise NoSecondDerivativeError(operation)

    node.register_hook(check_backward)


@contextmanager
def naming_missing_derivatives() -> Iterator[None]:
    """Turns torch's "derivative is not implemented" error into one that names the operation and a remedy."""
    try:
        yield
    except RuntimeError as error:
        if (match := _MISSING_DERIVATIVE.search(str(error))) is None:
            raise
        raise NoSecondDerivativeError(f"`{match[1].partition('_backward')[0].strip('_')}`") from None


def require_scalar(loss: object, name: str) -> Tensor:
    """Returns `loss` with zero dimensions, and raises `BilevelError` unless it is a tensor of one element."""
    if not isinstance(loss, Tensor):
        raise BilevelError(f"The {name} loss is a {type(loss).__name__}. Return a scalar tensor.")
    if loss.numel() != 1:
        raise BilevelError(
            f"The {name} loss has shape {tuple(loss.shape)}, and must be a scalar. "
            "Return the mean over the batch, as with `.mean()`."
        )
    return loss.reshape(())


def require_dependence(depends: bool) -> None:
    """Raises `BilevelError` unless the lower loss `depends` on the lower variables."""
    if not depends:
        raise BilevelError(
            "The lower loss does not depend on the lower variables. Compute it from them, "
            "without `detach()` or `torch.no_grad()`."
        )


def partials(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool, create: bool = False
) -> Sequence[Tensor | None]:
    """Returns the gradient of `output` in each input, or `None` for an input that it does not use."""
    if not output.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(output, inputs, direction, retain_graph=retain, create_graph=create, allow_unused=True)


def gradient(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool = False
) -> Tensor:
    """Returns the flat gradient of `output`, with zeros for the inputs that it does not use."""
    pairs = zip(partials(output, inputs, direction, retain=retain), inputs, strict=True)
    return flatten([torch.zeros_like(like) if grad is None else grad.to_dense() for grad, like in pairs])


@contextmanager
def collecting(leaves: Sequence[Tensor], receive: Callable[[int, Tensor], object]) -> Iterator[None]:
    """Passes each leaf's index and gradient to `receive` as soon as a backward pass has computed it.

    The gradients of all leaves are therefore never in memory together. Each leaf's `grad` is restored on exit.
    """

    def on_accumulated(index: int, leaf: Tensor) -> None:
        grad, leaf.grad = leaf.grad, None
        if grad is not None:
            receive(index, grad)

    with ExitStack() as stack:
        for index, leaf in enumerate(leaves):
            stack.callback(setattr, leaf, "grad", leaf.grad)
            leaf.grad = None
            stack.enter_context(leaf.register_post_accumulate_grad_hook(partial(on_accumulated, index)))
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
    """Adds the gradient of `roots` in each leaf to its total, and returns the indices of the leaves that got one.

    The optional callback is called during the backward pass with a leaf's index, once that leaf's total is final. It is
    not called if the graph has custom autograd functions.
    """
    reached, deferred = set[int](), dict[int, Tensor]()

    def add(index: int, grad: Tensor) -> None:
        if written or index in reached or grad.is_sparse or grad.numel() > _MAX_FOREACH_SIZE or len(leaves) <= 2:
            totals[index].add_(grad)
        else:
            deferred[index] = grad
        reached.add(index)
        if written:
            written(index)

    if not roots:
        return reached
    # A custom function may run a backward pass of its own, to leaves that the graph does not show.
    graph = nodes(*(root.grad_fn for root in roots if isinstance(root, Tensor)))
    with collecting(leaves, add), naming_missing_derivatives():
        if _custom_nodes(graph):
            written = None  # Such a pass may reach a leaf twice.
            with collecting(list(leaves_of(graph) - set(leaves)), lambda *_: None):
                torch.autograd.backward(roots, directions, retain_graph=retain)
        else:
            torch.autograd.backward(roots, directions, retain_graph=retain, inputs=leaves)
    if deferred:
        torch._foreach_add_([totals[index] for index in deferred], list(deferred.values()))
    return reached


def hides(loss: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Returns whether one of `leaves` gets a gradient although it is not in the graph of `loss`.

    That happens when a custom function runs a backward pass of its own, as reentrant activation checkpointing does.
    """
    graph = nodes(loss.grad_fn)
    hidden = list(set(leaves) - leaves_of(graph)) if _custom_nodes(graph) else []
    return bool(hidden and add_gradients([loss], hidden, [torch.zeros_like(leaf) for leaf in hidden], retain=True))


def require_second_derivatives(loss: Tensor, leaves: Sequence[Tensor]) -> None:
    """Raises if a custom function between `leaves` and `loss` has no second derivative, which autograd takes as 0."""
    graph = nodes(loss.grad_fn)
    if not (functions := _custom_nodes(graph)):
        return
    for node in functions:
        if not leaves_of(nodes(node)).isdisjoint(leaves):
            _require_twice_differentiable(node)
    if hides(loss, leaves):
        raise NoSecondDerivativeError(f"{_describe_node(functions[0])}, or another that runs layers again")


def _views_like(vector: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return unflatten(vector.view(-1), [tensor.shape for tensor in like])


class Curvature:
    """The autograd graph of ∇_y g, which serves any number of products with H = ∇²_yy g and G = ∇²_xy g.

    Args:
        lower_loss: The lower loss g, with its graph.
        upper: The leaf tensors of x.
        lower: The leaf tensors of y.
        lower_grad: A flat vector to which the value of ∇_y g is added. This object keeps only the graph.
    """

    def __init__(
        self, lower_loss: Tensor, upper: Sequence[Tensor], lower: Sequence[Tensor], lower_grad: Tensor | None = None
    ) -> None:
        with torch.enable_grad():
            require_second_derivatives(lower_loss, lower)
            indexed = enumerate(partials(lower_loss, lower, retain=True, create=True))
            grads = {index: grad.to_dense() for index, grad in indexed if grad is not None}
            self._roots = {index: get_gradient_edge(grad) for index, grad in grads.items() if grad.requires_grad}
        require_dependence(bool(grads))
        if lower_grad is not None:
            totals = _views_like(lower_grad, lower)
            for index, grad in grads.items():
                totals[index].add_(grad.detach())
        self._upper, self._lower = upper, lower

    def add_products(self, vector: Tensor, image: Tensor, mixed: Tensor) -> None:
        """Adds H·v to `image` and G·v to `mixed`, in one backward pass. All three arguments are flat."""
        directions = _views_like(vector, self._lower)
        add_gradients(
            list(self._roots.values()),
            [*self._lower, *self._upper],
            [*_views_like(image, self._lower), *_views_like(mixed, self._upper)],
            [directions[index] for index in self._roots],
            retain=True,
        )

    def add_mixed(self, vector: Tensor, mixed: Tensor) -> None:
        """Adds G·v to `mixed`, in a backward pass that computes only the gradients in x."""
        directions = _views_like(vector, self._lower)
        roots, totals = list(self._roots.values()), _views_like(mixed, self._upper)
        add_gradients(roots, self._upper, totals, [directions[index] for index in self._roots], retain=True)
