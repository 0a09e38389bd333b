"""From scores to the rows that are kept."""

import math
from collections.abc import Collection, Hashable, Sequence

_FEWEST_ROWS = 4  # of an answer that counts as a label


def ranked(scores: Sequence[float]) -> list[int]:
    """The places of the rows that have a score, with the most helpful first."""
    return sorted((place for place, score in enumerate(scores) if not math.isnan(score)), key=scores.__getitem__)


def best_rows(
    scores: Sequence[float], count: int, answers: Sequence[Hashable], labels: Collection[Hashable]
) -> list[int]:
    """The places of `count` rows with low scores, in which each of `labels` keeps about the same share of its rows.

    A score holds for a small change. All rows of a label that the model gives a little too often score as harmful, so
    the lowest scores alone can leave that label out. Rows with other answers are kept by their scores alone.
    """
    order = ranked(scores)
    members: dict[Hashable, list[int]] = {label: [] for label in labels}
    for place in order:
        members.get(answers[place], []).append(place)
    quantiles = {
        place: (rank + 0.5) / len(places)
        for places in members.values()
        if len(places) >= _FEWEST_ROWS
        for rank, place in enumerate(places)
    }
    others = [place for place in order[:count] if place not in quantiles]
    labelled = sorted((place for place in order if place in quantiles), key=quantiles.__getitem__)
    return others + labelled[: min(count, len(order)) - len(others)]
