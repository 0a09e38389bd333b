"""The fingerprint of a network, which keys whatever is computed from it and kept: caches and stored states."""

import hashlib
from collections.abc import Collection
from dataclasses import replace

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.nn.parameter import is_lazy

from ...core.errors import BilevelError
from ...parallel.collectives import all_objects
from ...storage.origins import origins_of

_CHUNK, _MULTIPLIER = 2**20, 1_000_003
_NOT_SETTINGS = ("training", "name_or_path")  # The second is a path that differs between machines.


def fingerprint(network: nn.Module) -> str:
    """Returns a hash of all that decides a network's outputs, apart from the values of its trainable parameters.

    Use it in the key of a cache of those outputs. It covers the frozen parameters and the buffers as they are now, each
    layer's class and its public attributes that are numbers or texts, and the `Origin` of each pretrained model. Add
    the type that the passes autocast to. Sharded parameters are left out, so take it before sharding.

    Args:
        network: Any module.

    Examples:
        >>> network = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.LeakyReLU(0.1))
        >>> before = bl.fingerprint(network)
        >>> network[1].negative_slope = 0.2
        >>> bl.fingerprint(network) == before
        False
    """
    return _hash([settings_fingerprint(network), frozen_fingerprint(network)])


def settings_fingerprint(network: nn.Module) -> str:
    """Returns the part of `fingerprint` that covers the layers' settings and the origins."""
    layers = [(name, type(layer).__name__, settings_of(layer)) for name, layer in network.named_modules()]
    return _hash([layers, [replace(origin, revision=None) for origin in origins_of(network).values()]])


def frozen_fingerprint(network: nn.Module) -> str:
    """Returns the part of `fingerprint` that covers the tensors. A cast to float64 does not change it."""
    tensors = [
        (name, tensor)
        for name, tensor in (*network.named_parameters(), *network.named_buffers())
        if not (tensor.requires_grad or tensor.is_meta or is_lazy(tensor) or isinstance(tensor, DTensor))
    ]
    sums = [_checksum(tensor) for _, tensor in tensors]
    # They are read together, so that a network on an accelerator costs one host-device sync.
    device = next((part.device for part in sums if not part.is_cpu), "cpu")
    values = torch.stack([part.to(device, non_blocking=True) for part in sums]).tolist() if sums else []
    return _hash([[(name, tuple(tensor.shape)) for name, tensor in tensors], values])


def _checksum(tensor: Tensor) -> Tensor:
    """Returns a checksum of the tensor's bits, which is computed on its device and is the same on any."""
    tensor = (tensor.float() if tensor.dtype == torch.float64 else tensor).to_dense().contiguous().reshape(-1)
    total = torch.zeros((), dtype=torch.int64, device=tensor.device)
    for chunk in tensor.view({1: torch.uint8, 2: torch.int16}.get(tensor.itemsize, torch.int32)).split(_CHUNK):
        total = _MULTIPLIER * total + (chunk * torch.arange(1, 2 * len(chunk) + 1, 2, device=chunk.device)).sum()
    return total


def settings_of(owner: object, ignored: Collection[str] = _NOT_SETTINGS) -> dict[str, object]:
    """Returns an object's public attributes that are numbers or texts, or collections of these."""
    return {
        name: value
        for name, value in sorted(vars(owner).items())
        if not (name.startswith("_") or name in ignored) and _is_setting(value)
    }


def _is_setting(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_setting, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)


def _hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]


def require_same_origins(module: nn.Module) -> None:
    """Raises on every rank unless all have loaded the same pretrained models. It is a collective call."""
    if not (dist.is_initialized() and (origins := origins_of(module))):
        return
    first, *others = all_objects(origins, dist.get_world_size())
    for rank, theirs in enumerate(others, 1):
        for origin, other in zip(first.values(), theirs.values(), strict=True):
            if origin.commit != other.commit:
                raise BilevelError(
                    f"Worker 0 has loaded the commit {origin.commit} of {origin.name}, and worker {rank} the commit "
                    f"{other.commit}. Give `revision: {origin.commit}`, and let every node reach the hub or share "
                    "`HF_HOME` with the first."
                )
            if part := origin.difference(other):
                raise BilevelError(
                    f"Workers 0 and {rank} have read different {part} from {origin.name}. Give every node the same "
                    "copy of that model."
                )
