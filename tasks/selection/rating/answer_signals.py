"""The signals of a row with an answer: whether the answer suits its prompt, and whether the row suits the target."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .kind import Features
from .logistic import CHUNK_ROWS

FIT_SIGNALS = ("agreement with the answers to similar prompts", "how much the prompt helps to predict the answer")
USE_SIGNALS = (
    "closeness to the nearest target row",
    "closeness to the target as a whole",
    "closeness of the answer to the target's",
    "the number of near-copies",
    "how common the answer is",
    "the model's loss",
    "the answer's length",
)

Reference = dict[str, Tensor]

_NEIGHBOURS, _AGREEING = 10, 3  # An answer is compared with the closest few of its neighbours' answers.
_MAX_TARGET_ROWS = 1024
_COPY_COSINES = 0.9, 0.98  # from no copy to a whole one


def sample_reference(sample: Features) -> Reference:
    """Returns what standardises the mean states, and the sample's distinct rows."""
    states = _states(sample)
    reference = {"centre": states.mean(0), "spread": states.std(0) + 1e-3}
    firsts, counts = _distinct(sample["key"])
    units = _units(reference, sample)[firsts]
    return reference | {
        "sample_units": units,
        "sample_keys": sample["key"][firsts],
        "sample_counts": counts.to(units.dtype),
    }


def target_reference(reference: Reference, target: Features, rows: Tensor) -> Reference:
    """Returns some target `rows`, each with the similarity of its 1st, 2nd, 4th, 8th... nearest row of the sample."""
    keys, firsts = target["key"][rows], _distinct(target["key"][rows])[0][:_MAX_TARGET_ROWS]
    units, size = _units(reference, target)[rows][firsts], len(reference["sample_keys"])
    ranks = [min(2**power, size) - 1 for power in range(size.bit_length() + 1)]
    knots = _similarities(units, reference["sample_units"]).sort(descending=True).values[..., ranks]
    return {"target_units": units, "target_keys": keys[firsts], "knots": F.pad(knots, (1, 0), value=1)}


def raw_signals(reference: Reference, features: Features, *, swapped: bool = False) -> Tensor:
    """Returns `FIT_SIGNALS` and `USE_SIGNALS` for each row. With `swapped`, each takes another row's answer."""
    units, keys = _units(reference, features), features["key"]
    if swapped:
        order = keys.argsort()  # The keys are hashes, so this order is random.
        units[order, 1] = units[order.roll(len(order) // 2), 1]
    chunks = zip(units.split(CHUNK_ROWS), keys.split(CHUNK_ROWS), strict=True)
    agreement, *located = torch.cat([_from_neighbours(reference, *chunk) for chunk in chunks]).unbind(1)
    length = features["length"].to(units.dtype).log()
    return torch.stack([agreement, features["prompt_gain"].asinh(), *located, features["loss"], length], 1)


def _from_neighbours(reference: Reference, units: Tensor, keys: Tensor) -> Tensor:
    """A trusted row is a neighbour too, so a kind of row that the sample lacks is not taken for a wrong one."""
    known, size = torch.cat([reference["sample_units"], reference["target_units"]]), len(reference["sample_keys"])
    both, answers = similarities = _similarities(units, known)
    is_own = keys[:, None] == torch.cat([reference["sample_keys"], reference["target_keys"]])
    nearest = (2 * both - answers).masked_fill(is_own, -2).topk(min(_NEIGHBOURS, len(known) - 1)).indices
    agreement = _mean_of_top(answers.gather(1, nearest), _AGREEING)
    commonness = _mean_of_top(answers.masked_fill(is_own, -1)[:, :size], _NEIGHBOURS)
    low, high = _COPY_COSINES
    copies = ((both[:, :size] - low) / (high - low)).clamp(0, 1) @ reference["sample_counts"]
    row_closeness, answer_closeness = -_log_ranks(reference["knots"], similarities.mT[:, size:])
    overall = row_closeness.logsumexp(0) - math.log(len(row_closeness))
    closeness = row_closeness.amax(0), overall, answer_closeness.amax(0)
    return torch.stack([agreement, *closeness, copies.clamp_min(1).log(), commonness], 1)


def _log_ranks(knots: Tensor, similarities: Tensor) -> Tensor:
    """Returns the logarithm of the rank that each similarity would have in the sample, interpolated between the knots.

    By ranks every target row has equally many close rows, however common its kind is in the pool.
    """
    below = torch.searchsorted(-knots, -similarities.contiguous()).clamp(1, knots.shape[-1] - 1)
    upper, lower = knots.gather(-1, below - 1), knots.gather(-1, below)
    return (below - ((similarities - lower) / (upper - lower).clamp_min(1e-6)).clamp(0, 1) - 1) * math.log(2)


def _similarities(first: Tensor, second: Tensor) -> Tensor:
    """Returns the cosines of whole rows, and of their answers, with the shape (2, first, second)."""
    prompts, answers = first.transpose(0, 1) @ second.permute(1, 2, 0)
    return torch.stack([(prompts + answers) / 2, answers])


def _states(features: Features) -> Tensor:
    return torch.stack([features["prompt"], features["answer"]], 1)


def _units(reference: Reference, features: Features) -> Tensor:
    return F.normalize((_states(features) - reference["centre"]) / reference["spread"], dim=2)


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the index of one row for each key, in the order of the keys, and the number of its copies."""
    ordered, order = keys.sort(stable=True)
    counts = ordered.unique_consecutive(return_counts=True)[1]
    return order[counts.cumsum(0) - counts], counts


def _mean_of_top(values: Tensor, count: int) -> Tensor:
    return values.topk(min(count, values.shape[1])).values.mean(1)
