"""Proxies that are trained to the end under some weights, and what they say of the weights' worth."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..choice import priorities
from .kind import FOLDS, Features, Ratings, RowKind
from .logistic import CHUNK_ROWS, minimised

_SHARES = (0.9, 0.8, 0.7, 0.55, 0.4, 0.25, 0.1, 0.05)
_PATIENCE = 2  # shares in a row that are no better, after which smaller ones are not tried
_ITERATIONS, _MAX_LOG_SCALE = 20, 3.0


class Trial(NamedTuple):
    """Trained proxies, the logarithm of their best scale, and each target row's results."""

    y: dict[str, Tensor]
    log_scale: Tensor
    results: dict[str, Tensor]


def tried(kind: RowKind, start: Mapping[str, Tensor], rows: Features, target: Features, weights: Tensor) -> Trial:
    """Trains the proxies on the sample's `rows` with these weights, and evaluates them on the target."""

    def lower_terms(y: dict[str, Tensor]) -> Iterator[Tensor]:
        for chunk, part in _chunks(rows):
            yield kind.lower_loss(y, part, weights[chunk]) * len(weights[chunk]) / len(weights)

    def upper_terms(point: dict[str, Tensor]) -> Iterator[Tensor]:
        for _, part in _chunks(target):
            losses = kind.evaluate(y, part, scale_of(point["log_scale"]))["loss"]
            yield losses.masked_fill(part["held_out"], 0).sum() / len(target["fold"])

    y = minimised(lower_terms, start, _ITERATIONS)
    log_scale = minimised(upper_terms, {"log_scale": weights.new_zeros(1)}, 8)["log_scale"]
    parts = [kind.evaluate(y, part, scale_of(log_scale)) for _, part in _chunks(target)]
    return Trial(y, log_scale, {name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def scale_of(log_scale: Tensor) -> Tensor:
    """Returns the scale, softly bounded, since a target that a proxy separates would drive it to infinity."""
    return (_MAX_LOG_SCALE * (log_scale / _MAX_LOG_SCALE).tanh()).exp()


def _chunks(rows: Features) -> Iterator[tuple[slice, Features]]:
    for start in range(0, len(next(iter(rows.values()))), CHUNK_ROWS):
        chunk = slice(start, start + CHUNK_ROWS)
        yield chunk, {name: tensor[chunk] for name, tensor in rows.items()}


class Difference(NamedTuple):
    """The mean of paired differences, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, differences: Tensor) -> "Difference":
        return cls(differences.mean().item(), (differences.std() / len(differences) ** 0.5).item())


class Verdict(NamedTuple):
    """What the rater is worth.

    Attributes:
        gains: Whether its weights clearly beat the whole pool.
        share: The share of the pool that trains the best proxy, or 1 if no part clearly beats the whole.
        estimates: The gains of the weights over the whole pool, on the held-out rows alone.
    """

    gains: bool
    share: float
    estimates: dict[str, Difference]


def verdict(
    kind: RowKind, y: Mapping[str, Tensor], rows: Features, target: Features, ratings: Ratings, *, chooses_share: bool
) -> Verdict:
    """Compares the rater's weights, and its best rows at several shares, with the whole sample.

    Each target row is judged by the proxy of its fold, whose signals have not seen it. The choices use all of them,
    since they are few. The estimates use only those that did not train the rater either.
    """

    def trial(weights: Tensor, start: Mapping[str, Tensor]) -> Trial:
        return tried(kind, start, rows, target, weights / weights.mean(0).clamp_min(1e-12))

    def is_gain(falls: Tensor, least: float = 0.0) -> bool:
        difference = Difference.of(falls)
        return difference.mean > (0 if kind.expects_gain() else least + difference.error)

    weighted, whole = trial(ratings.weights, y), trial(torch.ones_like(ratings.weights), y)
    gains = {name: weighted.results[name] - whole.results[name] for name in whole.results}
    gains["loss"] = -gains["loss"]
    estimates = {name: Difference.of(gain[target["held_out"]]) for name, gain in gains.items()}
    if not is_gain(gains["loss"], kind.least_gain):
        return Verdict(False, 1.0, estimates)
    order = torch.stack([priorities(*(part[:, fold] for part in ratings[:3])) for fold in range(FOLDS)], 1)
    best_share, best, latest, misses = 1.0, whole, weighted, 0
    for share in _SHARES if chooses_share else ():
        latest = trial((order < max(share * len(order), 1)).to(ratings.weights.dtype), latest.y)
        if latest.results["loss"].mean() < best.results["loss"].mean():
            best_share, best, misses = share, latest, 0
        elif (misses := misses + 1) == _PATIENCE:
            break
    return Verdict(True, best_share if is_gain(whole.results["loss"] - best.results["loss"]) else 1.0, estimates)
