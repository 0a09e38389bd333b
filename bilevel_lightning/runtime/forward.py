"""All that holds during one forward pass of a user's network.

What a network's layers need of each pass, found in one walk through them.

Training and evaluation mode. A layer's `train()` may do things: merge a LoRA update, or drop a cached bias.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ..core.devices import is_accelerator
from .kernels import (
    INPUTS_IN_WEIGHTS_TYPE,
    TWICE_DIFFERENTIABLE,
    Replacements,
    Replacing,
    unfused_attention,
    unfused_recurrence,
)
from .precision import NARROW_TYPES, full_precision, mixed_precision
from .randomness import forked_generators, reseed
from .recomputation import Context, recomputing_in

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


class ModuleTraits:
    """It holds for one step, or one batch of an evaluation.

    Attributes:
        mixed_types: Whether the weights differ in type, as under a frozen bfloat16 base.
        recurrent: The recurrent layers.
        scripted: Whether a layer is TorchScript, which calls no function of Python's.
        sparse: Whether an embedding asks for sparse gradients.
        metric_objects: Those of torchmetrics, by name.
    """

    def __init__(self, network: nn.Module) -> None:
        self.recurrent: list[nn.Module] = []
        self.metric_objects: dict[str, nn.Module] = {}
        self.scripted = self.sparse = False
        self._acting: list[nn.Module] = []
        self._awake: AwakeLayers | None = None
        metric_class = getattr(sys.modules.get("torchmetrics.metric"), "Metric", ())
        types = set()
        for name, layer in network.named_modules():
            types.update([weight.dtype for weight in layer._parameters.values() if weight is not None])
            if isinstance(layer, nn.RNNBase):
                self.recurrent.append(layer)
            elif isinstance(layer, torch.jit.ScriptModule):
                self.scripted = True
            elif isinstance(layer, (nn.Embedding, nn.EmbeddingBag)):
                self.sparse |= layer.sparse
            elif isinstance(layer, metric_class):
                self.metric_objects[name] = layer
            if acts_on_mode_change(layer):
                self._acting.append(layer)
        self.mixed_types = not types.isdisjoint(NARROW_TYPES) or {torch.float32, torch.float64} <= types

    @contextmanager
    def weights_changing(self) -> Iterator[None]:
        """Around passes at other weights than those with which `eval()` was called."""
        asleep = [
            layer
            for layer in self._acting
            if not layer.training and any(weight.requires_grad for weight in layer.parameters())
        ]
        if not asleep:
            yield
            return
        self._awake = AwakeLayers(asleep)
        try:
            with self._awake:
                yield
        finally:
            self._awake = None

    def before_pass(self) -> None:
        if self._awake is not None:
            self._awake.refresh()


@dataclass(frozen=True)
class PassContext:
    """The seeds, the precision and the kernels of one kind of pass.

    Attributes:
        layers: What is known of those that the pass may call.
        mixed: The type that it autocasts to, if any.
        twice: Whether it will be differentiated twice.
        replacements: Further functions to call in the place of torch's.
    """

    layers: ModuleTraits
    device: torch.device
    mixed: torch.dtype | None = None
    twice: bool = False
    replacements: Replacements = field(default_factory=dict)

    @contextmanager
    def forward(self, seed: int, first: AbstractContextManager[object], again: Context) -> Iterator[None]:
        """Around the pass. `first` is entered too, and `again` wherever an activation checkpoint repeats a part."""

        @contextmanager
        def repeating() -> Iterator[None]:
            with again(), self.kernels():
                yield

        self.layers.before_pass()
        reseed(seed, self.device)
        with first, self.kernels(), mixed_precision(self.device, self.mixed), recomputing_in(repeating):
            yield

    @contextmanager
    def kernels(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._needs_unfused_recurrence():
                stack.enter_context(unfused_recurrence(self.device))
            if self.twice and self.layers.scripted:
                stack.enter_context(unfused_attention)
            replacements = {
                **(TWICE_DIFFERENTIABLE if self.twice else {}),
                **(INPUTS_IN_WEIGHTS_TYPE if self.layers.mixed_types else {}),
                **self.replacements,
            }
            if replacements:
                stack.enter_context(Replacing(replacements))
            yield

    def _needs_unfused_recurrence(self) -> bool:
        if self.twice or not self.layers.recurrent:
            return bool(self.layers.recurrent)
        in_evaluation = any(not layer.training for layer in self.layers.recurrent)
        return in_evaluation and is_accelerator(self.device) and torch.is_grad_enabled()


@contextmanager
def evaluating(device: torch.device) -> Iterator[None]:
    """Lightning evaluates in inference mode, where a lower problem could not be solved."""
    with forked_generators(device), torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield
