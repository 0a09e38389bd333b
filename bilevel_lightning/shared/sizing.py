"""Trial passes that tell how large a shared problem's micro-batch may be, and whether its size changes the result."""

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
GRAPH_COST = 4  # The memory of a graph for exact Hessian-vector products, as a multiple of a plain pass's.

Loss = Callable[[Any], Tensor]


@dataclass
class TrialPasses:
    """Runs passes without an autograd graph, which leave no trace in the buffers, the generators or the logs."""

    layers: nn.Module
    placement: Placement
    loss_logger: LossLogger
    mixed: torch.dtype | None

    def samples_that_fit(self, loss: Loss, smaller_batch: Any, larger_batch: Any) -> int:
        """Returns how many samples fit in one pass on every worker. It is a collective call.

        The two batches have the sizes in `TRIAL_SAMPLES`. The difference of their passes leaves out the fixed cost.
        """
        (first, _), (second, _) = self._pass(loss, smaller_batch), self._pass(loss, larger_batch)
        sample_bytes = max((second - first) // (TRIAL_SAMPLES[1] - TRIAL_SAMPLES[0]), first // 100, 1)
        count = max(memory_budget(self.placement.device) // sample_bytes, 1)
        return min(all_objects(count, self.placement.workers))

    def depends_on_micro_batch(self, loss: Loss, batch: Any) -> bool:
        """Returns whether the size of a micro-batch changes the loss.

        It does with batch statistics and with random numbers, since both belong to a whole micro-batch.
        """
        layers = (layer for layer in self.layers.modules() if isinstance(layer, _BatchNorm))
        return any(layer.training or not layer.track_running_stats for layer in layers) or self._pass(loss, batch)[1]

    def _pass(self, loss: Loss, batch: Any) -> tuple[int, bool]:
        """Returns the bytes that a pass produces, and whether it draws random numbers."""
        device, traits, workload = self.placement.device, ModuleTraits(self.layers), Workload()
        buffer_tracker, self.loss_logger.objects = (
            BufferTracker(self.layers, working_like(self.layers), 1),
            traits.metric_objects,
        )
        with evaluating(device), mixed_precision(device, self.mixed), PassContext(traits, device).kernels():
            before = generator_states(device)
            with buffer_tracker.scratch(), self.loss_logger.recording(0), workload:
                self.placement.with_weights(lambda: loss(batch))()
            return workload.bytes, generator_states(device) != before
