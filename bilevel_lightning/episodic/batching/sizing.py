"""The number of episodes that a device takes in one pass, when the solver has no `micro_batch`."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inputs import tensors
from ..methods.base import Method, StackProblem
from ..methods.passes import differentiate, parts_of

CPU_MICRO_BATCH, GPU_MICRO_BATCH = 2, 16


def episodes_that_fit(method: Method, problem: StackProblem, memory: int) -> int:
    """Returns how many episodes like the one in `problem` fit their activations into `memory` bytes.

    The first call measures the tensors that a training pass saves for backward, and discards that pass.
    """
    batching, elements = problem.network.batching, sum(part.numel() for part in tensors(problem.stack[::2]))
    if batching.bytes_per_element is None:
        if not torch.is_grad_enabled():  # an evaluation before any training
            return 2
        storages: dict[int, int] = {}

        def record(tensor: Tensor) -> Tensor:
            if tensor.layout == torch.strided:
                storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(record, lambda tensor: tensor):
            unrecorded = replace(problem, network=replace(problem.network, stats_weight=0.0, compiler=None))
            differentiate(method, *parts_of(method, unrecorded))
        batching.bytes_per_element = max(sum(storages.values()), 1) / elements
    return max(int(memory / (batching.bytes_per_element * elements)), 1)
