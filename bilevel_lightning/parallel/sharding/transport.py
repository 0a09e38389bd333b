"""Replacements for FSDP's two collectives: the all-gather of weights and the reduce-scatter of gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass
class Transport:
    """The settings and the counters that the collectives of one network's FSDP units share.

    Attributes:
        replicas: The ranks that hold the same local shards as this one, if the shards are replicated.
        narrow: Whether float32 weights are sent as bfloat16, to which the current pass would round them anyway.
        calls: The number of collectives in the current step.
        bytes: The total size of their unsharded messages.
    """

    replicas: dist.ProcessGroup | None = None
    narrow: bool = False
    calls: int = 0
    bytes: int = 0

    def reset_counts(self) -> None:
        self.calls = self.bytes = 0

    def count(self, message: Tensor) -> None:
        self.calls, self.bytes = self.calls + 1, self.bytes + message.nbytes

    def sum_over_replicas(self, gradient: Tensor) -> Tensor:
        """Sums a gradient over the replicas in place, and returns it."""
        if self.replicas is not None:
            dist.all_reduce(gradient, group=self.replicas)
            self.count(gradient)
        return gradient


@dataclass
class _Collective:
    """The interface that FSDP requires of a custom collective. Each call has finished on its stream when it returns."""

    transport: Transport

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)


class Gather(_Collective):
    """An all-gather whose dtype follows the current pass.

    FSDP's `param_dtype` is fixed for a run, but finite-difference Hessian-vector products need float32 between plain
    steps in bfloat16.
    """

    def __call__(self, output_tensor: Tensor, input_tensor: Tensor, group: Any, async_op: bool = False) -> None:
        full, shard = output_tensor, input_tensor
        if self.transport.narrow and shard.dtype == torch.float32:
            full, shard = torch.empty_like(full, dtype=torch.bfloat16), shard.bfloat16()
        dist.all_gather_single(full, shard, group=group)
        self.transport.count(full)
        if full is not output_tensor:
            output_tensor.copy_(full)


class ReduceScatter(_Collective):
    """A reduce-scatter that also sums the local shard over the replicas."""

    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: Any, op: Any, async_op: bool = False
    ) -> None:
        dist.reduce_scatter_single(output_tensor, input_tensor, op=op, group=group)
        self.transport.count(input_tensor)
        self.transport.sum_over_replicas(output_tensor)
