"""Whether the workers still hold the same numbers, asked now and then on a step's own all-reduce."""

import zlib
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..core.trees import map_tensors

INTERVAL = 50  # steps
_BITS = 32
_CHUNK = 2**22


def checksum_bits(vectors: Sequence[Tensor], like: Tensor) -> Tensor:
    """As numbers, so that each one's sum over equal workers is 0 or their count."""
    total = torch.zeros((), dtype=torch.int64, device=like.device)
    for part in (part for vector in vectors for part in vector.view(torch.int32).split(_CHUNK)):
        total += (part * torch.arange(1, 2 * len(part), 2, device=part.device)).sum()
    return (total >> torch.arange(_BITS, device=like.device) & 1).to(like.dtype)


def agree(sums: Tensor, workers: int) -> bool:
    return set(sums.tolist()) <= {0, workers}


def first_workers(values: object, device: torch.device) -> Any:
    """Copies of the tensors in `values` as the first worker has them."""

    def received(tensor: Tensor) -> Tensor:
        copy = tensor.to(device, copy=True, memory_format=torch.contiguous_format)
        dist.broadcast(copy, 0)
        return copy.to(tensor.device)

    return map_tensors(values, received)


def digest(tensor: Tensor) -> int:
    """A checksum that is taken on the host."""
    return zlib.crc32(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
