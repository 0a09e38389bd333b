"""A frozen linear layer with very many outputs, such as a language model's last, computed in blocks on a CPU.

A BLAS library passes over the result of a product several times. That is slow once the result outgrows the cache.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_MIN_OUTPUTS, _BLOCK = 2**14, 512


def is_wide(weight: Tensor) -> bool:
    """Returns whether a linear layer's weight is frozen, in float32, and has so many rows that blocks are quicker."""
    return weight.shape[0] >= _MIN_OUTPUTS and weight.dtype == torch.float32 and not weight.requires_grad


def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Computes `F.linear`, in blocks of outputs if the weight `is_wide`."""
    if (
        torch.compiler.is_compiling()
        or not (weight.ndim == 2 and is_wide(weight))
        or torch.is_autocast_enabled("cpu")
        or torch._C._are_functorch_transforms_active()
    ):
        return F.linear(input, weight, bias)
    outputs = _FrozenProduct.apply(input, weight.T)
    return outputs if bias is None else outputs + bias


class _FrozenProduct(torch.autograd.Function):
    """The product with a constant matrix. Its derivatives of any order are such products too."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix)
        if matrix.shape[1] < _MIN_OUTPUTS:
            return rows @ matrix
        rows, result = rows.contiguous(), rows.new_empty(*rows.shape[:-1], matrix.shape[1])
        for block, columns in zip(result.split(_BLOCK, -1), matrix.split(_BLOCK, 1), strict=True):
            block.copy_(rows @ columns)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (matrix,) = ctx.saved_tensors
        return _FrozenProduct.apply(grad, matrix.T), None
