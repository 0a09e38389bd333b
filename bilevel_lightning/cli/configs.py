"""`--config`: bundled names and `base`."""

import importlib.util
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..core.errors import BilevelError
from .config_files import read_file


def bundled_configs() -> dict[str, Path]:
    spec = importlib.util.find_spec("bilevel_configs")
    assert spec is not None and spec.origin is not None
    return {path.stem: path for path in sorted(Path(spec.origin).parent.glob("*.yaml"))}


def read_config(name: str, *, first: bool = True, beside: Path = Path(), depth: int = 0) -> list[dict[str, Any]]:
    """The layers of a config. Its `base` comes before it, unless another config already did."""
    path = beside / Path(name).expanduser()
    if not path.is_file():
        path = bundled_configs().get(name.removesuffix(".yaml"), path)
    if not path.is_file():
        raise BilevelError(f"There is no config {name!r}. Give a file, or one of: {', '.join(bundled_configs())}.")
    config = read_file(path)
    base = config.pop("base", None)
    if base is None or not first:
        return [config]
    if depth > 10:
        raise BilevelError(f"The `base` of {path} leads back to it. Remove that line, or rename the file.")
    return [*read_config(str(base), beside=path.parent, depth=depth + 1), config]


def normalised(arguments: Sequence[str]) -> list[str]:
    """The same arguments, in the forms that the command and jsonargparse read rightly."""
    result: list[str] = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and (key in ("--config", "-c", "--ckpt_path") or value == "null"):
            result.append(key)
            argument = value
        if argument == "null" and result and result[-1].startswith(("--model.", "--data.")):
            # jsonargparse turns a null into the text "None" on its way down a dotted key.
            section, *names = result.pop().split(".")
            result += [section, "".join(f'{{"{name}": ' for name in names) + "null" + "}" * len(names)]
        else:
            result.append(argument)
    return result


def inline_configs(arguments: Sequence[str], *, first: bool = True) -> tuple[list[str], list[str]]:
    """The arguments with each config's content in place of its name, and the names."""
    expanded: list[str] = []
    names: list[str] = []
    remaining = iter(arguments)
    for argument in remaining:
        if argument in ("--config", "-c") and (name := next(remaining, None)) is not None:
            for layer in read_config(name, first=first and not names):
                expanded += ["--config", json.dumps(layer)]
            names.append(Path(name).stem)
        else:
            expanded.append(argument)
    return expanded, names
