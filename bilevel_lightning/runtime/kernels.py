"""Precision and kernel choices around users' forward passes."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

import torch
import torch.utils.checkpoint as checkpoints
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..core.differences import all_digits

_OLD_WEIGHT_NORM = importlib.import_module("torch.nn.utils.weight_norm")
_FRAME = checkpoints._CheckpointFrame


def swap(stack: ExitStack, owner: object, name: str, value: object) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _weight_norm(direction: Tensor, length: Tensor, dim: int = 0) -> Tensor:
    return direction * (length / torch.norm_except_dim(direction, 2, dim))


@contextmanager
def twice_differentiable(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Leaves out the fused attention and recurrent kernels, which have no second derivative.

    The fused weight norm has a wrong one.
    """
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        for owner in (torch, _OLD_WEIGHT_NORM):
            swap(stack, owner, "_weight_norm", _weight_norm)
        if any(isinstance(child, nn.RNNBase) for child in module.modules()):
            backend = torch.backends.cudnn if device.type == "cuda" else torch.backends.mkldnn
            swap(stack, backend, "enabled", False)
        yield


@contextmanager
def recomputing_in(context: Callable[[], AbstractContextManager[object]]) -> Iterator[None]:
    """Activation checkpoints that are made inside run their layers again under `context`.

    Torch restores only the generators and autocast for that, and has no hook for more. Reentrant checkpoints
    become non-reentrant ones, since they hide their weights from the graph and have no second derivative.
    """

    def frame(recompute: Callable[..., Any], *settings: Any, **more: Any) -> Any:
        def again(*inputs: Any, **named: Any) -> Any:
            with context(), recomputing_in(context):
                return recompute(*inputs, **named)

        return _FRAME(again, *settings, **more)

    with ExitStack() as stack:
        swap(stack, checkpoints, "_CheckpointFrame", frame)
        swap(stack, checkpoints, "CheckpointFunction", SimpleNamespace(apply=_non_reentrant))
        yield


@contextmanager
def without_checkpoints() -> Iterator[None]:
    """For a pass that cannot be run again in part."""

    def refuse(*_: Any, **__: Any) -> None:
        raise NotImplementedError("it has activation checkpoints")

    with ExitStack() as stack:
        swap(stack, checkpoints, "_CheckpointFrame", refuse)
        swap(stack, checkpoints, "CheckpointFunction", SimpleNamespace(apply=refuse))
        yield


def _non_reentrant(function: Callable[..., Any], preserve: bool, *inputs: Any) -> Any:
    return checkpoints.checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=preserve)


def mixed_precision(device: torch.device, enabled: bool) -> AbstractContextManager[object]:
    """bfloat16 for one forward pass. Cached casts would go stale when another point is loaded."""
    return torch.autocast(device.type, torch.bfloat16, cache_enabled=False) if enabled else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Undoes Lightning's autocast of the whole step, which would reach the small eigendecompositions.

    Under `Trainer(deterministic=True)` it turns TF32 off too, so that float32 is float32.
    """
    if torch.are_deterministic_algorithms_enabled():
        return all_digits(device)
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()
