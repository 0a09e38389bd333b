"""The context of one forward pass through a user's network: its training modes, seeds, precision and kernels."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field

import torch
from torch import nn

from ..core.devices import is_accelerator
from .kernels import (
    INPUTS_IN_WEIGHTS_TYPE,
    TWICE_DIFFERENTIABLE,
    WIDE_LAYERS_IN_BLOCKS,
    Replacements,
    Replacing,
    unfused_attention,
    unfused_recurrence,
)
from .precision import NARROW_TYPES, full_precision, mixed_precision
from .randomness import forked_generators, reseed
from .recomputation import Context, recomputing_in
from .training_modes import UnmergedLayers, acts_on_mode_change
from .wide_linear import is_wide


class ModuleTraits:
    """The properties of a network's layers that decide how a forward pass is run.

    They are found in one walk through the layers, and hold for one step or for one batch of an evaluation.

    Attributes:
        mixed_types: Whether inputs may need a cast to a layer's dtype, as under a frozen bfloat16 base.
        recurrent: The recurrent layers.
        scripted: Whether a layer is TorchScript, whose calls a `TorchFunctionMode` does not see.
        sparse: Whether an embedding asks for sparse gradients.
        wide: Whether a frozen linear layer has very many outputs.
        metric_objects: The torchmetrics metrics in the network, by name.
    """

    def __init__(self, network: nn.Module) -> None:
        self.recurrent: list[nn.Module] = []
        self.metric_objects: dict[str, nn.Module] = {}
        self.scripted = self.sparse = self.wide = False
        self._overriding_train: list[nn.Module] = []
        self._unmerged: UnmergedLayers | None = None
        metric_class = getattr(sys.modules.get("torchmetrics.metric"), "Metric", ())
        dtypes = set()
        for name, layer in network.named_modules():
            dtypes.update([weight.dtype for weight in layer._parameters.values() if weight is not None])
            if isinstance(layer, nn.RNNBase):
                self.recurrent.append(layer)
            elif isinstance(layer, torch.jit.ScriptModule):
                self.scripted = True
            elif isinstance(layer, (nn.Embedding, nn.EmbeddingBag)):
                self.sparse |= layer.sparse
            elif type(layer) is nn.Linear:
                self.wide |= is_wide(layer.weight)
            elif isinstance(layer, metric_class):
                self.metric_objects[name] = layer
            if acts_on_mode_change(layer):
                self._overriding_train.append(layer)
        self.mixed_types = not dtypes.isdisjoint(NARROW_TYPES) or {torch.float32, torch.float64} <= dtypes

    @contextmanager
    def weights_changing(self) -> Iterator[None]:
        """Allows passes at other weights than those that the layers had when `eval()` was called."""
        in_evaluation = [
            layer
            for layer in self._overriding_train
            if not layer.training and any(weight.requires_grad for weight in layer.parameters())
        ]
        if not in_evaluation:
            yield
            return
        self._unmerged = UnmergedLayers(in_evaluation)
        try:
            with self._unmerged:
                yield
        finally:
            self._unmerged = None

    def before_pass(self) -> None:
        if self._unmerged is not None:
            self._unmerged.refresh()


@dataclass(frozen=True)
class PassContext:
    """The seeds, the precision and the kernels of one kind of pass.

    Attributes:
        traits: The properties of the layers that the pass may call.
        mixed: The dtype that the pass autocasts to, if any.
        twice: Whether the pass will be differentiated twice.
        replacements: Further functions to call in place of torch's.
    """

    traits: ModuleTraits
    device: torch.device
    mixed: torch.dtype | None = None
    twice: bool = False
    replacements: Replacements = field(default_factory=dict)

    @contextmanager
    def forward(self, seed: int, first_pass: AbstractContextManager[object], recomputation: Context) -> Iterator[None]:
        """Seeds the generators, and sets the kernels and the precision for the pass inside the context.

        The pass also runs in `first_pass`. What an activation checkpoint recomputes runs in `recomputation()` instead.
        """

        @contextmanager
        def recomputing() -> Iterator[None]:
            with recomputation(), self.kernels():
                yield

        self.traits.before_pass()
        reseed(seed, self.device)
        with first_pass, self.kernels(), mixed_precision(self.device, self.mixed), recomputing_in(recomputing):
            yield

    @contextmanager
    def kernels(self) -> Iterator[None]:
        """Selects kernels that have the derivatives which the pass needs."""
        with ExitStack() as stack:
            if self._needs_unfused_recurrence():
                stack.enter_context(unfused_recurrence(self.device))
            if self.twice and self.traits.scripted:
                stack.enter_context(unfused_attention)
            replacements = {
                **(TWICE_DIFFERENTIABLE if self.twice else {}),
                **(WIDE_LAYERS_IN_BLOCKS if self.traits.wide and self.device.type == "cpu" else {}),
                **(INPUTS_IN_WEIGHTS_TYPE if self.traits.mixed_types else {}),
                **self.replacements,
            }
            if replacements:
                stack.enter_context(Replacing(replacements))
            yield

    def _needs_unfused_recurrence(self) -> bool:
        if self.twice or not self.traits.recurrent:
            return bool(self.traits.recurrent)
        in_evaluation = any(not layer.training for layer in self.traits.recurrent)
        return in_evaluation and is_accelerator(self.device) and torch.is_grad_enabled()


@contextmanager
def evaluating(device: torch.device) -> Iterator[None]:
    """Replaces Lightning's inference mode, in which a lower problem cannot be solved, by `no_grad`.

    It also turns Lightning's autocast off, and restores the random generators on exit.
    """
    with forked_generators(device), torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield
