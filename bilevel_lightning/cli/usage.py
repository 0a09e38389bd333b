"""The help texts that need no slow import."""

import re
import textwrap

from .plugins import bundled_configs

KINDS = {"task": "Tasks", "method": "Few-shot methods", "solver": "Solvers", "option": "Options"}
"""The kinds of config, each with its heading in the help."""

COMMON_FLAGS = {
    "--trainer.devices": "the number of workers on this node",
    "--trainer.accelerator": "cpu or gpu",
    "--trainer.max_steps": "the budget, or `--trainer.max_time DD:HH:MM:SS`",
    "--trainer.precision": "32-true, 64-true, bf16-mixed, 16-mixed, or auto for the quickest that suits",
    "--trainer.default_root_dir": "the run folder; the default is runs/CONFIG",
    "--seed_everything": "the run's seed",
    "--ckpt_path": "a checkpoint; without `--config` its own settings are used",
    "--dry_run": "with `fit`, estimates each worker's memory and a checkpoint's size, and exits",
    "--print_config": "shows every key with its value, and exits",
    "--help-all": "lists all of the Trainer's options",
}
_DATA_FLAGS = {
    "--data.root": "the data's folder",
    "--data.ways": "classes in a few-shot episode, with `--data.shots` examples of each; `test` takes several of both",
}


def columns(rows: dict[str, str]) -> str:
    """Formats names and their descriptions as two columns."""
    width = min(max(map(len, rows), default=0), 44) + 4
    return "\n".join(
        textwrap.fill(text or " ", 120, initial_indent=f"  {name} ".ljust(width), subsequent_indent=" " * width)
        or f"  {name}"
        for name, text in rows.items()
    )


def overview(summaries: dict[str, str]) -> str:
    """Returns the text of `bilevel-lightning --help`, given each command's summary."""
    return (
        f"usage: bilevel-lightning COMMAND [options]\n\n{columns(summaries)}\n\n`COMMAND --help` lists the options, "
        "and `--version` gives the version.\n`--config` takes a file or one of these, and combines a task with the "
        f"others in any order.\n\n{_config_list()}"
    )


def heading(command: str, summary: str) -> str:
    """Returns the first lines of the help of a command that takes `--config`."""
    return f"usage: bilevel-lightning {command} --config NAME [--KEY VALUE ...]\n\n{summary.capitalize()}."


def help_without_config(heading: str) -> str:
    """Returns the text of `COMMAND --help`."""
    return (
        f"{heading} With `--config NAME --help`, this lists that config's settings.\n\n"
        f"{columns(_DATA_FLAGS | COMMON_FLAGS)}\n\n{_config_list()}"
    )


def _config_list() -> str:
    """Lists the bundled configs by kind, each with the comment on its first line."""
    sections: dict[str, dict[str, str]] = {kind: {} for kind in KINDS}
    for name, path in sorted(bundled_configs().items()):
        text = path.read_text("utf-8")  # Parsing every file as YAML would take most of the time of `--help`.
        kind = re.search(r"^kind: (\w+)", text, re.MULTILINE)
        sections[kind[1] if kind else "task"][name] = text.partition("\n")[0].lstrip("# ")
    return "\n\n".join(f"{KINDS[kind]}\n{columns(rows)}" for kind, rows in sections.items())
