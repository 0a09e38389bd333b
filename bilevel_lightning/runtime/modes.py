"""Training and evaluation mode. A layer's `train()` may do things: merge a LoRA update, or drop a cached bias."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

Modes = dict[nn.Module, bool]
"""Whether each layer trains, from the top down."""


def modes_of(network: nn.Module) -> Modes:
    return {layer: layer.training for layer in network.modules()}


def set_flags(modes: Modes) -> None:
    """Sets `training` alone, and calls no method."""
    for layer, training in modes.items():
        if layer.training != training:
            layer.training = training


def change_modes(modes: Modes) -> None:
    """Goes through each layer's own `train()`."""
    for layer, training in modes.items():
        if layer.training != training:
            layer.train(training)
    set_flags(modes)


@contextmanager
def modes_kept(network: nn.Module) -> Iterator[None]:
    before = modes_of(network)
    try:
        yield
    finally:
        change_modes(before)


@contextmanager
def flags_made_real(actual: Modes) -> Iterator[None]:
    """For layers that are in their `actual` modes, and whose flags say otherwise. Inside, they are what those say."""
    shown = {layer: layer.training for layer in actual}
    set_flags(actual)
    try:
        change_modes(shown)
        yield
    finally:
        change_modes(actual)
        set_flags(shown)


def acts_on_mode_change(layer: nn.Module) -> bool:
    """Whether it has a `train()` that may do more than set flags. Those of torch and transformers do not."""
    method = type(layer).train
    return method is not nn.Module.train and not method.__module__.startswith(("torch.", "transformers."))


class AwakeLayers:
    """Keeps layers in evaluation mode reading their present weights, while those change from pass to pass.

    Each is woken by `train()`, which takes a merged update out and drops a cache. Its flags then go back.
    """

    def __init__(self, layers: Sequence[nn.Module]) -> None:
        self._layers = layers
        self._before = {child: child.training for layer in layers for child in layer.modules()}
        self._flags = dict(self._before)

    def __enter__(self) -> None:
        for layer in self._layers:
            in_evaluation = _tensor_names(layer)
            layer.train(True)
            if in_evaluation - _tensor_names(layer):  # its evaluation mode needs what only `eval()` computes
                self._flags[layer] = True
        set_flags(self._flags)

    def refresh(self) -> None:
        """Before each pass, and never under swapped weights."""
        for layer in self._layers:
            layer.train(True)
        set_flags(self._flags)

    def __exit__(self, *_: object) -> None:
        for layer in self._layers:
            layer.train(True)
        change_modes(self._before)


def _tensor_names(layer: nn.Module) -> set[str]:
    return {name for name, value in (vars(layer) | layer._buffers).items() if isinstance(value, Tensor)}
