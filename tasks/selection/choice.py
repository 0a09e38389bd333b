"""The choice of the rows to keep, given their scores."""

import math
from collections.abc import Collection, Hashable, Sequence

import torch
from torch import Tensor

_MIN_ROWS_PER_LABEL = 4  # An answer counts as a label if at least this many rows have it.


def ranked(scores: Sequence[float]) -> list[int]:
    """Returns the indices of the rows that have a score, with the most helpful first."""
    return sorted((index for index, score in enumerate(scores) if not math.isnan(score)), key=scores.__getitem__)


def best_rows(
    scores: Sequence[float], count: int, answers: Sequence[Hashable], labels: Collection[Hashable]
) -> list[int]:
    """Returns the indices of `count` rows with low scores, keeping about the same fraction of each of `labels`.

    A score is a derivative, so it holds only for a small change. If the model predicts a label slightly too often, all
    rows of that label score as harmful, and the lowest scores alone could leave it out entirely. Rows whose answer is
    not among `labels` are chosen by their scores alone.
    """
    order = ranked(scores)
    rows_by_label: dict[Hashable, list[int]] = {label: [] for label in labels}
    for index in order:
        rows_by_label.get(answers[index], []).append(index)
    quantiles = {
        index: (rank + 0.5) / len(indices)
        for indices in rows_by_label.values()
        if len(indices) >= _MIN_ROWS_PER_LABEL
        for rank, index in enumerate(indices)
    }
    others = [index for index in order[:count] if index not in quantiles]
    labelled = sorted((index for index in order if index in quantiles), key=quantiles.__getitem__)
    return others + labelled[: min(count, len(order)) - len(others)]


def priorities(scores: Tensor, weights: Tensor, strata: Tensor) -> Tensor:
    """Returns each row's place in the order of selection, counted from 0.

    The rows that help come first. Within a stratum they come by their scores, and the strata take turns in proportion
    to their total weights, so a small selection is not made of the easiest class alone. The rows that harm follow by
    score.
    """
    scores, strata = scores.double().cpu(), strata.cpu()
    by_score = scores.argsort(stable=True)
    order = by_score[strata[by_score].argsort(stable=True)]
    ranks = torch.arange(len(order), device="cpu") - torch.searchsorted(strata[order], strata[order])
    totals = strata.bincount(weights.double().cpu())
    turns = ((ranks + 0.5) / totals[strata[order]].clamp_min(1e-12))[order.argsort()]
    turns = turns.masked_fill(scores > 0, torch.inf)
    return by_score[turns[by_score].argsort(stable=True)].argsort().to(weights.device)
