"""The step's own all-reduce. DDP's reducer sees only `.backward()`, which the step never calls."""

from collections.abc import Callable, Sequence

import torch.distributed as dist
from torch import Tensor

from ..core.vectors import flatten, unflatten


def is_lost_worker(error: BaseException) -> bool:
    """Whether a collective call failed. Gloo has no error type of its own, but names its source files."""
    return isinstance(error, dist.DistError) or (isinstance(error, RuntimeError) and "gloo/" in str(error))


def all_sum(tensors: Sequence[Tensor], workers: int) -> Sequence[Tensor]:
    """Sums tensors of one type over the workers, as one flat message."""
    if workers == 1:
        return tensors
    flat = flatten(tensors)
    dist.all_reduce(flat)
    return unflatten(flat, [tensor.shape for tensor in tensors])


class StepReduce:
    """One step's reductions. The first also carries `riders`, which so cost no call of their own."""

    def __init__(self, workers: int, riders: Callable[[], Sequence[Tensor]]) -> None:
        self._workers, self._riders = workers, riders
        self.rider_sums: Sequence[Tensor] = ()
        self.calls = 0
        self.bytes = 0

    def __call__(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        message = [*tensors, *(self._riders() if self.calls == 0 else ())]
        sums = all_sum(message, self._workers)
        if self.calls == 0:
            self.rider_sums = sums[len(tensors) :]
        self.calls += 1
        self.bytes += sum(tensor.nbytes for tensor in message)
        return sums[: len(tensors)]
