"""Batched inference on many texts or images, with little padding and without host-device syncs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..io.threads import in_threads

_IMAGE_BATCH = 32
_MAX_TEXTS, _MAX_CHARACTERS = 128, 8192  # in one batch, counting the padding to its longest text
_SORTED_TOGETHER = 8  # this many batches of texts are tokenized together, and then sorted by their token counts
_FULL_BATCH_LENGTH = 512  # longer texts go in smaller batches, since the memory of attention grows with the square
_GPU_FACTOR = 4  # batches are this much larger on a GPU, where small ones are bound by kernel launches

PRECISIONS = {None: "32-true", torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}
"""The Trainer's `precision` for each autocast dtype."""

Batch = tuple[list[int], Any]
"""The indices of some items, and the model's inputs for them."""


def index_batches(items: Sequence[Any], factor: int = 1) -> Iterator[list[int]]:
    """Yields the items' indices in batches, with texts of similar length together. `factor` scales the batch size."""
    if not all(isinstance(item, str) for item in items):
        size = factor * _IMAGE_BATCH
        yield from (list(range(start, min(start + size, len(items)))) for start in range(0, len(items), size))
        return
    order = sorted(range(len(items)), key=lambda index: -len(items[index]))
    start = 0
    while start < len(order):
        count = factor * min(max(_MAX_CHARACTERS // max(len(items[order[start]]), 1), 8), _MAX_TEXTS)
        yield order[start : start + count]
        start += count


def prepared_batches(
    preprocess: Callable[[list[Any]], Any], items: Sequence[Any], device: torch.device
) -> Iterator[Batch]:
    """Yields preprocessed batches, each with the indices of its items.

    For a GPU, a thread prefetches them into pinned memory. On a CPU nothing is prefetched, since the model needs the
    cores.
    """
    factor, are_texts = 1 if device.type == "cpu" else _GPU_FACTOR, isinstance(items[0], str)

    def prepare(indices: list[int]) -> list[Batch]:
        inputs = preprocess([items[index] for index in indices])
        batches = _split_by_length(indices, inputs) if isinstance(inputs, Mapping) else [(indices, inputs)]
        if device.type == "cpu":
            return batches
        return [(batch_indices, _map_inputs(Tensor.pin_memory, batch)) for batch_indices, batch in batches]

    groups = index_batches(items, factor * (_SORTED_TOGETHER if are_texts else 1))
    for batches in map(prepare, groups) if device.type == "cpu" else in_threads(prepare, groups, 1):
        yield from batches


def _split_by_length(indices: list[int], inputs: Mapping[str, Tensor]) -> list[Batch]:
    """Splits padded texts into batches of similar length, and drops each batch's columns that are all padding."""
    mask = inputs.get("attention_mask")
    if mask is None or any(tensor.shape != mask.shape for tensor in inputs.values()):
        return [(indices, inputs)]
    batches, count, lengths = [], min(-(-len(indices) // 8), _SORTED_TOGETHER), mask.sum(1)
    groups: list[Tensor] = []
    for rest in lengths.argsort(descending=True, stable=True).tensor_split(count):
        budget = len(rest) * _FULL_BATCH_LENGTH**2
        while len(rest):
            size = max(budget // max(int(lengths[rest[0]]), 1) ** 2, 1)
            groups, rest = [*groups, rest[:size]], rest[size:]
    for rows in groups:
        used = mask[rows].any(0)
        batches.append(
            ([indices[row] for row in rows.tolist()], {key: tensor[rows][:, used] for key, tensor in inputs.items()})
        )
    return batches


def _map_inputs(function: Callable[[Tensor], Tensor], inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return {key: function(tensor) for key, tensor in inputs.items()}
    return function(inputs)


def to_model(inputs: Any, model: nn.Module) -> Any:
    """Moves inputs to the model's device without a host-device sync, and casts floating-point ones to its dtype."""
    weight = next(model.parameters())

    def move(tensor: Tensor) -> Tensor:
        dtype = weight.dtype if tensor.is_floating_point() else None
        return tensor.to(weight.device, dtype, non_blocking=not weight.is_cpu)

    return _map_inputs(move, inputs)


def autocasting(model: nn.Module, dtype: torch.dtype | None) -> torch.autocast:
    return torch.autocast(next(model.parameters()).device.type, dtype, enabled=dtype is not None)


@contextmanager
def inference_context(model: nn.Module, dtype: torch.dtype | None) -> Iterator[None]:
    """Disables gradients and autocasts to `dtype`.

    Under bfloat16 the outputs of embedding layers are cast too, since autocast alone would keep the residual stream in
    float32.
    """
    with torch.no_grad(), autocasting(model, dtype), ExitStack() as hooks:
        for layer in model.modules() if dtype == torch.bfloat16 else ():
            if isinstance(layer, nn.Embedding):
                hooks.enter_context(layer.register_forward_hook(lambda _, __, vectors: vectors.to(dtype)))
        yield


def embed_items(
    model: nn.Module,
    preprocess: Callable[[list[Any]], Any],
    items: Sequence[Any],
    advance: Callable[[int], object] | None,
    dtype: torch.dtype | None,
) -> Tensor:
    """Returns the items' features in their order, on the CPU. Nothing is copied back from the device before the end."""
    if not len(items):
        raise bl.BilevelError("There is nothing to embed. Give at least one text or image.")
    order, features, weight = [], [], next(model.parameters())
    with inference_context(model, dtype):
        for indices, inputs in prepared_batches(preprocess, items, weight.device):
            features.append(model(to_model(inputs, model)).to(weight.dtype, copy=True))
            order += indices
            if advance is not None:
                advance(len(indices))
    return torch.cat(features).cpu()[torch.tensor(order, device="cpu").argsort()]
