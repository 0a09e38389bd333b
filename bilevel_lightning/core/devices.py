"""What differs between the host and an accelerator, for any of torch's accelerators."""

import torch
from torch import Tensor

from .trees import Same, leaves, map_tensors

CPU = torch.device("cpu")
_HOST_BUDGET = 2**31


def is_accelerator(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta")


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """On `device`, without a wait for the work that is queued there."""
    return tensor.to(device, non_blocking=is_accelerator(device))


def downloaded(tree: Same) -> Same:
    """With its tensors on the host, after one wait for all of them."""
    copies = map_tensors(tree, lambda tensor: tensor.to(CPU, non_blocking=is_accelerator(tensor.device)))
    for device in filter(is_accelerator, {leaf.device for leaf in leaves(tree) if isinstance(leaf, Tensor)}):
        torch.get_device_module(device).synchronize(device)
    return copies


def random_state(device: torch.device) -> Tensor:
    """Of the global generator from which tensors on `device` draw."""
    return torch.get_device_module(device).get_rng_state(device) if is_accelerator(device) else torch.get_rng_state()


def set_random_state(device: torch.device, state: Tensor) -> None:
    if is_accelerator(device):
        torch.get_device_module(device).set_rng_state(state, device)
    else:
        torch.set_rng_state(state)


def seed_device(device: torch.device, seed: int) -> None:
    """Seeds that generator alone. `torch.manual_seed` would reach every device of the node."""
    if not is_accelerator(device):
        torch.default_generator.manual_seed(seed)
    elif hasattr(backend := torch.get_device_module(device), "default_generators"):
        backend.default_generators[device.index or 0].manual_seed(seed)
    else:
        backend.manual_seed(seed)


def total_memory(device: torch.device) -> int | None:
    """In bytes, for an accelerator that tells."""
    backend = torch.get_device_module(device if is_accelerator(device) else CPU)
    return backend.get_device_properties(device).total_memory if hasattr(backend, "get_device_properties") else None


def memory_budget(device: torch.device) -> int:
    """The bytes that one use may take by default: a quarter of a GPU. A host is shared, so there it is a fixed size."""
    memory = total_memory(device)
    return _HOST_BUDGET if memory is None else memory // 4
