"""What an autograd graph would get wrong without a word, found before it is differentiated."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction, once_differentiable

from .errors import BilevelError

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
