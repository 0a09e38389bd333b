"""Many texts or images through a model, in batches that waste little."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

_IMAGES = 32
_TEXTS, _LETTERS = 128, 8192  # the most in one batch, which is padded to its longest text


def batches_of(items: Sequence[Any]) -> Iterator[list[int]]:
    """Of their places. Texts of about one length go together."""
    if not all(isinstance(item, str) for item in items):
        yield from (list(range(start, min(start + _IMAGES, len(items)))) for start in range(0, len(items), _IMAGES))
        return
    order = sorted(range(len(items)), key=lambda place: -len(items[place]))
    start = 0
    while start < len(order):
        count = min(max(_LETTERS // max(len(items[order[start]]), 1), 8), _TEXTS)
        yield order[start : start + count]
        start += count


def placed(inputs: Any, model: nn.Module) -> Any:
    """On the model's device, and of its type."""
    if isinstance(inputs, Mapping):
        return {key: placed(value, model) for key, value in inputs.items()}
    like = next(model.parameters())
    return inputs.to(like.device, like.dtype if inputs.is_floating_point() else inputs.dtype)


@torch.no_grad()
def embedded(
    model: nn.Module,
    preprocess: Callable[[list[Any]], Any],
    items: Sequence[Any],
    advance: Callable[[int], None] | None,
) -> Tensor:
    """On a GPU, the next batch is prepared while the last one runs, since nothing is read back before the end."""
    batches, parts = list(batches_of(items)), []
    if not batches:
        raise bl.BilevelError("There is nothing to embed. Give at least one text or image.")
    for places in batches:
        parts.append(model(placed(preprocess([items[place] for place in places]), model)).clone())
        if advance is not None:
            advance(len(places))
    order = torch.tensor([place for places in batches for place in places], device="cpu")
    return torch.cat(parts).cpu()[order.argsort()]
