"""Recognises the classes of an earlier split in other data, by their examples and by their names."""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

PARTS = ("train", "val", "test")
SIGNATURE_SIZE = 3  # the number of examples by which a class is recognised

Split = dict[str, list[int]]
"""The indices of each part's classes."""


def signature(examples: Iterable[bytes]) -> list[int]:
    """Returns the distinct checksums of these examples."""
    return sorted({zlib.crc32(example) for example in examples})


def without_part(name: str) -> str:
    """Returns a class's name without the part that its files gave it."""
    return re.sub("^(train|val|test)/", "", name)


def _normalised(label: str) -> str:
    return label.casefold().replace("_", " ")


class SeenClasses:
    """The classes of a split. Where a class could be one of several, it takes the earliest of their `PARTS`.

    Args:
        split: The names of each part's classes, which may start with their part and their data set.
        signatures: The `signature` of each class's first examples, by its name.
    """

    def __init__(self, split: Mapping[str, Sequence[str]], signatures: Mapping[str, Sequence[int]]) -> None:
        self._parts = {name: part for part in PARTS for name in split.get(part, ())}
        self._signatures = signatures
        self._by_name: dict[str, str] = {}
        self._by_label: dict[str, str] = {}
        self._by_example: dict[int, list[str]] = defaultdict(list)
        for name, part in self._parts.items():
            self._by_name.setdefault(bare := without_part(name), part)
            for label in (bare, bare.split("/", 1)[-1]):  # a name does not show whether it starts with a data set
                self._by_label.setdefault(_normalised(label), part)
            for checksum in signatures.get(name, ()):
                self._by_example[checksum].append(name)

    def __len__(self) -> int:
        return len(self._parts)

    def part_by_examples(self, checksums: Iterable[int]) -> str | None:
        """Returns the part of the class that has most of its signature among `checksums`, if there is one."""
        counts = Counter(name for checksum in checksums for name in self._by_example.get(checksum, ()))
        found = (self._parts[name] for name, count in counts.items() if 2 * count > len(self._signatures[name]))
        return min(found, key=PARTS.index, default=None)

    def part_by_name(self, name: str, dataset: str) -> str | None:
        """Returns the part of the class with this name, or else of one with its label in any data set."""
        bare = without_part(name)
        return self._by_name.get(bare) or self._by_label.get(_normalised(bare.removeprefix(f"{dataset}/")))

    def are_most_of(self, found: int, total: int) -> bool:
        """Returns whether a data set of `total` classes, of which `found` are among these, is a version of them."""
        return 2 * found > min(total, len(self))


def rearranged(split: Split, seen: Mapping[int, str]) -> Split:
    """Moves each `seen` class to its given part, and as few others as keep the held-out parts at their sizes."""
    free = [index for part in reversed(split) for index in split[part] if index not in seen]
    classes, parts = [index for indices in split.values() for index in indices], {}
    for part in reversed(split):
        fixed = [index for index in classes if seen.get(index) == part]
        count = len(free) if part == "train" else max(len(split[part]) - len(fixed), 0)
        parts[part], free = fixed + free[:count], free[count:]
    return parts
