"""Checksums that tell whether all ranks still hold the same values, and the broadcast that repairs a difference.

The check is attached to a step's own all-reduce, once every `INTERVAL` steps.
"""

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
    """Returns the bits of a checksum as numbers. If the ranks agree, each bit sums to 0 or to the world size."""
    total = torch.zeros((), dtype=torch.int64, device=like.device)
    for chunk in (chunk for vector in vectors for chunk in vector.view(torch.int32).split(_CHUNK)):
        total += (chunk * torch.arange(1, 2 * len(chunk), 2, device=chunk.device)).sum()
    return (total >> torch.arange(_BITS, device=like.device) & 1).to(like.dtype)


def agree(sums: Tensor, world_size: int) -> bool:
    """Returns whether the all-reduced `checksum_bits` show that all ranks hold the same values."""
    return set(sums.tolist()) <= {0, world_size}


def first_workers(values: object, device: torch.device) -> Any:
    """Returns `values` with each tensor replaced by a copy of rank 0's."""

    def broadcast(tensor: Tensor) -> Tensor:
        copy = tensor.to(device, copy=True, memory_format=torch.contiguous_format)
        dist.broadcast(copy, 0)
        return copy.to(tensor.device)

    return map_tensors(values, broadcast)


def digest(tensor: Tensor) -> int:
    """Returns the CRC of a tensor's bytes, which is computed on the host."""
    return zlib.crc32(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
