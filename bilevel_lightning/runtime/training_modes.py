"""The training modes of layers.

A layer's training mode is more than its `training` flag, since its `train()` may merge a LoRA update or drop a cached
bias. So this module distinguishes setting the flags from calling `train()`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

Modes = dict[nn.Module, bool]
"""The `training` flag of each layer, with parents before their children."""


def modes_of(network: nn.Module) -> Modes:
    return {layer: layer.training for layer in network.modules()}


def set_flags(modes: Modes) -> None:
    """Sets each layer's `training` flag without calling its `train()`."""
    for layer, training in modes.items():
        if layer.training != training:
            layer.training = training


def change_modes(modes: Modes) -> None:
    """Sets each layer's mode by calling its `train()`."""
    for layer, training in modes.items():
        if layer.training != training:
            layer.train(training)
    set_flags(modes)


@contextmanager
def modes_kept(network: nn.Module) -> Iterator[None]:
    """Restores the modes of the network's layers on exit."""
    before = modes_of(network)
    try:
        yield
    finally:
        change_modes(before)


@contextmanager
def flags_made_real(actual: Modes) -> Iterator[None]:
    """Puts layers into the modes that their flags show, and restores their `actual` modes and the flags on exit.

    It is for layers whose flags were set without calling `train()`.
    """
    flags = {layer: layer.training for layer in actual}
    set_flags(actual)
    try:
        change_modes(flags)
        yield
    finally:
        change_modes(actual)
        set_flags(flags)


def acts_on_mode_change(layer: nn.Module) -> bool:
    """Returns whether the layer's `train()` may do more than set flags. Those of torch and transformers do not."""
    method = type(layer).train
    return method is not nn.Module.train and not method.__module__.startswith(("torch.", "transformers."))


class UnmergedLayers:
    """A context in which layers in evaluation mode read their current weights, although those change between passes.

    It calls each layer's `train()`, which unmerges an update and drops a cache, and then restores the layer's flags.
    """

    def __init__(self, layers: Sequence[nn.Module]) -> None:
        self._layers = layers
        self._before = {child: child.training for layer in layers for child in layer.modules()}
        self._flags = dict(self._before)

    def __enter__(self) -> None:
        for layer in self._layers:
            eval_tensors = _tensor_names(layer)
            layer.train(True)
            if eval_tensors - _tensor_names(layer):  # Its evaluation mode needs tensors that only `eval()` computes.
                self._flags[layer] = True
        set_flags(self._flags)

    def refresh(self) -> None:
        """Drops the layers' caches again. Call it before each pass, and never while their weights are swapped."""
        for layer in self._layers:
            layer.train(True)
        set_flags(self._flags)

    def __exit__(self, *_: object) -> None:
        for layer in self._layers:
            layer.train(True)
        change_modes(self._before)


def _tensor_names(layer: nn.Module) -> set[str]:
    return {name for name, value in (vars(layer) | layer._buffers).items() if isinstance(value, Tensor)}
