"""A cache of the frozen blocks' outputs, which the unrolled training fills and its reverse pass reuses."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

from torch import Tensor, nn

from ..pretrained.trunk import blocks_in_order, first_output, make_skippable, trunk_given

_MAX_BYTES = 2**30  # Outputs beyond this size are recomputed.


class TrunkOutputCache:
    """A cache of the outputs of a network's frozen first blocks, which are its trunk.

    It does nothing for a network whose later blocks need more from the trunk than its output.

    Args:
        network: The network. The blocks before its first trainable one must draw no random numbers.
        run: A function that calls the network on an example input.
    """

    def __init__(self, network: nn.Module, run: Callable[[], Tensor]) -> None:
        def is_frozen(block: nn.Module) -> bool:
            return not any(weight.requires_grad for weight in block.parameters())

        def run_from(hidden: Tensor) -> Tensor:
            with trunk_given(hidden):
                return run()

        trunk = list(takewhile(is_frozen, blocks_in_order(network, run)))
        self._last_block = trunk[-1] if trunk and make_skippable(trunk, run, run_from) else None
        self._outputs: dict[Hashable, Tensor] = {}
        self._bytes = 0

    def clear(self) -> None:
        self._outputs, self._bytes = {}, 0

    @contextmanager
    def caching(self, key: Hashable | None) -> Iterator[None]:
        """Makes one forward pass reuse or store the trunk's output for `key`. With `None`, nothing is cached."""

        def store(_: nn.Module, __: object, output: Any) -> None:
            if not (hidden := first_output(output)).requires_grad and self._bytes + hidden.nbytes <= _MAX_BYTES:
                self._outputs[key], self._bytes = hidden.clone(), self._bytes + hidden.nbytes

        if key is None or self._last_block is None:
            yield
        elif key in self._outputs:
            with trunk_given(self._outputs[key].clone()):  # a block may change its input in place
                yield
        else:
            with self._last_block.register_forward_hook(store):
                yield
