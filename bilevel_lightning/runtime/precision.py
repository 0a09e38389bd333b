"""The digits with which a pass and a step compute."""

from contextlib import AbstractContextManager, nullcontext

import torch

from ..core.differences import all_digits, without_autocast


def mixed_precision(device: torch.device, enabled: bool) -> AbstractContextManager[object]:
    """bfloat16 for one forward pass. Cached casts would go stale when another point is loaded."""
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if enabled else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undoes Lightning's autocast of the whole step, which would reach the small eigendecompositions.

    Under `Trainer(deterministic=True)` it turns TF32 off too, so that float32 is float32.
    """
    return all_digits(device) if torch.are_deterministic_algorithms_enabled() else without_autocast(device)
