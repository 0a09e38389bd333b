"""Several episodes in one pass of a network, by `vmap`, each with its own batch statistics and dropout."""

import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.devices import random_state, seed_device, set_random_state
from ..runtime.kernels import swap, without_checkpoints
from .stacked_layers import Outside, batch_norm, conv2d, is_batched

_DROPOUTS = {name: getattr(F, name) for name in ("dropout", "dropout1d", "dropout2d", "dropout3d")}


def _in_index_order(inputs: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    if not training or (inputs.is_contiguous() and (inputs.is_cpu or not inplace)):
        return _DROPOUTS["dropout"](inputs, p, training, inplace)
    mask = _DROPOUTS["dropout"](inputs.new_ones(inputs.shape), p)
    return inputs.mul_(mask) if inplace else inputs * mask


@contextmanager
def masks_in_index_order() -> Iterator[None]:
    """Torch draws a mask in the order of memory, which `vmap` changes. With this, a loop gets the same masks."""
    with ExitStack() as stack:
        swap(stack, F, "dropout", lambda input, *more, **named: _in_index_order(input, *more, **named))
        yield


class _Dropouts:
    """Each episode draws from a stream of its own, as it would in a pass of its own."""

    def __init__(self, seeds: Sequence[int], device: torch.device) -> None:
        self._seeds, self._device, self._states = seeds, device, dict[int, Tensor]()

    def __call__(
        self, name: str, episode: Tensor, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        if not training or not p:
            return input
        shape, dtype = tuple(input.shape), input.dtype
        mask: Any = Outside.apply(lambda _: self._draw(name, shape, dtype, p), episode)
        return input.mul_(mask) if inplace else input * mask

    def _draw(self, name: str, shape: tuple[int, ...], dtype: torch.dtype, p: float) -> Tensor:
        device, masks = self._device, []
        ones = torch.ones(shape, dtype=dtype, device=device)
        for index, seed in enumerate(self._seeds):
            if index in self._states:
                set_random_state(device, self._states[index])
            else:
                seed_device(device, seed)
            masks.append(_DROPOUTS[name](ones, p))
            self._states[index] = random_state(device)
        return torch.stack(masks)


def _host_generators() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), *state[2:]


def together(
    network: nn.Module, call: Callable[..., Any], seeds: Sequence[int], device: torch.device, *arguments: Any
) -> Any:
    """`call` on each episode's part of the arguments. It raises wherever a loop might give another result."""
    if any(hasattr(child, "_orig_mod") or child._compiled_call_impl for child in network.modules()):
        raise NotImplementedError("it is compiled")
    dropouts, before = _Dropouts(seeds, device), _host_generators()

    def one(episode: Tensor, *own: Any) -> Any:
        with ExitStack() as stack:
            for name in _DROPOUTS:
                swap(stack, F, name, partial(dropouts, name, episode))
            swap(stack, F, "batch_norm", batch_norm)
            swap(stack, F, "conv2d", conv2d)
            return call(*own)

    with without_checkpoints(), warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")  # `vmap` would loop itself
        results = torch.func.vmap(one)(torch.empty(len(seeds), device=device), *arguments)
    if _host_generators() != before:
        raise NotImplementedError("it draws from Python's or NumPy's generator")
    kept = (value for child in network.modules() for value in vars(child).values() if isinstance(value, Tensor))
    if any(map(is_batched, kept)):
        raise NotImplementedError("it keeps a tensor of the pass as an attribute")
    return results
