"""Many texts or images through a model, in batches that waste little."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..io.threads import in_threads

_IMAGE_BATCH = 32
_MAX_TEXTS, _MAX_CHARACTERS = 128, 8192  # the most in one batch, which is padded to its longest text
_SORTED_TOGETHER = 8  # batches of texts, whose tokens are then counted and sorted anew
_GPU_FACTOR = 4  # on the size of a batch, since a GPU would wait for the calls of smaller ones

PRECISIONS = {None: "32-true", torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}
"""Lightning's name for passes that autocast to each type."""

Batch = tuple[list[int], Any]
"""The places of some items, and the model's inputs for them."""


def index_batches(items: Sequence[Any], factor: int = 1) -> Iterator[list[int]]:
    """Of their places. Texts of about one length go together."""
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
    """For a GPU, a thread prepares the next batches in pinned memory. A CPU needs its cores for the model meanwhile."""
    factor, are_texts = 1 if device.type == "cpu" else _GPU_FACTOR, isinstance(items[0], str)

    def prepare(indices: list[int]) -> list[Batch]:
        inputs = preprocess([items[index] for index in indices])
        batches = _split_by_length(indices, inputs) if isinstance(inputs, Mapping) else [(indices, inputs)]
        return (
            batches
            if device.type == "cpu"
            else [(batch_indices, _map_inputs(Tensor.pin_memory, batch)) for batch_indices, batch in batches]
        )

    groups = index_batches(items, factor * (_SORTED_TOGETHER if are_texts else 1))
    for batches in map(prepare, groups) if device.type == "cpu" else in_threads(prepare, groups, 1):
        yield from batches


def _split_by_length(indices: list[int], inputs: Mapping[str, Tensor]) -> list[Batch]:
    """Cuts padded texts into batches of about one length, each without the columns that are all padding."""
    mask = inputs.get("attention_mask")
    if mask is None or any(tensor.shape != mask.shape for tensor in inputs.values()):
        return [(indices, inputs)]
    batches, count = [], min(-(-len(indices) // 8), _SORTED_TOGETHER)
    for rows in mask.sum(1).argsort(descending=True, stable=True).tensor_split(count):
        used = mask[rows].any(0)
        batches.append(
            ([indices[row] for row in rows.tolist()], {key: tensor[rows][:, used] for key, tensor in inputs.items()})
        )
    return batches


def _map_inputs(function: Callable[[Tensor], Tensor], inputs: Any) -> Any:
    return (
        {key: function(tensor) for key, tensor in inputs.items()} if isinstance(inputs, Mapping) else function(inputs)
    )


def to_model(inputs: Any, model: nn.Module) -> Any:
    """On the model's device, and of its type. The copy does not wait for the device."""
    weight = next(model.parameters())

    def move(tensor: Tensor) -> Tensor:
        return tensor.to(
            weight.device, weight.dtype if tensor.is_floating_point() else None, non_blocking=not weight.is_cpu
        )

    return _map_inputs(move, inputs)


def autocasting(model: nn.Module, dtype: torch.dtype | None) -> torch.autocast:
    return torch.autocast(next(model.parameters()).device.type, dtype, enabled=dtype is not None)


@contextmanager
def inference_context(model: nn.Module, dtype: torch.dtype | None) -> Iterator[None]:
    """Around passes without a gradient. Autocast alone would keep what flows from an embedding in float32."""
    with torch.no_grad(), autocasting(model, dtype), ExitStack() as hooks:
        for layer in model.modules() if dtype == torch.bfloat16 else ():
            if isinstance(layer, nn.Embedding):
                hooks.enter_context(layer.register_forward_hook(lambda _, __, vectors: vectors.to(dtype)))
        yield


def embed_items(
    model: nn.Module,
    preprocess: Callable[[list[Any]], Any],
    items: Sequence[Any],
    advance: Callable[[int], None] | None,
    dtype: torch.dtype | None,
) -> Tensor:
    """Nothing is read back before the end, so a GPU never waits for the host."""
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
