"""Several validation or test sets, each with scores of its own."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..core.errors import BilevelError


def by_part(part: str, given: Any, is_set: Callable[[Any], bool]) -> dict[str, Any]:
    """`{part: given}`, or an entry "part/NAME" for each of several sets. Those of a list are named 0, 1 and so on."""
    if isinstance(given, list | tuple) and given and all(map(is_set, given)):
        given = {str(index): entry for index, entry in enumerate(given)}
    if not (isinstance(given, Mapping) and given and all(isinstance(name, str) for name in given)):
        return {part: given}
    for name in given:
        if not name or "/" in name:
            raise BilevelError(f"A {part} set is named {name!r}. Give each a name, and one without a slash.")
    return {f"{part}/{name}": entry for name, entry in given.items()}


def sets_of(part: str, entries: Mapping[str, Any]) -> list[str]:
    """The keys of `by_part` that belong to `part`."""
    return [key for key in entries if key.startswith(f"{part}/")] or [part]


def combined(part: str, scores: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Each set's scores as "part/NAME/score", and the plain mean over the sets as "part/score"."""
    results, prefix = {}, f"{part}/"
    for key in next(iter(scores.values())):
        values = [found[key] for found in scores.values() if key in found]
        if len(values) == len(scores):
            total = math.hypot(*values) if key.endswith("_ci95") else sum(values)
            results[key] = total if key == f"{part}/episodes" else total / len(values)
    for name, found in scores.items():
        results |= {f"{prefix}{name}/{key[len(prefix) :]}": found[key] for key in found if key.startswith(prefix)}
    return results
