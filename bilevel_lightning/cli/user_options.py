"""Lets a run resume with the command that started it, even after an upgrade has changed its bundled config.

A run folder records what the user chose, apart from what the bundled configs contributed: the names of the bundled
configs, the content of the user's own files, and the flags. If the same options come again and the bundled configs
give other settings, the command reads the folder's `config.yaml` in their place. The result is still compared with the
checkpoint's config, so a flag that changes the experiment is refused as usual.
"""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from ..core.errors import BilevelError
from ..runs.folder import RunFolder
from ..runs.settings import IGNORED_KEYS, short_form
from ..storage.files import atomic_write
from .configs import Composed, Config

_LOCATION_FLAGS = ("--ckpt_path", "--trainer.default_root_dir")  # These may be left out when a run resumes.


@dataclass(frozen=True)
class UserOptions:
    """The user's part of a command line, as a run folder stores it.

    Attributes:
        configs: For each `--config`, the name of a bundled config or the content of the user's file with its `base`.
        flags: The values that each flag was given, in order.
        bundled_digest: A hash of the settings that came from bundled configs, or None if none did.
    """

    configs: list[Any]
    flags: dict[str, list[str]]
    bundled_digest: str | None

    @classmethod
    def of(cls, composed: Composed) -> "UserOptions":
        """Extracts the options from a composed command line."""
        bundled_paths = {link.path for config in composed.configs for link in config.chain() if link.bundled}
        bundled = [part[1] for part in composed.parts if not isinstance(part, str) and part[0] in bundled_paths]
        digest = hashlib.sha256(json.dumps(bundled, default=str).encode()).hexdigest() if bundled else None
        # The round trip gives the same types as reading the stored file does.
        configs = json.loads(json.dumps([_user_content(config) for config in composed.configs], default=str))
        return cls(configs, _flag_values([part for part in composed.parts if isinstance(part, str)]), digest)

    @classmethod
    def read(cls, folder: RunFolder) -> "UserOptions | None":
        """Returns the folder's record, or None if it has none that can be read."""
        try:
            return cls(**json.loads(folder.options.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def write(self, folder: RunFolder) -> None:
        """Replaces the folder's record."""
        try:
            with atomic_write(folder.options) as file:
                file.write(json.dumps(dataclasses.asdict(self), indent=2).encode() + b"\n")
        except OSError as error:
            raise BilevelError(f"{folder.path} cannot be written: {error}. Make room there.") from None

    def in_short(self, config_names: Sequence[str], seed: object) -> str:
        """Returns the configs, the seed and the flags that may set this run apart from the others of a job array."""
        given = {flag.removeprefix("--"): values[-1] for flag, values in self.flags.items()}
        flags = [
            short_form(key, Path(value).name if "/" in value else value)
            for key, value in given.items()
            if key.startswith(("model", "data", "trainer.max_"))
            and key.rpartition(".")[2] not in IGNORED_KEYS - {"root"}
        ]
        return " ".join(["-".join(name for name in config_names if name != "wandb"), f"seed-{seed}", *flags]).strip()

    def flags_since(self, earlier: "UserOptions", *, trains: bool) -> list[str] | None:
        """Returns the flags that turn the config of the `earlier` options into the config of these.

        A flag may be added or get another value, as for a larger budget or other devices. The result is None if the
        configs differ or a flag was left out, because the value that the flag had replaced is unknown. Evaluation
        needs only the model's flags to be repeated.
        """
        if self.configs != earlier.configs:
            return None
        for flag, values in earlier.flags.items():
            if self.flags.get(flag) == values or flag in _LOCATION_FLAGS or not (trains or flag.startswith("--model")):
                continue
            # An appended item and a mapping's keys add to what is there, so a later flag cannot take them back.
            if flag not in self.flags or flag.endswith("+") or any(value.startswith("{") for value in values):
                return None
        changed = {flag: values for flag, values in self.flags.items() if values != earlier.flags.get(flag)}
        return [f"{flag}={value}" for flag, values in changed.items() for value in values]


class SaveUserOptions(Callback):
    """Records the options when training starts, by which time the folder is locked and has its `config.yaml`."""

    def __init__(self, options: UserOptions, folder: RunFolder) -> None:
        self._options, self._folder = options, folder

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and self._options != UserOptions.read(self._folder):
            self._options.write(self._folder)


def from_stored_config(options: UserOptions, folder: RunFolder, *, trains: bool) -> tuple[Composed, UserOptions] | None:
    """Returns the folder's config in the place of these options, if their bundled configs have changed since it began.

    The second result is the record to store. It keeps the earlier digest, since the run keeps the earlier settings.
    """
    earlier = UserOptions.read(folder)
    if earlier is None or earlier.bundled_digest == options.bundled_digest or not folder.has_progress():
        return None
    flags = options.flags_since(earlier, trains=trains)
    if flags is None or (config := folder.read_config()) is None:
        return None
    config["trainer"] = config.get("trainer", {}) | {"default_root_dir": str(folder.path)}  # It may have been moved.
    parts: list[tuple[Path, dict[str, Any]] | str] = [(folder.config, config), *flags]
    return Composed(parts, []), dataclasses.replace(options, bundled_digest=earlier.bundled_digest)


def _user_content(config: Config) -> str | dict[str, Any]:
    if config.bundled:
        return config.path.stem
    base = config.base and _user_content(config.base)
    return config.settings | {"base": base, "kind": config.kind, "tuned": config.tuned, "methods": config.methods}


def _flag_values(words: list[str]) -> dict[str, list[str]]:
    """Groups the values by flag, so that `--flag value` and `--flag=value` are the same."""
    values: dict[str, list[str]] = {}
    remaining = iter(words)
    for word in remaining:
        flag, equals, value = word.partition("=")
        values.setdefault(flag, []).append(value if equals else next(remaining, ""))
    return values
