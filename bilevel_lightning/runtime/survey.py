"""What a network's layers need of each pass, found in one walk through them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from .modes import AwakeLayers, acts_on_mode_change
from .precision import NARROW_TYPES


class Survey:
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
