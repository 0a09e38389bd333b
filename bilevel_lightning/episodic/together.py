"""Several episodes in one pass of a network, by `vmap`, each with its own batch statistics and dropout."""

import random
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.devices import random_state, seed_device, set_random_state
from ..core.trees import Tree
from ..runtime.compilation import is_compiled
from ..runtime.kernels import Replacing, is_batched
from ..runtime.recomputation import without_checkpoints
from .stacked_layers import RULES, Outside

_DROPOUTS = (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d)


class _Dropouts:
    """Each episode draws from a stream of its own, as it would in a pass of its own."""

    def __init__(self, seeds: Sequence[int], device: torch.device) -> None:
        self._seeds, self._device, self._states = seeds, device, dict[int, Tensor]()

    def __call__(
        self,
        dropout: Callable[..., Tensor],
        episode: Tensor,
        input: Tensor,
        p: float = 0.5,
        training: bool = True,
        inplace: bool = False,
    ) -> Tensor:
        if not training or not p:
            return input
        shape, dtype = tuple(input.shape), input.dtype
        mask: Any = Outside.apply(lambda _: self._draw(dropout, shape, dtype, p), episode)
        return input.mul_(mask) if inplace else input * mask

    def _draw(self, dropout: Callable[..., Tensor], shape: tuple[int, ...], dtype: torch.dtype, p: float) -> Tensor:
        device, masks = self._device, []
        ones = torch.ones(shape, dtype=dtype, device=device)
        for index, seed in enumerate(self._seeds):
            if index in self._states:
                set_random_state(device, self._states[index])
            else:
                seed_device(device, seed)
            masks.append(dropout(ones, p))
            self._states[index] = random_state(device)
        return torch.stack(masks)


def _host_generators() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), *state[2:]


def together(
    network: nn.Module, call: Callable[..., Tree], seeds: Sequence[int], device: torch.device, *arguments: Tree
) -> Tree:
    """`call` on each episode's part of the arguments. It raises wherever a loop might give another result."""
    if any(map(is_compiled, network.modules())):
        raise NotImplementedError("it is compiled")
    dropouts, before = _Dropouts(seeds, device), _host_generators()

    def one(episode: Tensor, *parts: Tree) -> Tree:
        replacements: dict[Any, Any] = {dropout: partial(dropouts, dropout, episode) for dropout in _DROPOUTS}
        with Replacing({**replacements, **RULES}):
            return call(*parts)

    with without_checkpoints(), warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")  # `vmap` would loop itself
        results = torch.func.vmap(one)(torch.empty(len(seeds), device=device), *arguments)
    if _host_generators() != before:
        raise NotImplementedError("it draws from Python's or NumPy's generator")
    kept = (value for child in network.modules() for value in vars(child).values() if isinstance(value, Tensor))
    if any(map(is_batched, kept)):
        raise NotImplementedError("it keeps a tensor of the pass as an attribute")
    return results
