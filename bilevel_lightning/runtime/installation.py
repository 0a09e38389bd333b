"""Checks of the installed torch. The functions import torch themselves, so that `--help` stays quick."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..core.errors import BilevelError

if TYPE_CHECKING:
    import torch

OLDEST_TORCH = (2, 9)
OLDEST_TORCH_FOR_SHARDS = (2, 13)


def _require_version(oldest: tuple[int, int], reason: str, alternative: str = "") -> None:
    import torch

    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < oldest:
        wanted = ".".join(map(str, oldest))
        raise BilevelError(
            f"{reason} torch {wanted} or newer, and this is {torch.__version__}. "
            f"Run `pip install --upgrade 'torch>={wanted}' torchvision`{alternative}."
        )


def require_torch() -> None:
    _require_version(OLDEST_TORCH, "bilevel-lightning needs")


def require_torch_for_shards() -> None:
    reason = "An older FSDP gives wrong gradients when workers use different layers, as experts do. So sharding needs"
    _require_version(OLDEST_TORCH_FOR_SHARDS, reason, ", or train without sharding")


def require_usable(device: "torch.device") -> None:
    """Raises a `BilevelError` for an NVIDIA GPU that this build of torch cannot drive."""
    import torch

    if device.type == "cpu" or torch.get_device_module(device) is not torch.cuda or torch.version.hip:
        return
    build, remedy = f"torch {torch.__version__}, built for CUDA {torch.version.cuda}", "or choose the CPU"
    if not torch.cuda.is_available():
        raise BilevelError(
            f"{build}, cannot start the GPU. Most often the driver is too old: CUDA 13 needs 580, and CUDA 12 needs "
            f"525. Install a build of torch for the CUDA version that `nvidia-smi` shows, {remedy}."
        )
    capability, architectures = torch.cuda.get_device_capability(device), torch.cuda.get_arch_list()
    if architectures and not _has_kernels(architectures, *capability):
        cuda_version = "12.6" if capability < (10, 0) else "13"
        raise BilevelError(
            f"{build}, has no kernels for this {torch.cuda.get_device_name(device)}, whose compute capability is "
            f"{capability[0]}.{capability[1]}. Install torch's build for CUDA {cuda_version}, {remedy}."
        )


def _has_kernels(architectures: Sequence[str], major: int, minor: int) -> bool:
    """Returns whether a build runs on a GPU. A binary runs on later GPUs of its generation, and PTX on all."""
    for kind, digits in re.findall(r"(sm|compute)_(\d+)", " ".join(architectures)):
        built = divmod(int(digits), 10)
        if built <= (major, minor) and (kind == "compute" or built[0] == major):
            return True
    return False
