"""The tanh form of GELU with a quick second derivative. Torch's own costs more than the layer's matrix products."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_LINEAR = 2 * math.sqrt(2 / math.pi)
_CUBIC = 0.044715 * _LINEAR


def gelu(input: Tensor, approximate: str = "none") -> Tensor:
    """Computes `F.gelu`, with torch's kernels for the value and the first derivative."""
    if approximate != "tanh" or torch._C._are_functorch_transforms_active():
        return F.gelu(input, approximate=approximate)
    return _Gelu.apply(input)


class _Gelu(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return F.gelu(x, approximate="tanh")

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _GeluBackward.apply(grad, *ctx.saved_tensors)


class _GeluBackward(torch.autograd.Function):
    """The product of a gradient with the slope of x·σ(u), where u = ax + bx³.

    The second derivative is σ′(u)·(4u′ − 2a + x·u′²·(1 − 2σ(u))).
    """

    @staticmethod
    def forward(ctx: Any, grad: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(grad, x)
        return torch.ops.aten.gelu_backward(grad, x, approximate="tanh")

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor, Tensor]:
        grad, x = ctx.saved_tensors
        linear = x.new_full((), _LINEAR)
        gate = linear.addcmul(x, x, value=_CUBIC).mul_(x).sigmoid_()
        slope = linear.addcmul(x, x, value=3 * _CUBIC)
        factor = torch.rsub(gate, 1, alpha=2).mul_(x).mul_(slope).add_(4).mul_(slope).sub_(2 * _LINEAR)
        in_x = torch.ops.aten.sigmoid_backward(factor.mul_(grad).mul_(direction), gate)
        return _GeluBackward.apply(direction, x), in_x
