"""First values for a network that was built on the meta device, one block at a time."""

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

_Places = list[tuple[str, nn.Module, str]]  # a tensor's owners: each one's name, itself, and its key there


def on_meta(build: Callable[[], nn.Module]) -> nn.Module:
    """Builds a network whose weights take no memory yet, for a model that no single worker can hold.

    Use it in a config, around the network's class. The module's `initialize_layer` later fills one block at a time.

    In Python, build the network under `torch.device("meta")`. By default each block is made by its layers'
    `reset_parameters`. For weights from a file, copy them in `initialize_layer(name, layer)`.

    A mapped file, as Hugging Face loads safetensors, needs none of this. Set the module's `same_on_all_workers`, and
    each worker reads only its part. Weights that the loader converts, such as fused experts, pass through memory whole.

    Args:
        build: Makes the network when it is called.

    Examples:
        >>> bl.on_meta(lambda: nn.Linear(100_000, 100_000)).weight.is_meta
        True
    """
    with torch.device("meta"):
        return build()


def reset(layer: nn.Module) -> None:
    method = getattr(layer, "reset_parameters", None) or getattr(layer, "_reset_parameters", None)
    if method is not None:
        method()


def is_on_meta(module: nn.Module) -> bool:
    return any(tensor.is_meta for tensor in (*module.parameters(), *module.buffers()))


def fill(module: nn.Module, initialize: Initialize) -> None:
    """Gives values to what was built on the meta device, for a module that stays whole."""
    if is_on_meta(module):
        materialise(module, initialize, torch.initial_seed(), lambda *_: True)


def materialise(module: nn.Module, initialize: Initialize, seed: int, keep: Callable[[Tensor, Tensor], bool]) -> None:
    """Gives every tensor on the meta device its values, which do not depend on the workers.

    Args:
        module: Its blocks are made in turn, on the CPU, and then the rest.
        initialize: Called for each layer around those tensors, the innermost first.
        seed: With the layers' names, it seeds the global generators.
        keep: Gets each such tensor and its values, and tells whether they go into the module.
    """
    places: dict[Tensor, _Places] = {}
    for name, layer in module.named_modules():
        for key, tensor in (layer._parameters | layer._buffers).items():
            if tensor is not None:
                places.setdefault(tensor, []).append((name, layer, key))
    empty = [tensor for tensor in places if tensor.is_meta]
    home = {
        tensor: name
        for name, block in repeated_blocks(module).items()
        for tensor in (*block.parameters(), *block.buffers())
    }
    final = {tensor: tensor for tensor in places}
    try:
        for tensor, owners in places.items():  # so that a layer's reset cannot reach what has values already
            _put(owners, _like(tensor, torch.empty_like(tensor, device="meta")))
        for unit in dict.fromkeys(home.get(tensor, "") for tensor in empty):
            unit_places = {tensor: places[tensor] for tensor in empty if home.get(tensor, "") == unit}
            with _in_memory(unit_places):
                for name in _around(unit_places):
                    with forked_generators(), torch.no_grad(), CPU:  # whatever device Lightning has made the default
                        reseed(derive_seed(seed, unit, name))
                        initialize(name, module.get_submodule(name))
                for tensor, ((name, layer, key), *_) in unit_places.items():
                    if keep(tensor, values := _checked(getattr(layer, key).detach(), f"{name}.{key}", layer)):
                        final[tensor] = _like(tensor, values)
    finally:
        for tensor, owners in places.items():
            _put(owners, final[tensor])


@contextmanager
def _in_memory(places: dict[Tensor, _Places]) -> Iterator[None]:
    """Every bit is set, which is NaN, so that a tensor that nothing fills shows."""
    for tensor, owners in places.items():
        raw = torch.full((tensor.nbytes,), 255, dtype=torch.uint8, device="cpu")
        _put(owners, _like(tensor, raw.view(tensor.dtype).view(tensor.shape)))
    yield
    for tensor, owners in places.items():
        _put(owners, tensor)


def _checked(values: Tensor, name: str, layer: nn.Module) -> Tensor:
    unset = values.isnan().any() if values.is_floating_point() else (values.reshape(-1).view(torch.uint8) == 255).all()
    if values.numel() and unset:
        raise BilevelError(
            f"`{name}` was built on the meta device, and nothing gave it values. Give {type(layer).__name__} a "
            "`reset_parameters` that fills it, or write the module's `initialize_layer`."
        )
    return values


def _around(places: dict[Tensor, _Places]) -> list[str]:
    paths = [name.split(".") for owners in places.values() for name, _, _ in owners]
    names = dict.fromkeys(".".join(path[:length]) for path in paths for length in range(1, len(path) + 1))
    return sorted(names, key=lambda name: -name.count("."))


def _like(tensor: Tensor, values: Tensor) -> Tensor:
    return nn.Parameter(values, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else values


def _put(owners: _Places, tensor: object) -> None:
    for _, layer, key in owners:
        setattr(layer, key, tensor)
