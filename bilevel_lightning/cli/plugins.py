"""What installed packages add to the command, through entry points. The bundled tasks register in the same way.

A package declares any of these groups in its `pyproject.toml`:

- `bilevel_lightning.commands`: The entry's name is a command, and its value is an object that follows the protocol
  `commands.Command`. `--help` imports the object's module, so that module and its packages should import no torch.
- `bilevel_lightning.configs`: The value is a package. `--config` takes the names of the YAML files in its folder.
- `bilevel_lightning.classes`: The value is a module. Configs and flags may name its classes without the module.
"""

import functools
import importlib.metadata
import importlib.util
from pathlib import Path

from ..core.errors import BilevelError

_installed = functools.cache(importlib.metadata.entry_points)


def _group(name: str) -> list[importlib.metadata.EntryPoint]:
    return sorted(_installed().select(group=f"bilevel_lightning.{name}"), key=lambda entry: entry.name)


def command_entries() -> dict[str, importlib.metadata.EntryPoint]:
    """Returns the entry points of the registered commands by name, without loading them."""
    return {entry.name: entry for entry in _group("commands")}


def class_modules() -> list[str]:
    """Returns the names of the modules in which a short class name is looked up."""
    return [entry.module for entry in _group("classes")]


def bundled_configs() -> dict[str, Path]:
    """Returns the files of all registered configs by name."""
    specs = [importlib.util.find_spec(entry.module) for entry in _group("configs")]
    folders = [Path(folder) for spec in specs if spec for folder in spec.submodule_search_locations or ()]
    if not folders:
        raise BilevelError(
            "The bundled configs are not registered, since the package's metadata is missing or out of date. "
            "Install bilevel-lightning again; in a checkout, run `pip install -e .`."
        )
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.yaml"))}
