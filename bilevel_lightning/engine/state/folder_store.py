"""The intermediate states of a long step in a folder, from which a restarted run goes on."""

import ast
import json
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from ...core.errors import BilevelError
from ...core.trees import Tree, map_tensors
from ...core.unrolling.state_store import StateStore
from ...parallel.collectives import first_object
from ...parallel.replicas import digest
from ...runtime.logging import remark
from ...storage.checkpoint_format import DamagedCheckpointError, load_file
from ...storage.files import atomic_write
from ...storage.temporary import remove_abandoned
from ..variables import Placement

_IDENTITY = "identity"
_STATE_FILE = re.compile(rf"({_IDENTITY}|reached|end|adjoint|stage \d+)\.pt")


def stored_states(folder: Path) -> list[Path]:
    """Returns the files in `folder` that have the names of states, with the one that identifies the others last."""
    files = [file for file in folder.glob("*.pt") if _STATE_FILE.fullmatch(file.name)]
    return sorted(files, key=lambda file: file.stem == _IDENTITY)


def is_state(file: Path) -> bool:
    """Returns whether a `FolderStateStore` wrote the file, which the identity beside it shows."""
    with suppress(BilevelError):
        return bool(_STATE_FILE.fullmatch(file.name)) and isinstance(load_file(file.with_stem(_IDENTITY)), str)
    return False


def stored_key(folder: Path) -> str | None:
    """Returns the key under which the folder's states were stored, or `None` if it has none."""
    if not is_state(file := folder / f"{_IDENTITY}.pt"):
        return None
    return load_file(file).rpartition("\n")[0] or None


def first_format_data_state(folder: Path) -> dict[str, Any] | None:
    """Returns the data's state if the folder's step began in the first format, whose key was that state alone.

    Such a run may have no checkpoint that holds it. So when the step starts again, its new key carries the state on.
    """
    if key := stored_key(folder):
        return json.loads(key).get("first_format")
    if is_state(file := folder / f"{_IDENTITY}.pt") and (quoted := re.match(r'\("(\{[^"]*\})"', load_file(file))):
        with suppress(ValueError, SyntaxError):  # A user's data module may hold any object.
            return json.loads(json.dumps(ast.literal_eval(quoted[1]), default=repr))
    return None


def remove_states(folder: Path) -> None:
    """Removes a store's own files, and the folder too if that leaves it empty."""
    files = [*filter(is_state, stored_states(folder))]
    remove_abandoned(folder)
    for file in files:
        file.unlink()
    if files:
        with suppress(OSError):
            folder.rmdir()


class FolderStateStore(StateStore):
    """A `StateStore` on disk. Only rank 0 touches the folder, and it broadcasts what it reads.

    Args:
        folder: Where the states are kept.
        key: Returns a text that identifies the run's network and data. States stored under another one are not used.
        placement: This worker's rank, and the number of workers.
    """

    def __init__(self, folder: Path, key: Callable[[], str], placement: Placement) -> None:
        self._folder, self._key, self._placement = folder, key, placement

    def open(self, identity: Callable[[], Tree], size: int) -> None:
        key = self._on_rank_zero(self._key)
        wanted = f"{key}\n{(self._placement.workers, map_tensors(identity(), digest))!r}"
        if self.get(_IDENTITY) == wanted:
            remark(f"The step goes on from the states in {self._folder}.")
            return
        self._on_rank_zero(lambda: self._reset_folder(size))
        self.put(_IDENTITY, wanted)

    def _reset_folder(self, size: int) -> None:
        remove_states(self._folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        if (free := shutil.disk_usage(self._folder).free) < size:
            raise OSError(f"they need {size / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free")

    def put(self, name: str, state: Tree) -> None:
        def write() -> None:
            with atomic_write(self._folder / f"{name}.pt") as file:
                torch.save(state, file)

        self._on_rank_zero(write)

    def get(self, name: str) -> Tree | None:
        path = self._folder / f"{name}.pt"
        return self._on_rank_zero(lambda: load_file(path) if path.exists() else None)

    def drop(self, name: str) -> None:
        self._on_rank_zero(lambda: (self._folder / f"{name}.pt").unlink(missing_ok=True))

    def _on_rank_zero(self, action: Callable[[], Any]) -> Any:
        """Runs the action on rank 0, and returns its result or raises its failure on every worker."""
        result, failure = None, None
        try:
            result = None if self._placement.rank else action()
        except DamagedCheckpointError as error:
            remove_states(self._folder)
            failure = f"A state in {self._folder} is damaged ({error.cause}). The same command starts the step again."
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk.
            failure = (
                f"The step's states cannot be kept in {self._folder}: {error.__context__ or error}. Make room there, "
                "or give the solver `on_disk=False`."
            )
        result, failure = first_object((result, failure), self._placement.workers)
        if failure is not None:
            raise BilevelError(failure)
        return result
