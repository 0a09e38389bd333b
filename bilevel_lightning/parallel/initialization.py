"""The initialization of a network that was built on the meta device, one block at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..core.devices import CPU
from ..core.errors import BilevelError
from ..core.seeds import derive_seed
from ..runtime.randomness import forked_generators, reseed
from .blocks import repeated_blocks

Initialize = Callable[[str, nn.Module], object]

_Owners = list[tuple[str, nn.Module, str]]
"""The layers that hold a tensor, each as its name, the layer, and the tensor's attribute name in it."""


def on_meta(build: Callable[[], nn.Module]) -> nn.Module:
    """Builds a network whose weights take no memory yet, for a model that no single worker can hold.

    Use it in a config, around the network's class. The module's `initialize_layer` later fills one block at a time.

    In Python, build the network under `torch.device("meta")`. By default each block is filled by its layers'
    `reset_parameters`. For weights from a file, copy them in `initialize_layer(name, layer)`.

    Memory-mapped weights, such as the safetensors that Hugging Face loads, need none of this. Set the module's
    `same_on_all_workers`, and each worker reads only its shard. Weights that the loader converts, such as fused
    experts, still pass through memory in full.

    Args:
        build: A function that builds the network.

    Examples:
        >>> bl.on_meta(lambda: nn.Linear(100_000, 100_000)).weight.is_meta
        True
    """
    with torch.device("meta"):
        return build()


def reset(layer: nn.Module) -> None:
    """Calls the layer's `reset_parameters`, or its `_reset_parameters`, if it has either."""
    method = getattr(layer, "reset_parameters", None) or getattr(layer, "_reset_parameters", None)
    if method is not None:
        method()


def is_on_meta(module: nn.Module) -> bool:
    return any(tensor.is_meta for tensor in (*module.parameters(), *module.buffers()))


def fill(module: nn.Module, initialize: Initialize) -> None:
    """Initializes the tensors on the meta device, for a module that is not sharded."""
    if is_on_meta(module):
        materialize(module, initialize, torch.initial_seed(), lambda *_: True)


def materialize(module: nn.Module, initialize: Initialize, seed: int, keep: Callable[[Tensor, Tensor], bool]) -> None:
    """Initializes every tensor on the meta device, to values that do not depend on the number of ranks.

    Args:
        module: The module. Its blocks, and the part outside them, are initialized one at a time on the CPU.
        initialize: Called for each layer that contains such a tensor, the innermost first.
        seed: Seeds the global generators, together with the layers' names.
        keep: Gets each such tensor and its values, and returns whether to put the values into the module.
    """
    owners_of: dict[Tensor, _Owners] = {}
    for name, layer in module.named_modules():
        for key, tensor in (layer._parameters | layer._buffers).items():
            if tensor is not None:
                owners_of.setdefault(tensor, []).append((name, layer, key))
    on_meta_device = [tensor for tensor in owners_of if tensor.is_meta]
    block_of = {
        tensor: name
        for name, block in repeated_blocks(module).items()
        for tensor in (*block.parameters(), *block.buffers())
    }
    final = {tensor: tensor for tensor in owners_of}
    try:
        for tensor, owners in owners_of.items():  # This hides initialized tensors from the layers' resets.
            _assign(owners, _like(tensor, torch.empty_like(tensor, device="meta")))
        for unit in dict.fromkeys(block_of.get(tensor, "") for tensor in on_meta_device):
            unit_owners = {tensor: owners_of[tensor] for tensor in on_meta_device if block_of.get(tensor, "") == unit}
            with _allocated(unit_owners):
                for name in _enclosing_layers(unit_owners):
                    with forked_generators(), torch.no_grad(), CPU:  # Lightning may set another default device.
                        reseed(derive_seed(seed, unit, name))
                        initialize(name, module.get_submodule(name))
                for tensor, ((name, layer, key), *_) in unit_owners.items():
                    if keep(tensor, values := _checked(getattr(layer, key).detach(), f"{name}.{key}", layer)):
                        final[tensor] = _like(tensor, values)
    finally:
        for tensor, owners in owners_of.items():
            _assign(owners, final[tensor])


@contextmanager
def _allocated(owners_of: dict[Tensor, _Owners]) -> Iterator[None]:
    """Allocates the tensors inside the context. Every bit is set, which is NaN, so an unfilled tensor is noticed."""
    for tensor, owners in owners_of.items():
        raw = torch.full((tensor.nbytes,), 255, dtype=torch.uint8, device="cpu")
        _assign(owners, _like(tensor, raw.view(tensor.dtype).view(tensor.shape)))
    yield
    for tensor, owners in owners_of.items():
        _assign(owners, tensor)


def _checked(values: Tensor, name: str, layer: nn.Module) -> Tensor:
    unset = values.isnan().any() if values.is_floating_point() else (values.reshape(-1).view(torch.uint8) == 255).all()
    if values.numel() and unset:
        raise BilevelError(
            f"`{name}` was built on the meta device, and nothing gave it values. Give {type(layer).__name__} a "
            "`reset_parameters` that fills it, or write the module's `initialize_layer`."
        )
    return values


def _enclosing_layers(owners_of: dict[Tensor, _Owners]) -> list[str]:
    paths = [name.split(".") for owners in owners_of.values() for name, _, _ in owners]
    names = dict.fromkeys(".".join(path[:length]) for path in paths for length in range(1, len(path) + 1))
    return sorted(names, key=lambda name: -name.count("."))


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    return nn.Parameter(values, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else values


def _assign(owners: _Owners, tensor: object) -> None:
    for _, layer, key in owners:
        setattr(layer, key, tensor)
