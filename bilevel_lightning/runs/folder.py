"""A run folder: its files, and the heartbeat lock that keeps a second job out of it."""

import json
import math
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from ..core.errors import BilevelError
from ..storage.checkpoint_format import ConfigDict, DamagedCheckpointError
from ..storage.checkpoints import PATTERN, open_checkpoint
from ..storage.files import atomic_write, file_lock
from ..storage.text import read_text
from .config_files import read_file

BEAT_SECONDS = 5.0
_MISSED_BEATS = 4


@contextmanager
def heartbeat_lock(folder: Path) -> Iterator[None]:
    """Locks a folder, also on file systems where `flock` is missing or holds only within one node.

    The holder rewrites the file `.owner` every `BEAT_SECONDS`. If that file stops changing, its job is dead. No
    timestamps are compared, so the nodes' clocks need not agree.

    Raises:
        BlockingIOError: If another job holds the lock.
    """
    path, stop = folder / ".owner", threading.Event()
    with file_lock(folder / ".lock", wait=False) as locked:
        host = socket.gethostname()
        # If the last holder ran on this node, the file lock has already shown that it is gone.
        if (holder := _read_owner(path)) and not (locked and holder.split()[0] == host):
            rank_zero_info(
                f"{folder} was last held by {holder.split()[0]}. Waiting to see whether that job still runs."
            )
            for _ in range(10 * _MISSED_BEATS):
                time.sleep(BEAT_SECONDS / 10)
                if _read_owner(path) not in (holder, ""):
                    raise BlockingIOError
        token = f"{host} {secrets.token_hex(8)}"
        path.write_text(f"{token} 0")
        if not _read_owner(path).startswith(token):  # Another job started at the same moment.
            raise BlockingIOError

        def beat() -> None:
            while not stop.wait(BEAT_SECONDS):
                with suppress(OSError), path.open("r+") as file:  # In place, so that no reader sees it empty.
                    file.write(f"{token} {time.monotonic_ns()}")

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            with suppress(OSError):
                path.unlink()


def _read_owner(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except FileNotFoundError:
        return ""


class RunFolder:
    """The paths of a run's files. A run is finished exactly when `metrics.json` exists, since that is written last."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.options = self.path / ".options.json"  # the user's own part of the command line
        self.last = self.path / "last.ckpt"
        self.previous = self.path / "previous.ckpt"
        self.best = self.path / "best.ckpt"
        self.model = self.path / "model"  # a task's own export
        self.states = self.path / "states"  # the stored states of an unrolled step in progress
        self.history = self.path / "metrics.csv"
        self.results = self.path / "metrics.json"
        self.report = self.path / "report.png"
        self.highlights = self.path / "highlights.json"
        self.wandb_id = self.path / "wandb-id.txt"

    def has_progress(self) -> bool:
        """Returns whether a run has written a checkpoint or its results here."""
        return any(path.exists() for path in (self.last, self.previous, self.best, self.results))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the folder and holds its heartbeat lock, or raises if another job has it."""
        with ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(heartbeat_lock(self.path))
            except BlockingIOError:
                raise BilevelError(
                    f"Another job is writing to {self.path}. Wait for it, or set another `--trainer.default_root_dir`."
                ) from None
            except OSError as error:
                raise BilevelError(
                    f"{self.path} cannot be written: {error.strerror}. Set another `--trainer.default_root_dir`."
                ) from None
            yield

    def newest_checkpoint(self, *, verify: bool = True) -> tuple[Path, dict[str, Any]] | None:
        """Returns the path and the content of the newest undamaged checkpoint, or None if none was written.

        Without `verify` no checksums are compared, so only a missing or truncated file counts as damage.
        """
        damaged = []
        for path in filter(Path.exists, (self.last, self.previous)):
            try:
                checkpoint = open_checkpoint(path, verify=verify)
            except DamagedCheckpointError as error:
                damaged.append((path.name, error.cause))
                continue
            if damaged:
                step = checkpoint["global_step"]
                rank_zero_warn(
                    f"{self.last} is damaged. Going on from {path.name}, step {step}. The cause: {damaged[0][1]}."
                )
            return path, checkpoint
        if damaged:
            causes = " and ".join(f"{name} cannot be read ({cause})" for name, cause in damaged)
            raise BilevelError(
                f"{self.path} has no whole checkpoint: {causes}. Restore one, or start again in another folder."
            )
        return None

    def read_config(self) -> ConfigDict | None:
        return read_file(self.config) if self.config.exists() else None

    def write_config(self, config: ConfigDict) -> None:
        with atomic_write(self.config) as file:
            file.write(yaml.safe_dump(config, sort_keys=False, allow_unicode=True).encode())

    def read_results(self) -> dict[str, float] | None:
        try:
            return json.loads(read_text(self.results)) if self.results.exists() else None
        except json.JSONDecodeError:
            raise BilevelError(f"{self.results} is damaged. Delete it, and `fit` will write it again.") from None

    def read_highlights(self) -> dict[str, list[dict[str, Any]]]:
        """Returns the short tables that a task has written for the report, by title."""
        try:
            return json.loads(read_text(self.highlights)) if self.highlights.exists() else {}
        except json.JSONDecodeError:
            raise BilevelError(f"{self.highlights} is damaged. Delete it.") from None

    def write_results(self, results: dict[str, float]) -> None:
        """Writes `metrics.json`, which marks the run as finished. A value that is not finite becomes null."""
        strict = {name: value if math.isfinite(value) else None for name, value in results.items()}
        with atomic_write(self.results) as file:
            file.write(json.dumps(strict, indent=2, sort_keys=True).encode() + b"\n")

    def reopen(self) -> None:
        """Copies a finished run's files to `finished-STEP` and marks it as unfinished, so that it can train further."""
        if (results := self.read_results()) is not None:
            archive = self.path / f"finished-{int(results['progress/steps'])}"
            archive.mkdir(exist_ok=True)
            for file in self.path.iterdir():
                if file == self.previous or file.name.startswith("."):
                    continue
                if file.is_file():
                    shutil.copy2(file, archive)
                elif file in (self.last, self.best, self.model) or file.match(PATTERN):
                    shutil.copytree(file, archive / file.name, dirs_exist_ok=True)
            self.results.unlink()
