"""The floating-point precision of passes and steps, and which precisions a device supports."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from ..core.devices import CPU
from ..core.errors import BilevelError
from ..core.precision import all_digits, without_autocast

NARROW_TYPES = (torch.bfloat16, torch.float16)
AUTOCAST_TYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_FULL_NAMES = {"None": "32-true", "32": "32-true", "64": "64-true", "bf16": "bf16-mixed", "16": "16-mixed"}


def precision_name(precision: object) -> str:
    """Returns the full name of a precision, given any spelling that Lightning accepts."""
    return _FULL_NAMES.get(str(precision), str(precision))


def has_bfloat16(device: torch.device) -> bool:
    """Returns whether the device has bfloat16 instructions. Emulation is up to ten times slower than float32."""
    if device.type == "cpu":
        has_instructions = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        return has_instructions and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    if torch.get_device_module(device) is torch.cuda:
        return bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type != "mps"


def has_precision(precision: str, device: torch.device) -> bool:
    """Returns whether the device can run at a precision, which is given by its full name."""
    if precision == "bf16-mixed":
        return has_bfloat16(device)
    return precision != "16-mixed" or device.type != "cpu"


def chosen_precision(precision: str, device: torch.device) -> str:
    """Resolves "auto", and raises a `BilevelError` for a precision that the device lacks."""
    if precision == "auto":
        return "bf16-mixed" if has_bfloat16(device) else "32-true"
    if has_precision(precision, device):
        return precision
    if precision == "bf16-mixed":
        hardware, other = ("CPU", "32-true") if device.type == "cpu" else ("GPU", "16-mixed or 32-true")
        raise BilevelError(f"This {hardware} has no instructions for bfloat16. Use the precision {other}.")
    raise BilevelError(f"16-mixed is for GPUs. On this CPU, use the precision {chosen_precision('auto', device)}.")


def autocast_type(precision: str, device: torch.device, *, stored: torch.dtype | None = None) -> torch.dtype | None:
    """Returns the dtype to which a network autocasts at a precision, or `None` for float32.

    It raises a `BilevelError` if the device lacks that precision, and the error names the one to use.

    Args:
        precision: "32-true", "bf16-mixed" or "16-mixed". "auto" is bfloat16 on hardware with instructions for it, and
            float32 elsewhere.
        device: The device on which the network runs.
        stored: The dtype in which a saved network ran, such as `torch.float32`. "auto" keeps it if the device has it.

    Examples:
        >>> bl.autocast_type("auto", torch.device("cpu")) in (torch.bfloat16, None)
        True
        >>> bl.autocast_type("auto", torch.device("cpu"), stored=torch.float32) is None
        True
    """
    if (name := precision_name(precision)) not in ("auto", "32-true", *AUTOCAST_TYPES):
        raise BilevelError(f"The precision is {precision!r}. Give auto, 32-true, bf16-mixed or 16-mixed.")
    if name == "auto" and stored is not None:
        stored_name = {dtype: key for key, dtype in AUTOCAST_TYPES.items()}.get(stored, "32-true")
        name = stored_name if has_precision(stored_name, device) else name
    return AUTOCAST_TYPES.get(chosen_precision(name, device))


def working_dtype(network: nn.Module) -> torch.dtype:
    """Returns the dtype of inputs, targets and features: that of the trainable weights, but at least float32."""
    weights = list(network.parameters())
    deciding = [weight for weight in weights if weight.requires_grad] or weights
    return torch.float64 if any(weight.dtype == torch.float64 for weight in deciding) else torch.float32


def working_like(network: nn.Module) -> Tensor:
    """Returns an empty tensor of the working dtype on the network's device."""
    device = next((weight.device for weight in network.parameters()), CPU)
    return torch.empty(0, dtype=working_dtype(network), device=device)


def mixed_precision(device: torch.device, dtype: torch.dtype | None) -> AbstractContextManager[object]:
    """Returns the autocast of one forward pass. It caches no casts, since the weights change between passes."""
    return torch.autocast(device.type, dtype, cache_enabled=False) if dtype else nullcontext()


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Returns a context that undoes Lightning's autocast of the step, which would reach the eigendecompositions.

    Under `Trainer(deterministic=True)` it also turns TF32 off, so that float32 has its full precision.
    """
    return all_digits(device) if torch.are_deterministic_algorithms_enabled() else without_autocast(device)
