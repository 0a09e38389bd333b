"""The command's first word. Help and the version come before the slow imports."""

import gc
import importlib
import os
import sys
import warnings

from ..core.errors import BilevelError
from ..runtime.installation import require_torch
from . import usage

# Commands with parsers of their own, by import path like the classes in a config.
_OWN_PARSERS = {
    "predict": "bilevel_tasks.labelling.commands",
    "tune": "bilevel_tasks.labelling.commands",
    "compare": "bilevel_lightning.cli.compare",
    "merge": "bilevel_lightning.cli.merge",
    "report": "bilevel_lightning.cli.report",
}


def _quick_answer(arguments: list[str]) -> str | None:
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help", "help"):
        return usage.overview()
    if command in ("-V", "--version"):
        return f"bilevel-lightning {importlib.import_module('importlib.metadata').version('bilevel-lightning')}"
    if command not in usage.COMMANDS:
        raise BilevelError(f"There is no command {command!r}. `bilevel-lightning --help` lists them.")
    if command not in _OWN_PARSERS and arguments[1:] in (["-h"], ["--help"]):
        return usage.without_config(command)
    return None


def run() -> None:
    """Runs `sys.argv`."""
    arguments = sys.argv[1:]
    try:
        answer = _quick_answer(arguments)
    except BilevelError as error:
        sys.exit(f"Error: {error}")
    if answer is not None:
        print(answer)
        return
    options: object = arguments[arguments[0] in _OWN_PARSERS :]
    if arguments[0] in ("predict", "tune"):
        options = importlib.import_module(".labelling", __package__).parsed(arguments[0], arguments[1:])
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if os.getcwd() not in sys.path:  # a config may name the user's own modules
        sys.path.append(os.getcwd())
    fresh = "lightning" not in sys.modules
    gc.disable()  # looking for garbage among the imports takes a quarter of their time
    try:
        require_torch()
        from .exits import explained

        module = importlib.import_module(_OWN_PARSERS.get(arguments[0], "bilevel_lightning.cli.lightning_cli"))
        if fresh:
            gc.freeze()
    except BilevelError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.enable()
    with explained():
        module.main(options)
