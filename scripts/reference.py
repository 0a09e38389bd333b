"""Writes docs/reference.md from the public names' signatures and docstrings."""

import inspect
from pathlib import Path
from typing import Any

import bilevel_lightning
import bilevel_tasks
from bilevel_lightning.cli.configs import bundled_configs, load
from bilevel_lightning.cli.help import shown
from bilevel_lightning.cli.keys import descriptions, parameters

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
_INTRODUCTION = """# Reference

`scripts/reference.py` writes this page from the code. A class's arguments are its keys in a config, under
`init_args`, and its flags, as in `--model.solver.upper_lr`. The top level of a config has `model`, `data`, `trainer`
(Lightning's), `run` (`Run`) and `seed_everything`. It may also have `base`, a config to read first; `kind`, which is
task, method, solver or option; and `tuned`, a solver's settings for bundled tasks by name."""


def _cell(text: str) -> str:
    return text.replace("|", "\\|")


def _entry(name: str, thing: Any, told: dict[tuple[str, str, str], str]) -> str:
    """An argument that an earlier class has in the same form is only named."""
    is_class = isinstance(thing, type)
    summary = " ".join((inspect.getdoc(thing) or "").partition("\n\n")[0].split())
    if is_class and issubclass(thing, BaseException):
        return f"### {name}\n\n{summary}"
    own = parameters(thing) if is_class else dict(inspect.signature(thing).parameters)
    about, rows, same = descriptions(thing) if is_class else {}, [], dict[str, list[str]]()
    for key, parameter in own.items():
        default = "" if parameter.default is parameter.empty else f"`{shown(parameter.default)}`"
        first = told.setdefault((key, default, about[key]), name) if about.get(key) else name
        if first == name:
            rows.append(f"| `{key}` | {default} | {_cell(about.get(key, ''))} |")
        else:
            same.setdefault(first, []).append(f"`{key}`")
    table = ["\n".join(["| Argument | Default | |", "|---|---|---|", *rows])] * bool(rows)
    if rows and not any(about.values()):
        table = [f"Arguments: {', '.join(f'`{key}`' for key in own)}."]
    shared = [" ".join(f"As in `{first}`: {', '.join(keys)}." for first, keys in same.items())] * bool(same)
    return "\n\n".join([f"### {name}", summary, *table, *shared])


def page() -> str:
    lines = [
        f"| `{name}` | {load(name).kind} | {path.read_text('utf-8').splitlines()[0].lstrip('# ')} |"
        for name, path in sorted(bundled_configs().items(), key=lambda item: (load(item[0]).kind != "task", item[0]))
    ]
    parts = [_INTRODUCTION, "## Bundled configs", "\n".join(["| Config | Kind | |", "|---|---|---|", *lines])]
    told: dict[tuple[str, str, str], str] = {}
    for package in (bilevel_lightning, bilevel_tasks):
        parts.append(f"## {package.__name__}")
        parts += [_entry(name, getattr(package, name), told) for name in sorted(package.__all__, key=str.lower)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
