"""Several episodes folded into one plain batch, for a backbone whose samples interact only in batch norm.

This avoids the copies that `vmap` makes, and compiles to one graph.
"""

from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...runtime.kernels import Replacements

_LARGE_EPISODE = 2**13  # From this many activations on, a CPU gains more by batch norm's kernel than by fewer calls.

Normalised = tuple[Tensor, Tensor, Tensor]
"""The outputs, and each episode's means and unbiased variances, without a graph."""


def folded_layers(episodes: int) -> Replacements:
    """Returns the replacements under which batch norm treats a batch as this many episodes."""
    return {F.batch_norm: partial(_batch_norm, episodes)}


def _batch_norm(
    episodes: int,
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    """Normalises each episode by its own statistics, and gives the running ones the mean of the episodes' updates."""
    if not training:
        return F.batch_norm(input, running_mean, running_var, weight, bias, training, momentum, eps)
    outputs, means, variances = normalised_by_episode(episodes, input, weight, bias, eps)
    if running_mean is not None and running_var is not None:
        running_mean.lerp_(means.mean(0), momentum)
        running_var.lerp_(variances.mean(0), momentum)
    return outputs


def normalised_by_episode(
    episodes: int, input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Normalised:
    """Applies batch norm to each of the equally large episodes that follow each other in `input`."""
    if torch.compiler.is_compiling():
        return _in_plain_operations(episodes, input, weight, bias, eps)
    # Group norm has no quick kernel for 16-bit inputs under float32 weights. A single value for each channel
    # goes to torch's batch norm too, which refuses it.
    one_by_one = torch.is_autocast_enabled(input.device.type) or input.numel() < 2 * episodes * input.shape[1]
    large_on_cpu = input.is_cpu and input.numel() >= _LARGE_EPISODE * episodes
    return (_one_by_one if one_by_one or large_on_cpu else _as_group_norm)(episodes, input, weight, bias, eps)


def _statistics_dtype(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _one_by_one(episodes: int, input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Normalised:
    means, variances = input.new_zeros(2, episodes, input.shape[1], dtype=_statistics_dtype(input))
    rows = zip(input.chunk(episodes), means, variances, strict=True)
    # The rows share a version counter, so without `data` each call's update would invalidate the earlier graphs.
    outputs = [
        F.batch_norm(part, mean.data, variance.data, weight, bias, True, 1.0, eps) for part, mean, variance in rows
    ]
    return torch.cat(outputs), means, variances


def _as_group_norm(episodes: int, input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Normalised:
    """Normalises all episodes in one call: an episode's batch norm is a group norm with a group for each channel."""
    last, channels = input.movedim(1, -1), input.shape[1]
    count = input.numel() // (episodes * channels)
    rows = last.reshape(episodes, count, 1, channels).movedim(-1, 1)
    # Channels-last is quicker on a CPU, but torch 2.9 crashes in its backward pass if only the weights need gradients.
    channels_last = rows.is_cpu and (rows.requires_grad or not torch.is_grad_enabled())
    rows = rows.contiguous(memory_format=torch.channels_last if channels_last else torch.contiguous_format)
    outputs, means, inverse_stds = torch.native_group_norm(rows, weight, bias, episodes, channels, count, channels, eps)
    variances = inverse_stds.detach().pow(-2).sub_(eps).mul_(count / (count - 1))
    return outputs.movedim(1, -1).reshape(last.shape).movedim(-1, 1), means.detach(), variances


def _in_plain_operations(
    episodes: int, input: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> Normalised:
    """Normalises with reductions and elementwise operations, which the compiler fuses with adjacent layers."""
    last = input.movedim(1, -1)
    rows = last.reshape(episodes, -1, input.shape[1]).to(_statistics_dtype(input))
    variances, means = torch.var_mean(rows, 1, correction=0)
    outputs = (rows - means[:, None]) * (variances[:, None] + eps).rsqrt()
    outputs = outputs if weight is None else outputs * weight
    outputs = outputs if bias is None else outputs + bias
    unbiased = variances.detach() * (rows.shape[1] / (rows.shape[1] - 1))
    return outputs.to(input.dtype).view(last.shape).movedim(-1, 1), means.detach(), unbiased
