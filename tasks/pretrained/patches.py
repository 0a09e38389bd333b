"""Patch dropout after the trunk of a vision transformer, where the tokens already encode their positions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def _first_patch(hidden: Tensor) -> int:
    """Returns the index of the first patch token. The patches form a square, after any class and register tokens."""
    return hidden.shape[1] - math.isqrt(hidden.shape[1]) ** 2


def sample_patches(hidden: Tensor, fraction: float) -> Tensor:
    """Keeps a random fraction of each image's patch tokens. `hidden` has the shape (images, tokens, width)."""
    first = _first_patch(hidden)
    patches = hidden[:, first:]
    order = torch.rand(patches.shape[:2], device=hidden.device).argsort(1)[:, : math.ceil(fraction * patches.shape[1])]
    return torch.cat([hidden[:, :first], patches.gather(1, order[..., None].expand(-1, -1, hidden.shape[2]))], 1)


@torch.no_grad()
def accepts_patch_subsets(hidden: Tensor, run_from: Callable[[Tensor], Tensor]) -> bool:
    """Returns whether the later blocks accept any number of patches, in any order.

    Blocks with windowed attention or relative positions do not.
    """
    if hidden.ndim != 3:
        return False
    hidden, first = hidden[:1], _first_patch(hidden)
    subset = hidden[:, : first + 3]
    try:
        features = run_from(torch.cat([subset, torch.cat([subset[:, :first], subset[:, first:].roll(1, 1)], 1)]))
    except (RuntimeError, ValueError, IndexError, AssertionError):
        return False
    return torch.allclose(features[0], features[1], rtol=1e-3, atol=1e-4)
