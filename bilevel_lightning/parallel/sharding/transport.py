"""FSDP's two collective calls: the gather of a unit's weights, and the sum of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass
class Transport:
    """Carries the calls of all units of one network.

    Attributes:
        replicas: The workers that hold the same pieces as this one, if the shards are replicated.
        narrow: Whether float32 weights travel as bfloat16, to which the present pass would round them anyway.
        calls: Those that were made in the present step.
        bytes: The size of their whole messages.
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
        """In place."""
        if self.replicas is not None:
            dist.all_reduce(gradient, group=self.replicas)
            self.count(gradient)
        return gradient


@dataclass
class _Call:
    """What FSDP asks of a call that stands in the place of its own. Each has ended on its stream when it returns."""

    transport: Transport

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(*size, dtype=dtype, device=device)


class Gather(_Call):
    """FSDP's own `param_dtype` is fixed for a run, and difference products need float32 between plain steps."""

    def __call__(self, output_tensor: Tensor, input_tensor: Tensor, group: Any, async_op: bool = False) -> None:
        whole, piece = output_tensor, input_tensor
        if self.transport.narrow and piece.dtype == torch.float32:
            whole, piece = torch.empty_like(whole, dtype=torch.bfloat16), piece.bfloat16()
        dist.all_gather_single(whole, piece, group=group)
        self.transport.count(whole)
        if whole is not output_tensor:
            output_tensor.copy_(whole)


class ReduceScatter(_Call):
    def __call__(
        self, output_tensor: Tensor, input_tensor: Tensor, group: Any, op: Any, async_op: bool = False
    ) -> None:
        dist.reduce_scatter_single(output_tensor, input_tensor, op=op, group=group)
        self.transport.count(input_tensor)
        self.transport.sum_over_replicas(output_tensor)
