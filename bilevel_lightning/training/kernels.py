"""Precision and kernel choices around users' forward passes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel


@contextmanager
def twice_differentiable(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Leaves out the fused attention and recurrent kernels, which have no second derivative."""
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if any(isinstance(child, nn.RNNBase) for child in module.modules()):
            backend = torch.backends.cudnn if device.type == "cuda" else torch.backends.mkldnn
            stack.callback(setattr, backend, "enabled", backend.enabled)
            setattr(backend, "enabled", False)  # noqa: B010 (a property that the stubs lack)
        yield


def mixed_precision(device: torch.device, enabled: bool) -> AbstractContextManager[object]:
    """bfloat16 for one forward pass. Cached casts would go stale when another point is loaded."""
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if enabled else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undoes Lightning's autocast of the whole step, which would reach the small eigendecompositions."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
