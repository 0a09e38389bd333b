"""What trial passes tell of a shared problem's micro-batch: how large it may be, and whether it changes the result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.devices import memory_budget
from ..engine.buffers import BufferTracker
from ..engine.metrics import LossLogger
from ..engine.variables import Placement
from ..parallel.collectives import all_objects
from ..runtime.compilation import Workload
from ..runtime.forward import ModuleTraits, PassContext, evaluating
from ..runtime.precision import mixed_precision, working_like
from ..runtime.randomness import generator_states

TRIAL_SAMPLES = 2, 4
GRAPH_COST = 4  # the memory of a graph for exact products, in plain passes

Loss = Callable[[Any], Tensor]


@dataclass
class Trials:
    """Makes passes that need no graph, and leave no trace in the buffers, the generators or the logs."""

    layers: nn.Module
    placement: Placement
    notes: LossLogger
    mixed: torch.dtype | None

    def samples_that_fit(self, loss: Loss, fewer: Any, more: Any) -> int:
        """Takes batches of the `TRIAL_SAMPLES`, whose difference leaves out what a pass costs at any size."""
        (first, _), (second, _) = self._pass(loss, fewer), self._pass(loss, more)
        sample_bytes = max((second - first) // (TRIAL_SAMPLES[1] - TRIAL_SAMPLES[0]), first // 100, 1)
        count = max(memory_budget(self.placement.device) // sample_bytes, 1)
        return min(all_objects(count, self.placement.workers))

    def depends_on_micro_batch(self, loss: Loss, batch: Any) -> bool:
        """Batch statistics are taken over a micro-batch, and random numbers are seeded for each."""
        layers = (layer for layer in self.layers.modules() if isinstance(layer, _BatchNorm))
        return any(layer.training or not layer.track_running_stats for layer in layers) or self._pass(loss, batch)[1]

    def _pass(self, loss: Loss, batch: Any) -> tuple[int, bool]:
        """Returns the bytes that it produces, and whether it draws random numbers."""
        device, survey, workload = self.placement.device, ModuleTraits(self.layers), Workload()
        ledger, self.notes.objects = BufferTracker(self.layers, working_like(self.layers), 1), survey.metric_objects
        with evaluating(device), mixed_precision(device, self.mixed), PassContext(survey, device).kernels():
            before = generator_states(device)
            with ledger.scratch(), self.notes.recording(0), workload:
                self.placement.with_weights(lambda: loss(batch))()
            return workload.bytes, generator_states(device) != before
