"""Many texts or images through a model, in batches that waste little."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..io.threads import in_threads

_IMAGES = 32
_TEXTS, _LETTERS = 128, 8192  # the most in one batch, which is padded to its longest text
_SORTED_TOGETHER = 8  # batches of texts, whose tokens are then counted and sorted anew
_GPU_FACTOR = 4  # on the size of a batch, since a GPU would wait for the calls of smaller ones

PRECISIONS = {None: "32-true", torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}
"""Lightning's name for passes that autocast to each type."""

Batch = tuple[list[int], Any]
"""The places of some items, and the model's inputs for them."""


def batches_of(items: Sequence[Any], factor: int = 1) -> Iterator[list[int]]:
    """Of their places. Texts of about one length go together."""
    if not all(isinstance(item, str) for item in items):
        size = factor * _IMAGES
        yield from (list(range(start, min(start + size, len(items)))) for start in range(0, len(items), size))
        return
    order = sorted(range(len(items)), key=lambda place: -len(items[place]))
    start = 0
    while start < len(order):
        count = factor * min(max(_LETTERS // max(len(items[order[start]]), 1), 8), _TEXTS)
        yield order[start : start + count]
        start += count


def prepared_batches(
    preprocess: Callable[[list[Any]], Any], items: Sequence[Any], device: torch.device
) -> Iterator[Batch]:
    """For a GPU, a thread prepares the next batches in pinned memory. A CPU needs its cores for the model meanwhile."""
    factor, are_texts = 1 if device.type == "cpu" else _GPU_FACTOR, isinstance(items[0], str)

    def prepared(places: list[int]) -> list[Batch]:
        inputs = preprocess([items[place] for place in places])
        batches = _by_tokens(places, inputs) if isinstance(inputs, Mapping) else [(places, inputs)]
        return batches if device.type == "cpu" else [(own, _each(Tensor.pin_memory, batch)) for own, batch in batches]

    groups = batches_of(items, factor * (_SORTED_TOGETHER if are_texts else 1))
    for batches in map(prepared, groups) if device.type == "cpu" else in_threads(prepared, groups, 1):
        yield from batches


def _by_tokens(places: list[int], inputs: Mapping[str, Tensor]) -> list[Batch]:
    """Cuts padded texts into batches of about one length, each without the columns that are all padding."""
    mask = inputs.get("attention_mask")
    if mask is None or any(part.shape != mask.shape for part in inputs.values()):
        return [(places, inputs)]
    batches, count = [], min(-(-len(places) // 8), _SORTED_TOGETHER)
    for rows in mask.sum(1).argsort(descending=True, stable=True).tensor_split(count):
        used = mask[rows].any(0)
        batches.append(
            ([places[row] for row in rows.tolist()], {key: part[rows][:, used] for key, part in inputs.items()})
        )
    return batches


def _each(function: Callable[[Tensor], Tensor], inputs: Any) -> Any:
    return {key: function(part) for key, part in inputs.items()} if isinstance(inputs, Mapping) else function(inputs)


def placed(inputs: Any, model: nn.Module) -> Any:
    """On the model's device, and of its type. The copy does not wait for the device."""
    like = next(model.parameters())

    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None, non_blocking=not like.is_cpu)

    return _each(moved, inputs)


def autocasting(model: nn.Module, dtype: torch.dtype | None) -> torch.autocast:
    return torch.autocast(next(model.parameters()).device.type, dtype, enabled=dtype is not None)


@contextmanager
def inferring(model: nn.Module, dtype: torch.dtype | None) -> Iterator[None]:
    """Around passes without a gradient. Autocast alone would keep what flows from an embedding in float32."""
    with torch.no_grad(), autocasting(model, dtype), ExitStack() as hooks:
        for layer in model.modules() if dtype == torch.bfloat16 else ():
            if isinstance(layer, nn.Embedding):
                hooks.enter_context(layer.register_forward_hook(lambda _, __, vectors: vectors.to(dtype)))
        yield


def embedded(
    model: nn.Module,
    preprocess: Callable[[list[Any]], Any],
    items: Sequence[Any],
    advance: Callable[[int], None] | None,
    dtype: torch.dtype | None,
) -> Tensor:
    """Nothing is read back before the end, so a GPU never waits for the host."""
    if not len(items):
        raise bl.BilevelError("There is nothing to embed. Give at least one text or image.")
    order, parts, like = [], [], next(model.parameters())
    with inferring(model, dtype):
        for places, inputs in prepared_batches(preprocess, items, like.device):
            parts.append(model(placed(inputs, model)).to(like.dtype, copy=True))
            order += places
            if advance is not None:
                advance(len(places))
    return torch.cat(parts).cpu()[torch.tensor(order, device="cpu").argsort()]
