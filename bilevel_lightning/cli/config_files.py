"""A config's file, as editors save it."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import BilevelError
from ..training.files import read_text

MAX_CONFIG_BYTES = 2**20


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads `1e-3` as text and `00:10:00` or `010` as other numbers, and lets a key repeat."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"`{key.value}` is set twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_whole(self, node: Any) -> int | str:
        return node.value if ":" in node.value else int(node.value, 10 if node.value.isdigit() else 0)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def read_file(path: Path) -> dict[str, Any]:
    text = read_text(path, limit=MAX_CONFIG_BYTES)
    try:
        config = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"Line {mark.line + 1} of {path}" if mark else str(path)
        raise BilevelError(
            f"{place} is not valid YAML: {getattr(error, 'problem', error)}. Mend it; indent with spaces."
        ) from None
    if not isinstance(config, dict):
        raise BilevelError(f"{path} holds no settings. Write sections such as `model:`, `data:` and `trainer:`.")
    return config
