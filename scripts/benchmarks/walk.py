"""A search for settings that changes one thing at a time."""

from collections.abc import Callable, Sequence
from typing import Any

Settings = dict[str, Any]


def along(**choices: Sequence[Any]) -> list[list[Settings]]:
    """A stage for each setting."""
    return [[{name: value} for value in values] for name, values in choices.items()]


def walked(start: Settings, stages: Sequence[Sequence[Settings]], score: Callable[[Settings], float]) -> list[Settings]:
    """Each stage tries its changes on the best settings so far. All that were tried come back, with the best first."""
    tried = [(score(start), start)]
    for changes in stages:
        _, best = max(tried, key=lambda found: found[0])
        for settings in (best | change for change in changes):
            if all(settings != earlier for _, earlier in tried):
                tried.append((score(settings), settings))
    return [settings for _, settings in sorted(tried, key=lambda found: -found[0])]
