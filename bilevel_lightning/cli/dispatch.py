"""Chooses the command from the first argument and runs it. Help and the version come before the slow imports."""

import gc
import importlib.metadata
import os
import sys
import warnings

from ..core.errors import BilevelError
from ..runtime.installation import require_torch
from . import usage
from .commands import all_commands, find_command


def run() -> None:
    """Runs the command in `sys.argv`."""
    name, *arguments = sys.argv[1:] or ["--help"]
    try:
        if name in ("-h", "--help", "help"):
            print(usage.overview({name: command.summary for name, command in all_commands().items()}))
        elif name in ("-V", "--version"):
            print(f"bilevel-lightning {importlib.metadata.version('bilevel-lightning')}")
        else:
            _run_command(name, arguments)
    except BilevelError as error:
        sys.exit(f"Error: {error}")


def _run_command(name: str, arguments: list[str]) -> None:
    command = find_command(name)
    options = command.parse(name, arguments)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    if os.getcwd() not in sys.path:  # A config may name the user's own modules.
        sys.path.append(os.getcwd())
    is_first_import = "lightning" not in sys.modules
    gc.disable()  # Garbage collection would take a quarter of the imports' time.
    try:
        require_torch()
        from .exits import exit_on_error

        main = command.load()
        if is_first_import:
            gc.freeze()
    finally:
        gc.enable()
    with exit_on_error():
        main(options)
