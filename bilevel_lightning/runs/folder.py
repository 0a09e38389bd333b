"""A run folder: its files, and the heartbeat lock that keeps a second job out of it."""

import errno
import itertools
import json
import math
import os
import re
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from ..core.errors import BilevelError
from ..storage.checkpoint_format import ConfigDict, DamagedCheckpointError
from ..storage.checkpoints import PATTERN, open_checkpoint
from ..storage.files import atomic_folder, atomic_write, file_lock
from ..storage.ownership import OutputGuard, files_in
from ..storage.temporary import remove, remove_abandoned
from ..storage.text import read_text
from .config_files import read_file
from .recognition import TESTS, config_text, is_run_file, results_in

BEAT_SECONDS = 5.0
_MISSED_BEATS = 4
_REMEDY = "Move that away, or set another `--trainer.default_root_dir`."


@contextmanager
def heartbeat_lock(folder: Path) -> Iterator[None]:
    """Locks a folder, also on file systems where `flock` is missing or holds only within one node.

    The holder rewrites the file `.owner` every `BEAT_SECONDS`. If that file stops changing, its job is dead. No
    timestamps are compared, so the nodes' clocks need not agree.

    Raises:
        BlockingIOError: If another job holds the lock.
        FileExistsError: If `.owner` is a file of the user's.
    """
    path, stop = folder / ".owner", threading.Event()
    with file_lock(folder / ".lock", wait=False) as locked:
        host = socket.gethostname()
        if not re.fullmatch(r"(\S+ \S+ \d+)?", holder := _read_owner(path)):
            raise FileExistsError(errno.EEXIST, f"it has a file {path.name} that no job wrote")
        # If the last holder ran on this node, the file lock has already shown that it is gone.
        if holder and not (locked and holder.split()[0] == host):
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
    """The paths of a run's files. A run is finished exactly when `metrics.json` exists, since that is written last.

    Its `guard` keeps the run from replacing a user's file in the folder, or one of the run's `inputs`.
    """

    def __init__(self, path: str | Path, inputs: Collection[Path] = ()) -> None:
        self.path = Path(path).expanduser()
        self.guard: OutputGuard = OutputGuard(
            self.path, "this run", _REMEDY, inputs, recognises=lambda file: is_run_file(self.guard, file)
        )
        self.config = self.path / "config.yaml"
        self.options = self.path / ".options.json"  # the user's own part of the command line
        self.last = self.path / "last.ckpt"
        self.previous = self.path / "previous.ckpt"
        self.best = self.path / "best.ckpt"
        self.states = self.path / "states"  # the stored states of an unrolled step in progress
        self.history = self.path / "metrics.csv"
        self.results = self.path / "metrics.json"
        self.report = self.path / "report.png"
        self.highlights = self.path / "highlights.json"
        self.wandb_id = self.path / "wandb-id.txt"
        self.wandb_run = self.path / ".wandb-run.json"  # the project and the labels of that run
        self.tests = self.path / TESTS  # a folder of rows for each test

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
                remove_abandoned(self.path)
                for name in (self.last.name, self.best.name, PATTERN):  # Only the lock's holder writes these.
                    for partial in self.path.glob(f".{name}.partial*"):
                        remove(partial)
            except BlockingIOError:
                raise BilevelError(
                    f"Another job is writing to {self.path}. Wait for it, or set another `--trainer.default_root_dir`."
                ) from None
            except OSError as error:
                raise BilevelError(
                    f"{self.path} cannot be written: {error.strerror}. Set another `--trainer.default_root_dir`."
                ) from None
            yield

    def require_replaceable(self, config: ConfigDict | None, outputs: Iterable[Path]) -> None:
        """Raises if a run with this config and these further outputs would replace a user's file or an input."""
        for path in (self.last, self.previous, self.best, *outputs):
            self.guard.check(path, is_folder=path.is_dir())
        for path in (self.options, self.history, self.results, self.report, self.highlights):
            self.guard.check(path)
        with suppress(BilevelError):
            if config is None or config == self.read_config():  # The file is then left as it is.
                return
        self.guard.check(self.config)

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
        with self.guard.recording(), atomic_write(self.config) as file:
            file.write(config_text(config).encode())

    def read_results(self) -> dict[str, float] | None:
        if not self.results.exists():
            return None
        if (results := results_in(self.results)) is None:
            raise BilevelError(f"{self.results} is damaged, or was not written by a run. {_REMEDY}")
        return results

    def read_highlights(self) -> dict[str, list[dict[str, Any]]]:
        """Returns the short tables that a task has written for the report, by title."""
        try:
            return json.loads(read_text(self.highlights)) if self.highlights.exists() else {}
        except json.JSONDecodeError:
            raise BilevelError(f"{self.highlights} is damaged. Delete it.") from None

    def write_results(self, results: dict[str, float]) -> None:
        """Writes `metrics.json`, which marks the run as finished. A value that is not finite becomes null."""
        strict = {name: value if math.isfinite(value) else None for name, value in results.items()}
        with self.guard.recording(), atomic_write(self.results) as file:
            file.write(json.dumps(strict, indent=2, sort_keys=True).encode() + b"\n")

    def reopen(self) -> None:
        """Copies a finished run's files to `finished-STEP` and marks it as unfinished, so that it can train further."""
        if (results := self.read_results()) is None:
            return
        name = f"finished-{int(results['progress/steps'])}"
        with atomic_folder(next(path for path in numbered(self.path / name) if not os.path.lexists(path))) as archive:
            for path in self.path.iterdir():
                if path == self.previous or path.name.startswith("."):
                    continue
                if path.is_file():
                    shutil.copy2(path, archive)
                elif any(files_in(path)) and all(map(self.guard.is_ours, files_in(path))):
                    shutil.copytree(path, archive / path.name)
        self.results.unlink()


def run_names(folders: Sequence[RunFolder]) -> list[str]:
    """Returns the path of each run, relative to the runs' common parent folder."""
    paths = [folder.path.resolve() for folder in folders]
    common = os.path.commonpath([path.parent for path in paths])
    return [str(path.relative_to(common)) for path in paths]


def numbered(path: Path) -> Iterator[Path]:
    """Yields the path, and then the path with -2, -3 and so on."""
    yield path
    yield from (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
