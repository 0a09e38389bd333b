"""Contexts that turn autocast and TF32 off where a computation needs the full precision of float32.

Torch's TF32 settings form a tree: an operation inherits its backend's setting, and a backend the global one, until it
is set explicitly. Reading a setting gives the inherited value, so writing that value back would end the inheritance for
good.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial

import torch

from .devices import is_accelerator
from .global_settings import Switch, set_until_undone

_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
# This is the name that the settings use for the backend of cuBLAS and cuDNN.
_GPU: str = torch.backends.cudnn.conv.backend  # type: ignore[attr-defined]
_GENERAL, _CUDA = ("generic", "all"), (_GPU, "all")
_MATMULS = (_GPU, "matmul"), ("mkldnn", "matmul")


def _explicit_value(setting: tuple[str, str]) -> str:
    """Returns the value that was set explicitly for `setting`, or "none" if it inherits one."""
    with ExitStack() as undo:
        for parent in (_GENERAL, (setting[0], "all")):
            if parent != setting:
                undo.callback(_set, *parent, _get(*parent))
                _set(*parent, "none")
        return _get(*setting)


def _set_matmuls(undo: ExitStack, *, tf32: bool) -> None:
    for setting in _MATMULS:
        undo.callback(_set, *setting, _explicit_value(setting))
    # Torch refuses a mix of its two APIs for TF32. The older one sets both, and fails if the newer one is in use.
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("high" if tf32 else "highest")
    for setting in _MATMULS:
        _set(*setting, "tf32" if tf32 else "ieee")


def _set_cudnn(undo: ExitStack, *, tf32: bool) -> None:
    """Sets cuDNN's precision through the parent setting, since the initial state of its own cannot be restored."""
    precision = "tf32" if tf32 else "ieee"
    undo.callback(_set, *_CUDA, _explicit_value(_CUDA))
    _set(*_CUDA, precision)
    for setting in ((_GPU, "conv"), (_GPU, "rnn")):
        if (current := _get(*setting)) != precision:
            undo.callback(_set, *setting, current)
            _set(*setting, precision)
    # `cudnn.flags`, which CTC losses use, reads the older setting, and would refuse the mix.
    set_until_undone(undo, torch._C, "_get_cudnn_allow_tf32", lambda: tf32)


_ieee_matmuls, _tf32_matmuls = (Switch(partial(_set_matmuls, tf32=tf32)) for tf32 in (False, True))
_ieee_cudnn, _tf32_cudnn = (Switch(partial(_set_cudnn, tf32=tf32)) for tf32 in (False, True))


def may_use_tf32(device: torch.device) -> bool:
    """Returns whether TF32 is allowed. A CPU needs it enabled explicitly, and a deterministic run forbids it."""
    allowed = is_accelerator(device) or _get("mkldnn", "matmul") == "tf32"
    return allowed and not torch.are_deterministic_algorithms_enabled()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def exact_matmuls() -> AbstractContextManager[None]:
    """Turns TF32 off for matrix products. It costs next to nothing if TF32 is off already."""
    is_off = all(_get(*setting) in ("none", "ieee") for setting in _MATMULS)
    return nullcontext() if is_off and not _ieee_matmuls.is_on else _ieee_matmuls


@contextmanager
def all_digits(device: torch.device) -> Iterator[None]:
    """Turns autocast and TF32 off for every operation."""
    with without_autocast(device), _ieee_matmuls, _ieee_cudnn:
        yield


@contextmanager
def tf32_precision(device: torch.device) -> Iterator[None]:
    """Turns autocast off and TF32 on for every operation."""
    with without_autocast(device), _tf32_matmuls, _tf32_cudnn:
        yield
