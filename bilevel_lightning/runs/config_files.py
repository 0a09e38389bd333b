"""Reads a YAML config in the encodings that editors save, with limits on its size and errors that name the line."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import BilevelError
from ..storage.text import read_text

MAX_CONFIG_BYTES = 2**20
MAX_DEPTH = 40
MAX_VALUES = 50_000  # with every alias written out, and 100 characters of text counted as one more


class _Loader(yaml.SafeLoader):
    """A safe loader without the surprises of YAML 1.1.

    It reads `1e-3` as a number, `010` as ten, and `00:10:00` and dates as text. It refuses a repeated key.
    """

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"`{key.value}` is set twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: Any) -> int | str:
        return node.value if ":" in node.value else int(node.value, 10 if node.value.isdigit() else 0)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def check_size(text: str, name: object) -> None:
    """Raises if YAML text is too deep or too large with its aliases expanded. It reads events, and builds nothing."""
    anchors: dict[str | None, tuple[int, int]] = {}  # each anchor's number of values and depth
    unfinished: list[tuple[str | None, list[int]]] = []  # each open section's anchor, first value and deepest level
    count = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth = len(unfinished)
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, (first, depth) = unfinished.pop()
            anchors[anchor] = count - first, depth - len(unfinished)
        elif isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, [count, depth := depth + 1]))
            count += 1
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = size, _ = 1 + len(event.value) // 100, 0
            count += size
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unfinished):
                raise BilevelError(f"{name} has the alias *{event.anchor} inside what it names. Remove it.")
            size, levels = anchors.get(event.anchor, (1, 0))
            count, depth = count + size, depth + levels
        if unfinished:
            unfinished[-1][1][1] = max(unfinished[-1][1][1], depth)
        if depth > MAX_DEPTH:
            raise BilevelError(f"{name} is nested more than {MAX_DEPTH} levels deep. Check its brackets.")
        if count > MAX_VALUES:
            raise BilevelError(f"{name} has more than {MAX_VALUES:,} values, counting its aliases in full. Shorten it.")


def read_file(path: Path) -> dict[str, Any]:
    """Returns the settings in a YAML file, or raises a `BilevelError` that says what is wrong with it."""
    text = read_text(path, limit=MAX_CONFIG_BYTES)
    try:
        check_size(text, path)
        config = yaml.load(text, _Loader)
    except BilevelError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"Line {mark.line + 1} of {path}" if mark else str(path)
        raise BilevelError(
            f"{place} is not valid YAML: {getattr(error, 'problem', error)}. Correct it, and indent with spaces."
        ) from None
    if not isinstance(config, dict):
        raise BilevelError(f"{path} holds no settings. Write sections such as `model:`, `data:` and `trainer:`.")
    return config
