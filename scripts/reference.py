"""Writes the manual's pages of flags and config keys from the code. The site makes the rest from the docstrings."""

import contextlib
import io
import os
import sys
from pathlib import Path
from unittest.mock import patch

import bilevel_lightning as bl
import bilevel_tasks
from bilevel_lightning.cli import dispatch
from bilevel_lightning.cli.commands import TrainerCommand, all_commands
from bilevel_lightning.cli.configs import load
from bilevel_lightning.cli.keys import descriptions, format_value, parameters
from bilevel_lightning.cli.plugins import bundled_configs
from bilevel_lightning.cli.usage import COMMON_FLAGS

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
_NOT_IN_CONFIGS = ("Checks", "Classifier", "Episode", "Labeller", "Layout", "Method", "SharedProblem", "SolverState")
_NOT_IN_CONFIGS += ("Stride", "Update")
_GENERATED_NOTE = "`scripts/reference.py` writes this page from the code."
_ABOUT_CONFIGS = """`--config` takes a file or one of the bundled names below, and may be repeated in any order.
The task's config applies first, after its `base`, and then the others in turn. No bundled config undoes a flag, and
two that set different methods, solvers or data are named in a warning. `--print_config` shows the result.

The top level of a config has `model`, `data`, `trainer` (Lightning's), `run` and `seed_everything`. It may also have
`base`, a config to read first; `kind`, which is task, method, solver or option; `tuned`, a solver's settings for
bundled tasks by name; `task_defaults`, any settings that replace those of bundled tasks by name; and
`after_task: true`, which applies the config right after the task's."""
_ABOUT_KEYS = """A class's arguments are its keys in a config, under `init_args`, and its flags, as in
`--model.solver.upper_lr`. Each class's link says what they do, and so does `fit --config NAME --help`."""


def _table(header: str, rows: list[str]) -> str:
    return "\n".join([f"| {header} |", "|---" * (header.count("|") + 1) + "|", *(f"| {row} |" for row in rows)])


def _help(command: str) -> str:
    with (
        patch.object(sys, "argv", ["bilevel-lightning", command, "--help"]),
        patch.dict(os.environ, COLUMNS="100", NO_COLOR="1"),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.suppress(SystemExit),
    ):
        dispatch.run()
    return output.getvalue().partition("\n\n")[2].strip()


def command_page() -> str:
    """Returns the page of the commands and their flags."""
    commands = all_commands()
    with_own_flags = [name for name, command in commands.items() if not isinstance(command, TrainerCommand)]
    with_config = ", ".join(f"`{name}`" for name in commands if name not in with_own_flags)
    summaries = [f"`{name}` | {command.summary}" for name, command in commands.items()]
    parts = [
        "# The command",
        _GENERATED_NOTE,
        _table("`bilevel-lightning …` | Use it to", summaries),
        "## With a config",
        f"{with_config} take `--config NAME`, any of [its keys](configs.md) as a flag, and these:",
        _table("Flag | Meaning", [f"`{name}` | {text}" for name, text in COMMON_FLAGS.items()]),
    ]
    for command in with_own_flags:
        parts += [f"## {command}", f"```text\n{_help(command)}\n```"]
    return "\n\n".join(parts) + "\n"


def _with_defaults(class_: type, without: dict[str, object]) -> dict[str, str]:
    return {
        key: f"`{key}`" if parameter.default is parameter.empty else f"`{key}: {format_value(parameter.default)}`"
        for key, parameter in parameters(class_).items()
        if key not in without
    }


def configs_page() -> str:
    """Returns the page of the bundled configs and of every public class's keys."""
    configs = [
        f"`{name}` | {load(name).kind} | {path.read_text('utf-8').splitlines()[0].lstrip('# ')}"
        for name, path in sorted(bundled_configs().items(), key=lambda item: (load(item[0]).kind != "task", item[0]))
    ]
    image_data = bilevel_tasks.Glyphs.__base__
    shared, about, classes = _with_defaults(image_data, {}), descriptions(image_data), []
    for package, place in ((bl, "bilevel_lightning"), (bilevel_tasks, "tasks")):
        for name in sorted(set(package.__all__) - set(_NOT_IN_CONFIGS), key=str.lower):
            if isinstance(class_ := getattr(package, name), type) and not issubclass(class_, BaseException):
                is_few_shot = issubclass(class_, image_data.__base__)
                keys = [*_with_defaults(class_, shared if is_few_shot else {}).values()]
                keys += ["those of few-shot data"] if is_few_shot else []
                link = f"[`{name}`]({_page_of(f'{place}.{name}')}#{place}.{name})"
                classes += [f"{link} | {', '.join(keys)}"] if keys else []
    parts = [
        "# Configs and their keys",
        f"{_GENERATED_NOTE} {_ABOUT_CONFIGS}",
        "## Bundled configs",
        _table("Config | Kind | What it is", configs),
        "## Keys",
        _ABOUT_KEYS,
        _table("Class | Keys, with their defaults", classes),
        "## Keys of few-shot data",
        "The first five are for images alone. A data set may have defaults of its own, which `--print_config` shows.",
        _table("Key | Meaning", [f"{key} | {about[name]}" for name, key in shared.items()]),
    ]
    return "\n\n".join(parts) + "\n"


def _page_of(name: str) -> str:
    pages = [page.name for page in FOLDER.glob("*.md") if f"::: {name}\n" in page.read_text("utf-8")]
    if not pages:
        raise LookupError(f"No page in {FOLDER} has the line `::: {name}`. Add it to one.")
    return pages[0]


PAGES = {FOLDER / "command.md": command_page, FOLDER / "configs.md": configs_page}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), "utf-8")
