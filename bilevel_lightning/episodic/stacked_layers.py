"""Layers under `vmap`, where its own rules take many calls."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_input, conv2d_weight

from ..runtime.kernels import is_batched


class Outside(torch.autograd.Function):
    """Calls `action` outside `vmap`, on tensors whose first dimension is the episodes, where they have one."""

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
    """An episode's batch norm is a group norm with a group for each channel. `vmap`'s own rule copies twice."""
    batched = [part is not None and is_batched(part) for part in (input, running_mean, running_var, weight, bias)]
    count = input.numel() // input.shape[1]
    if (
        not training
        or batched != [True, True, True, False, False]
        or count < 2
        or torch.is_autocast_enabled(input.device.type)
    ):
        return F.batch_norm(input, running_mean, running_var, weight, bias, training, momentum, eps)

    def normalised(stack: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        last, (episodes, _, channels, *_) = stack.movedim(2, -1), stack.shape
        rows = last.reshape(episodes, count, 1, channels).movedim(-1, 1)
        # That layout is quicker on a CPU, but torch 2.9 crashes on its backward pass if only the weights need one.
        quick = rows.is_cpu and (rows.requires_grad or not torch.is_grad_enabled())
        rows = rows.contiguous(memory_format=torch.channels_last if quick else torch.contiguous_format)
        outputs, mean, inverse = torch.native_group_norm(rows, weight, bias, episodes, channels, count, channels, eps)
        means.lerp_(mean.detach(), momentum)
        variances.mul_(1 - momentum).add_(inverse.detach().pow(-2).sub_(eps), alpha=momentum * count / (count - 1))
        return outputs.movedim(1, -1).reshape(last.shape).movedim(-1, 2)

    return Outside.apply(normalised, input, running_mean, running_var)


class _Convolution(torch.autograd.Function):
    """The derivative of ⟨conv(input, weight), output⟩ in the one of those three that is `None`.

    Its own derivatives are of the same kind. Torch's second derivative would make a call for each group.
    """

    @staticmethod
    def forward(ctx: Any, settings: tuple[Any, ...], shapes: tuple[torch.Size, ...], *three: Any) -> Tensor:
        ctx.settings, ctx.shapes = settings, shapes
        ctx.save_for_backward(*three)
        input, weight, output = three
        if output is None:
            return F.conv2d(input, weight, None, *settings)
        if input is None:
            return conv2d_input(shapes[0], weight, output, *settings)
        return conv2d_weight(input, shapes[1], output, *settings)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        three = [gradient if part is None else part for part in ctx.saved_tensors]
        found = [
            _Convolution.apply(ctx.settings, ctx.shapes, *three[:place], None, *three[place + 1 :]) if needed else None
            for place, needed in enumerate(ctx.needs_input_grad[2:])
        ]
        return None, None, *found


def conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Any:
    """With each episode's own weights, the episodes are groups of one convolution."""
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

    outputs: Any = Outside.apply(convolved, input, weight)
    return outputs if bias is None else outputs + bias.to(outputs.dtype)[:, None, None]
