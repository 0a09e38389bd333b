"""Copies, random generators and memory sizes, on the CPU and on any of torch's accelerators."""

import torch
from torch import Tensor

from .trees import TreeT, leaves, map_tensors

CPU = torch.device("cpu")
_HOST_BUDGET = 2**31


def is_accelerator(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta")


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """Returns `tensor` on `device`, without a host-device sync."""
    return tensor.to(device, non_blocking=is_accelerator(device))


def copy_to_host(tree: TreeT) -> TreeT:
    """Returns `tree` with its tensors on the CPU, at the cost of one host-device sync for each device."""
    copies = map_tensors(tree, lambda tensor: tensor.to(CPU, non_blocking=is_accelerator(tensor.device)))
    for device in filter(is_accelerator, {leaf.device for leaf in leaves(tree) if isinstance(leaf, Tensor)}):
        torch.get_device_module(device).synchronize(device)
    return copies


def random_state(device: torch.device) -> Tensor:
    """Returns the state of the default random generator of `device`."""
    return torch.get_device_module(device).get_rng_state(device) if is_accelerator(device) else torch.get_rng_state()


def set_random_state(device: torch.device, state: Tensor) -> None:
    if is_accelerator(device):
        torch.get_device_module(device).set_rng_state(state, device)
    else:
        torch.set_rng_state(state)


def seed_device(device: torch.device, seed: int) -> None:
    """Seeds the default generator of `device` alone, whereas `torch.manual_seed` seeds every device of the node."""
    if not is_accelerator(device):
        torch.default_generator.manual_seed(seed)
    elif hasattr(backend := torch.get_device_module(device), "default_generators"):
        backend.default_generators[device.index or 0].manual_seed(seed)
    else:
        backend.manual_seed(seed)


def total_memory(device: torch.device) -> int | None:
    """Returns an accelerator's memory in bytes, or `None` if the backend does not report it."""
    backend = torch.get_device_module(device if is_accelerator(device) else CPU)
    return backend.get_device_properties(device).total_memory if hasattr(backend, "get_device_properties") else None


def memory_budget(device: torch.device) -> int:
    """Returns the bytes that one purpose, such as a micro-batch, may take by default.

    That is a quarter of a GPU's memory. A host is shared with other programs, so there it is a fixed size.
    """
    memory = total_memory(device)
    return _HOST_BUDGET if memory is None else memory // 4
