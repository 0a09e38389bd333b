"""The digits with which a pass and a step compute."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from ..core.digits import all_digits, without_autocast

NARROW_TYPES = (torch.bfloat16, torch.float16)


def working_dtype(network: nn.Module) -> torch.dtype:
    """The type of inputs, targets and features: that of the trainable weights, and never less than float32."""
    weights = list(network.parameters())
    deciding = [weight for weight in weights if weight.requires_grad] or weights
    return torch.float64 if any(weight.dtype == torch.float64 for weight in deciding) else torch.float32


def working_like(network: nn.Module) -> Tensor:
    """An empty tensor of the working type, on the network's device."""
    return torch.empty(0, dtype=working_dtype(network), device=next(network.parameters()).device)


def mixed_precision(device: torch.device, enabled: bool) -> AbstractContextManager[object]:
    """bfloat16 for one forward pass. Cached casts would go stale when another point is loaded."""
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if enabled else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undoes Lightning's autocast of the whole step, which would reach the small eigendecompositions.

    Under `Trainer(deterministic=True)` it turns TF32 off too, so that float32 is float32.
    """
    return all_digits(device) if torch.are_deterministic_algorithms_enabled() else without_autocast(device)
