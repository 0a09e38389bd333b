"""The layout of a language model's batch, which spares the work on padding and on tokens that are not scored."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from .encoding import IGNORE_INDEX

_BREAK_EVEN_WIDTH = 1000  # At about this width, attention costs as much as the rest of a small model's block.
_TRIALS = 16

Group = dict[str, Tensor]
"""The rows of one forward pass, as a network's `collate` lays them out."""


def pack(lengths: Sequence[int], max_width: int) -> list[list[int]]:
    """Returns the indices of the rows that share each sequence of a batch. No row may be longer than `max_width`.

    Wider sequences leave less padding, but attention costs the square of their width. So it tries several widths, up to
    twice the longest row, and takes the cheapest.
    """

    def cost(sequences: list[list[int]]) -> int:
        width = max(sum(lengths[index] for index in sequence) for sequence in sequences)
        return len(sequences) * width * (width + _BREAK_EVEN_WIDTH)

    longest = max(lengths)
    widths = range(longest, min(2 * longest, max_width) + 1, math.ceil(longest / _TRIALS))
    return min((_first_fit_decreasing(lengths, width) for width in widths), key=cost)


def _first_fit_decreasing(lengths: Sequence[int], width: int) -> list[list[int]]:
    sequences, room = [list[int]() for _ in lengths], np.full(len(lengths), width)
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        first = (room >= lengths[index]).argmax()
        sequences[first].append(index)
        room[first] -= lengths[index]
    return list(filter(None, sequences))


def padded(rows: Sequence[Sequence[int]], value: int, sequences: Sequence[Sequence[int]] | None = None) -> Tensor:
    """Returns the rows joined into `sequences`, or each in its own, and padded on the right."""
    joined = rows if sequences is None else [[item for index in part for item in rows[index]] for part in sequences]
    return pad_sequence([torch.tensor(row, device="cpu") for row in joined], True, value)


def scored_targets(rows: Sequence[Sequence[int]], sequences: Sequence[Sequence[int]] | None = None) -> Group:
    """Returns the entries of a group that describe its targets. Finding them in a pass would cost a host-device sync.

    `owners` has the index of the row at each position, and `scored` the flat indices of the scored positions. `owned`
    says for each row which of those are its own.
    """
    targets = padded(rows, IGNORE_INDEX, sequences)
    owners = padded([[index] * len(row) for index, row in enumerate(rows)], -1, sequences)
    scored = (targets.flatten() != IGNORE_INDEX).nonzero()[:, 0]
    owned = owners.flatten()[scored] == torch.arange(len(rows), device="cpu")[:, None]
    return {"targets": targets, "owners": owners, "scored": scored, "owned": owned}


def mask_within_rows(group: Group) -> Tensor:
    """Returns the causal attention mask under which each token sees only its own row."""
    owners = group["owners"]
    return (owners[:, None, :, None] == owners[:, None, None, :]).tril()


def select_scored(values: Tensor, group: Group) -> Tensor:
    """Returns the values at the positions whose tokens are scored."""
    return values.flatten(0, 1).index_select(0, group["scored"])


@contextmanager
def only_scored(layers: Iterable[nn.Module], group: Group) -> Iterator[None]:
    """Runs position-wise layers on the scored positions alone. Their output is 0 at the others."""

    def gather(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
        return select_scored(inputs[0], group)[None]

    def scatter(_: nn.Module, __: object, output: Tensor) -> Tensor:
        shape = group["targets"].shape
        zeros = output.new_zeros(shape.numel(), output.shape[-1])
        return zeros.index_copy_(0, group["scored"], output.squeeze(0)).unflatten(0, shape)

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(gather))
            hooks.enter_context(layer.register_forward_hook(scatter))
        yield
