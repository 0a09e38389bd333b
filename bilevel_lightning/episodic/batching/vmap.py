"""Several episodes in one pass of a network under `vmap`, each with its own batch statistics and dropout masks.

Some layers get batching rules of their own here, where those of `vmap` are missing or launch many kernels.
"""

import random
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv2d_input, conv2d_weight

from ...core.devices import random_state, seed_device, set_random_state
from ...core.trees import Tree
from ...runtime.compilation import is_compiled
from ...runtime.kernels import Replacements, Replacing, is_batched
from ...runtime.recomputation import without_checkpoints
from .folding import normalised_by_episode

_DROPOUTS = (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d)


def vmap_episodes(
    network: nn.Module, call: Callable[..., Tree], seeds: Sequence[int], device: torch.device, *arguments: Tree
) -> Tree:
    """Applies `call` to each episode's slice of the arguments. It raises if a loop might give another result."""
    if any(map(is_compiled, network.modules())):
        raise NotImplementedError("it is compiled")
    dropouts, before = _Dropouts(seeds, device), _host_generators()

    def run_episode(episode: Tensor, *parts: Tree) -> Tree:
        replacements: dict[Any, Any] = {dropout: partial(dropouts, dropout, episode) for dropout in _DROPOUTS}
        with Replacing({**replacements, **RULES}):
            return call(*parts)

    with without_checkpoints(), warnings.catch_warnings():
        warnings.filterwarnings("error", "There is a performance drop")  # `vmap` would fall back to a loop
        results = torch.func.vmap(run_episode)(torch.empty(len(seeds), device=device), *arguments)
    if _host_generators() != before:
        raise NotImplementedError("it draws from Python's or NumPy's generator")
    attributes = (value for child in network.modules() for value in vars(child).values() if isinstance(value, Tensor))
    if any(map(is_batched, attributes)):
        raise NotImplementedError("it keeps a tensor of the pass as an attribute")
    return results


def _host_generators() -> tuple[Any, ...]:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), *state[2:]


class OutsideVmap(torch.autograd.Function):
    """A function that calls `action` outside `vmap`. Batched tensors arrive with a leading episode dimension."""

    @staticmethod
    def forward(action: Callable[..., Tensor], *tensors: Tensor | None) -> Tensor:
        raise NotImplementedError("it has a `vmap` of its own")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, action: Callable[..., Tensor], *tensors: Any) -> tuple[Tensor, int]:
        pairs = zip(tensors, in_dims[1:], strict=True)
        return action(*(tensor if dim is None else tensor.movedim(dim, 0) for tensor, dim in pairs)), 0


class _Dropouts:
    """Dropout in which each episode has its own random stream, and so the masks that it would get alone."""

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
        mask: Any = OutsideVmap.apply(lambda _: self._draw(dropout, shape, dtype, p), episode)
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


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Any:
    """Applies batch norm to each episode, without the two copies that the rule of `vmap` makes."""
    batched = [part is not None and is_batched(part) for part in (input, running_mean, running_var, weight, bias)]
    if not training or batched != [True, True, True, False, False] or input.numel() < 2 * input.shape[1]:
        return F.batch_norm(input, running_mean, running_var, weight, bias, training, momentum, eps)

    def normalised(stack: Tensor, running_means: Tensor, running_variances: Tensor) -> Tensor:
        outputs, means, variances = normalised_by_episode(len(stack), stack.flatten(0, 1), weight, bias, eps)
        running_means.lerp_(means, momentum)
        running_variances.lerp_(variances, momentum)
        return outputs.unflatten(0, stack.shape[:2])

    return OutsideVmap.apply(normalised, input, running_mean, running_var)


class _Convolution(torch.autograd.Function):
    """The derivative of ⟨conv(input, weight), output⟩ in the one of those three that is `None`.

    Its own derivatives are of the same kind. Torch's second derivative would make a call for each group.
    """

    @staticmethod
    def forward(ctx: Any, settings: tuple[Any, ...], shapes: tuple[torch.Size, ...], *operands: Any) -> Tensor:
        ctx.settings, ctx.shapes = settings, shapes
        ctx.save_for_backward(*operands)
        input, weight, output = operands
        if output is None:
            return F.conv2d(input, weight, None, *settings)
        if input is None:
            return conv2d_input(shapes[0], weight, output, *settings)
        return conv2d_weight(input, shapes[1], output, *settings)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        operands = [gradient if part is None else part for part in ctx.saved_tensors]
        gradients = [
            _Convolution.apply(ctx.settings, ctx.shapes, *operands[:position], None, *operands[position + 1 :])
            if needed
            else None
            for position, needed in enumerate(ctx.needs_input_grad[2:])
        ]
        return None, None, *gradients


def conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    """Convolves each episode with its own weights, as the groups of one convolution."""
    if padding == "same" and all(size % 2 for size in weight.shape[2:]) and dilation in (1, (1, 1)):
        padding = tuple(size // 2 for size in weight.shape[2:])
    if not (is_batched(input) and is_batched(weight)) or isinstance(padding, str) or input.ndim != 4:
        return F.conv2d(input, weight, bias, stride, padding, dilation, groups)

    def convolved(stack: Tensor, weights: Tensor) -> Tensor:
        count, device = len(stack), stack.device.type
        stack, weights = stack.transpose(0, 1).flatten(1, 2), weights.flatten(0, 1)
        if torch.is_autocast_enabled(device) and weights.dtype == torch.float32:
            stack, weights = (tensor.to(torch.get_autocast_dtype(device)) for tensor in (stack, weights))
        settings, shapes = (stride, padding, dilation, groups * count), (stack.shape, weights.shape)
        outputs: Any = _Convolution.apply(settings, shapes, stack, weights, None)
        return outputs.unflatten(1, (count, -1)).transpose(0, 1)

    outputs: Any = OutsideVmap.apply(convolved, input, weight)
    return outputs if bias is None else outputs + bias.to(outputs.dtype)[:, None, None]


def adaptive_avg_pool2d(input: Tensor, output_size: Any) -> Tensor:
    """Takes global pooling as a mean, since `vmap` has no rule for it in the channels-last layout."""
    if output_size in (1, (1, 1), [1, 1]):
        return input.mean((-2, -1), keepdim=True)
    return F.adaptive_avg_pool2d(input, output_size)


RULES: Replacements = {F.batch_norm: batch_norm, F.conv2d: conv2d, F.adaptive_avg_pool2d: adaptive_avg_pool2d}
