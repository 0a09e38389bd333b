"""The backbone as the methods call it: on one episode, or on a stack of them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from ..core.errors import BilevelError
from ..engine.buffers import BufferLedger
from ..runtime.compilation import Compiler, shapes_of
from ..runtime.forward import PassContext, Survey
from ..runtime.kernels import DENSE_GRADIENTS, MASKS_IN_INDEX_ORDER, Replacements
from ..runtime.logging import remark
from ..runtime.precision import mixed_precision
from .folding import folded_layers
from .inputs import Inputs, beside, mapped, rows, shapes, spreads, tensors, with_tensors
from .outputs import embed
from .stacks import joined
from .together import together

_EVALUATION_CHUNK = 256
_PASS = "backbone"

Weights = Mapping[str, Tensor]


@dataclass
class Batching:
    """What a module has found out about its backbone.

    Attributes:
        together: Whether a stack's episodes share a pass under `vmap`.
        bytes_per_number: What training keeps for each number of an episode's inputs.
        loss_forms: The shapes in which the user's losses take its outputs.
        mixing: The weights that were last probed, and whether an output then depended on other inputs.
    """

    together: bool = False
    bytes_per_number: float | None = None
    loss_forms: dict[Hashable, Any] = field(default_factory=dict)
    mixing: tuple[Hashable, bool] | None = None


@dataclass
class Network:
    """The backbone, with replayed dropout, guarded buffers and the Trainer's precision.

    Attributes:
        weight: One episode's part in the running statistics, or 0 when they must stay.
        independent: Whether an output depends on its own input alone, so that inputs may be split.
        twice: Whether an inner pass needs second derivatives.
        sharded: Whether all workers must make the same passes.
        flat: Whether a sample's outputs become one flat row.
        mixes_inputs: Whether outputs must be independent, and the backbone does not make them so.
        company: For such a backbone, the inputs beside which it sees each query alone.
        compiler: Runs the training passes that need only first derivatives of the backbone's own weights.
        episodes: How many are folded into the batch of a call.
    """

    backbone: nn.Module
    survey: Survey
    ledger: BufferLedger
    dtype: torch.dtype
    mixed: torch.dtype | None = None
    weight: float = 0.0
    independent: bool = False
    twice: bool = True
    sharded: bool = False
    batching: Batching = field(default_factory=Batching)
    flat: bool = True
    mixes_inputs: bool = False
    company: Inputs = None
    compiler: Compiler | None = None
    episodes: int = 1

    def __call__(self, inputs: Inputs, seed: int, parameters: Weights | None = None, *, inner: bool = False) -> Tensor:
        """One row of outputs for each input.

        An `inner` pass belongs to a lower problem: it moves no statistics, and can be differentiated `twice`.
        """
        count, device = len(first := tensors(inputs)[0]), first.device
        passes = PassContext(self.survey, device, self.mixed, inner and self.twice, self._replacements(parameters))

        @contextmanager
        def holding(weight: float) -> Iterator[None]:
            with self.ledger.scratch(weight), self._with(parameters):
                yield

        with passes.forward(seed, holding(0.0 if inner else self.weight), lambda: holding(0.0)):
            if self.company is not None and not inner:
                return self._one_by_one(inputs, count)
            if count <= _EVALUATION_CHUNK or not self.independent or self.sharded or self.mixes_inputs:
                return self._forward(inputs)
            chunks = (slice(start, start + _EVALUATION_CHUNK) for start in range(0, count, _EVALUATION_CHUNK))
            return torch.cat([self._forward(rows(inputs, chunk)) for chunk in chunks])

    def each(
        self, inputs: Inputs, seeds: Sequence[int], parameters: Weights | None = None, *, inner: bool = False
    ) -> Tensor:
        """The same for a stack. The inputs, the parameters and the result have a first dimension for its episodes."""
        large = self.independent and tensors(inputs)[0].shape[1] > _EVALUATION_CHUNK
        shared = len(seeds) > 1 and not large
        if shared and parameters is None and getattr(self.backbone, "takes_episodes_as_one_batch", False):
            return self._folded(inputs, seeds)
        compiles = self.compiler is not None and self.compiler.compiles(_PASS, shapes_of(inputs))
        if shared and self.batching.together and not compiles:
            try:
                return self._in_one_pass(inputs, seeds, parameters or {}, inner)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # if the fault is the network's, the loop raises it again
                self.batching.together, cause = False, str(error).partition("\n")[0][:150]
            looped = self.each(inputs, seeds, parameters, inner=inner)
            remark(f"The backbone takes one episode at a time, since it cannot be batched: {cause}")
            return looped
        outputs = []
        for index, seed in enumerate(seeds):
            episode = mapped(
                lambda part, i=index: part[i] if len(part) > 1 else part.squeeze(0), (inputs, parameters or {})
            )
            outputs.append(self(episode[0], seed, episode[1] or None, inner=inner))
        return joined(*outputs)

    def _folded(self, inputs: Inputs, seeds: Sequence[int]) -> Tensor:
        folded = replace(self, episodes=len(seeds), weight=self.weight * len(seeds))
        return folded(mapped(lambda part: part.flatten(0, 1), inputs), seeds[0]).unflatten(0, (len(seeds), -1))

    def _in_one_pass(self, inputs: Inputs, seeds: Sequence[int], parameters: Weights, inner: bool) -> Tensor:
        device, ledger = tensors(inputs)[0].device, self.ledger
        replacements = DENSE_GRADIENTS if self.survey.sparse else {}
        passes = PassContext(self.survey, device, twice=inner and self.twice, replacements=replacements)
        self.survey.before_pass()

        def call(episode: list[Tensor], weights: Weights, buffers: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            with ledger.holding(buffers) if buffers else ledger.scratch(), self._with(weights), passes.kernels():
                return self._forward(with_tensors(inputs, episode)), ledger.present() if buffers else []

        # In evaluation the episodes share the statistics, and a network that changes them cannot be batched.
        copies = [] if self.independent else ledger.copies(len(seeds))
        watch = self.compiler.observing(_PASS, shapes_of(inputs), len(seeds)) if self.compiler else nullcontext()
        with mixed_precision(device, self.mixed), watch:
            outputs, ends = together(self.backbone, call, seeds, device, tensors(inputs), dict(parameters), copies)
        ledger.record(ends, 0.0 if inner else self.weight)
        return outputs

    def _one_by_one(self, inputs: Inputs, count: int) -> Tensor:
        if self.sharded or shapes(self.company, 1) != shapes(inputs, 1):
            cause = "it is sharded" if self.sharded else "the support and the queries differ in shape"
            raise BilevelError(
                f"The backbone's output for one input depends on the others in its batch, and {cause}, so queries "
                "cannot be kept apart. Use layers that take each input alone in evaluation, or set `transductive`."
            )
        return torch.cat([self._forward(beside(self.company, inputs, row))[-1:] for row in range(count)])

    def _replacements(self, parameters: Weights | None) -> Replacements:
        return {
            **MASKS_IN_INDEX_ORDER,
            **(DENSE_GRADIENTS if parameters and self.survey.sparse else {}),
            **(folded_layers(self.episodes) if self.episodes > 1 else {}),
        }

    def _with(self, parameters: Weights | None) -> AbstractContextManager[object]:
        """What `functional_call` does, as a context that a recomputation can enter too."""
        return _reparametrize_module(self.backbone, dict(parameters), True) if parameters else nullcontext()

    def _forward(self, inputs: Inputs) -> Tensor:
        copies = mapped(Tensor.clone, inputs)  # which it may change
        arguments = self.backbone, copies, spreads(self.backbone, inputs), self.flat
        if self.compiler is None:
            return embed(*arguments).to(self.dtype)
        form = shapes_of(mapped(lambda part: part.unflatten(0, (self.episodes, -1)), inputs))
        return self.compiler.run(_PASS, form, embed, *arguments).to(self.dtype)
