"""The names and the scores of several validation or test sets."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..core.errors import BilevelError


def by_part(part: str, data: Any, is_set: Callable[[Any], bool]) -> dict[str, Any]:
    """Returns `{part: data}`, or an entry "part/NAME" for each of several sets. A list's sets are named by index."""
    if isinstance(data, list | tuple) and data and all(map(is_set, data)):
        data = {str(index): entry for index, entry in enumerate(data)}
    if not (isinstance(data, Mapping) and data and all(isinstance(name, str) for name in data)):
        return {part: data}
    for name in data:
        if not name or "/" in name:
            raise BilevelError(f"A {part} set is named {name!r}. Give each a name, and one without a slash.")
    return {f"{part}/{name}": entry for name, entry in data.items()}


def sets_of(part: str, entries: Mapping[str, Any]) -> list[str]:
    """Returns the keys from `by_part` that belong to `part`."""
    return [key for key in entries if key.startswith(f"{part}/")] or [part]


def combined(part: str, scores: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Returns each set's scores as "part/NAME/score", and their unweighted mean over the sets as "part/score".

    Confidence intervals are added in quadrature, and the counts of episodes are summed.
    """
    results, prefix = {}, f"{part}/"
    for key in next(iter(scores.values())):
        values = [set_scores[key] for set_scores in scores.values() if key in set_scores]
        if len(values) == len(scores):
            total = math.hypot(*values) if key.endswith("_ci95") else sum(values)
            results[key] = total if key == f"{part}/episodes" else total / len(values)
    for name, set_scores in scores.items():
        results |= {
            f"{prefix}{name}/{key[len(prefix) :]}": set_scores[key] for key in set_scores if key.startswith(prefix)
        }
    return results
