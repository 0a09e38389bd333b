"""Autocast and TF32, turned off where the mathematics needs every digit of float32.

Torch's TF32 settings form a tree: that of an operation follows its backend's, and that the general one, until it is set
itself. Reading one gives the inherited value, so writing that back would cut it off from its parent for good.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial

import torch

from .devices import is_accelerator
from .global_settings import Switch, set_until_undone

_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
# The tree's name for the backend of cuBLAS and cuDNN.
_GPU: str = torch.backends.cudnn.conv.backend  # type: ignore[attr-defined]
_GENERAL, _CUDA = ("generic", "all"), (_GPU, "all")
_MATMULS = (_GPU, "matmul"), ("mkldnn", "matmul")


def _own_value(setting: tuple[str, str]) -> str:
    """Returns what was set there, or "none" if it is inherited."""
    with ExitStack() as undo:
        for parent in (_GENERAL, (setting[0], "all")):
            if parent != setting:
                undo.callback(_set, *parent, _get(*parent))
                _set(*parent, "none")
        return _get(*setting)


def _set_matmuls(undo: ExitStack, *, tf32: bool) -> None:
    for setting in _MATMULS:
        undo.callback(_set, *setting, _own_value(setting))
    # Torch refuses a mix of its two ways to say this. The older one sets both, and fails if the newer is in use.
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("high" if tf32 else "highest")
    for setting in _MATMULS:
        _set(*setting, "tf32" if tf32 else "ieee")


def _set_cudnn(undo: ExitStack, *, tf32: bool) -> None:
    """cuDNN's settings start in a state that cannot be set again, so they are changed through their parent."""
    wanted = "tf32" if tf32 else "ieee"
    undo.callback(_set, *_CUDA, _own_value(_CUDA))
    _set(*_CUDA, wanted)
    for setting in ((_GPU, "conv"), (_GPU, "rnn")):
        if (own := _get(*setting)) != wanted:
            undo.callback(_set, *setting, own)
            _set(*setting, wanted)
    # `cudnn.flags`, which CTC losses use, reads the older setting, and would refuse the mix.
    set_until_undone(undo, torch._C, "_get_cudnn_allow_tf32", lambda: tf32)


_ieee_matmuls, _tf32_matmuls = (Switch(partial(_set_matmuls, tf32=tf32)) for tf32 in (False, True))
_ieee_cudnn, _tf32_cudnn = (Switch(partial(_set_cudnn, tf32=tf32)) for tf32 in (False, True))


def may_use_tf32(device: torch.device) -> bool:
    """A CPU does only where the program has asked for it. A deterministic run never does."""
    asked = is_accelerator(device) or _get("mkldnn", "matmul") == "tf32"
    return asked and not torch.are_deterministic_algorithms_enabled()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def exact_matmuls() -> AbstractContextManager[None]:
    """Turns TF32 off for matrix products. It costs next to nothing where that is off anyway."""
    is_off = all(_get(*setting) in ("none", "ieee") for setting in _MATMULS)
    return nullcontext() if is_off and not _ieee_matmuls.is_on else _ieee_matmuls


@contextmanager
def all_digits(device: torch.device) -> Iterator[None]:
    """Turns autocast and TF32 off for every operation."""
    with without_autocast(device), _ieee_matmuls, _ieee_cudnn:
        yield


@contextmanager
def in_tf32(device: torch.device) -> Iterator[None]:
    with without_autocast(device), _tf32_matmuls, _tf32_cudnn:
        yield
