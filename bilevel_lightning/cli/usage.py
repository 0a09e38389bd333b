"""The help that needs no slow import."""

import re
import textwrap

from .configs import KINDS, bundled_configs

COMMANDS = {
    "fit": "train or resume, then test the best weights",
    "validate": "score a checkpoint on the validation data",
    "test": "score a checkpoint on the test data",
    "prepare": "download and decode a config's data, without training",
    "check": "compare a config's derivatives with finite differences, and its devices and workers",
    "compare": "run several solvers on one problem, at one budget",
    "predict": "label images or texts from a few examples",
    "tune": "fit a pretrained model to a few examples, for `predict`",
    "report": "draw run folders in one figure",
    "merge": "turn a checkpoint into one ordinary file that stands alone",
}
_HEADINGS = ("Tasks", "Few-shot methods", "Solvers", "Options")
COMMON = {
    "--trainer.devices": "workers on this node",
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
_DATA = {
    "--data.root": "the data's folder",
    "--data.ways": "classes in a few-shot episode, with `--data.shots` examples of each",
}


def columns(rows: dict[str, str]) -> str:
    width = min(max(map(len, rows), default=0), 44) + 4
    return "\n".join(
        textwrap.fill(text or " ", 120, initial_indent=f"  {name} ".ljust(width), subsequent_indent=" " * width)
        or f"  {name}"
        for name, text in rows.items()
    )


def _configs() -> str:
    lines: dict[str | None, dict[str, str]] = {kind: {} for kind in KINDS}
    for name, path in sorted(bundled_configs().items()):
        text = path.read_text("utf-8")  # parsing all of them would take most of the time
        kind = re.search(r"^kind: (\w+)", text, re.MULTILINE)
        lines[kind[1] if kind else "task"][name] = text.partition("\n")[0].lstrip("# ")
    return "\n\n".join(f"{title}\n{columns(rows)}" for title, rows in zip(_HEADINGS, lines.values(), strict=True))


def overview() -> str:
    return (
        f"usage: bilevel-lightning COMMAND [options]\n\n{columns(COMMANDS)}\n\n`COMMAND --help` lists the options, and "
        f"`--version` gives the version.\n`--config` takes a file or one of these, and combines a task with the "
        f"others in any order.\n\n{_configs()}"
    )


def heading(command: str) -> str:
    return f"usage: bilevel-lightning {command} --config NAME [--KEY VALUE ...]\n\n{COMMANDS[command].capitalize()}."


def without_config(command: str) -> str:
    return (
        f"{heading(command)} With `--config NAME --help`, this lists that config's settings.\n\n"
        f"{columns(_DATA | COMMON)}\n\n{_configs()}"
    )
