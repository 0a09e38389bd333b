"""All that holds during one forward pass of a user's network."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field

import torch

from ..core.devices import is_accelerator
from .kernels import (
    INPUTS_IN_WEIGHTS_TYPE,
    TWICE_DIFFERENTIABLE,
    Replacements,
    Replacing,
    unfused_attention,
    unfused_recurrence,
)
from .precision import full_precision, mixed_precision
from .randomness import forked_generators, reseed
from .recomputation import Context, recomputing_in
from .survey import Survey


@dataclass(frozen=True)
class PassContext:
    """The seeds, the precision and the kernels of one kind of pass.

    Attributes:
        layers: What is known of those that the pass may call.
        mixed: The type that it autocasts to, if any.
        twice: Whether it will be differentiated twice.
        replacements: Further functions to call in the place of torch's.
    """

    layers: Survey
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
