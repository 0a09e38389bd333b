"""Cuts a network after one of its blocks, so that a cached output can replace everything before the cut (the trunk).

The code is independent of the architecture. It finds the blocks in the same way as sharding does, and the dependencies
on weights from the autograd graph. Each `run` argument calls the network on some fixed input.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl


class _Given(threading.local):
    """The output that replaces the trunk in this thread. `torch.compile` cannot trace a `ContextVar`."""

    output: Tensor | None = None


_given = _Given()


def blocks_in_order(network: nn.Module, run: Callable[[], Tensor]) -> list[nn.Module]:
    """Returns the repeated blocks that `run` calls exactly once, in the order of the calls."""
    called: list[nn.Module] = []
    with ExitStack() as hooks, torch.no_grad():
        for block in bl.repeated_blocks(network).values():
            hooks.enter_context(block.register_forward_pre_hook(lambda block, _: called.append(block)))
        run()
    return [block for block in called if called.count(block) == 1]


def weights_behind(output: Tensor) -> set[Tensor]:
    """Returns the leaves of the output's autograd graph, which are the trainable weights that it depends on."""
    weights, seen, pending = set(), set(), [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            weights.update([node.variable] if hasattr(node, "variable") else [])
            pending += [earlier for earlier, _ in node.next_functions]
    return weights


def weights_after(block: nn.Module, run: Callable[[], Tensor]) -> set[Tensor]:
    """Returns the weights on which the network's output depends and the block's output does not."""
    before: set[Tensor] = set()

    def record(_: nn.Module, __: object, output: Any) -> None:
        before.update(weights_behind(first_output(output)))

    with block.register_forward_hook(record):
        return weights_behind(run()) - before


def first_output(output: Any) -> Tensor:
    return output[0] if isinstance(output, tuple | list) else output


class _Reached(Exception):
    """Stops a forward pass at a block, and carries that block's output."""

    pass


def output_of(block: nn.Module, run: Callable[[], Tensor]) -> Any:
    """Returns the block's output, without running anything after the block."""

    def stop(_: nn.Module, __: object, output: object) -> None:
        raise _Reached(output)

    try:
        with block.register_forward_hook(stop):
            run()
    except _Reached as reached:
        return reached.args[0]
    raise AssertionError("The block did not run.")


@contextmanager
def trunk_given(output: Tensor) -> Iterator[None]:
    """Makes a trunk that `make_skippable` has patched return `output`, without running its blocks."""
    outer, _given.output = _given.output, output
    try:
        yield
    finally:
        _given.output = outer


def make_skippable(trunk: Sequence[nn.Module], run: Callable[[], Tensor], run_from: Callable[[Tensor], Tensor]) -> bool:
    """Patches the trunk's blocks so that `trunk_given` skips them, and returns whether that worked.

    `run_from` calls the network with a given output of the trunk. If its result differs from that of `run`, the blocks
    are restored.
    """
    with torch.no_grad():
        expected, output = run(), output_of(trunk[-1], run)
        extra_outputs = len(output) - 1 if isinstance(output, tuple | list) else None
        for block in trunk:
            vars(block)["forward"] = partial(_skipping, block, block is trunk[-1], extra_outputs)
        try:
            if torch.allclose(run_from(first_output(output)), expected, rtol=1e-4, atol=1e-5):
                return True
        except (RuntimeError, ValueError, TypeError, IndexError, AttributeError, AssertionError):
            pass  # for example, layers between the blocks change the shape
    for block in trunk:
        del vars(block)["forward"]
    return False


def trunk_output(trunk: Sequence[nn.Module], run: Callable[[], Tensor]) -> Tensor:
    return first_output(output_of(trunk[-1], run))


def _skipping(block: nn.Module, is_last: bool, extra_outputs: int | None, *args: Any, **kwargs: Any) -> Any:
    """Replaces the `forward` of a block in the trunk.

    If the block returns a tuple, `extra_outputs` is the number of its entries after the hidden state.
    """
    if (given := _given.output) is None:
        return type(block).forward(block, *args, **kwargs)
    output = given if is_last else [*args, *kwargs.values()][0]
    return output if extra_outputs is None else (output, *[None] * extra_outputs)
