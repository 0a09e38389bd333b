"""The rule for every write and deletion: only what we can show that we wrote is replaced, and never an input.

The proof is a hidden record in the output's folder, with a line for the name and the SHA-256 of each file that was
written. A line is appended before its file takes its place, so neither a kill nor a second writer loses one. A file
that was edited since has another checksum, and is the user's from then on.
"""

import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import BilevelError
from .temporary import is_temporary

RECORD = ".bilevel-lightning-outputs"

_active: ContextVar["OutputGuard | None"] = ContextVar("guard", default=None)


@dataclass(frozen=True)
class OutputGuard:
    """Keeps a command's outputs in one folder from replacing a user's file or an input.

    Call `check` before the work, and write within `recording`. Inputs are compared by inode, so no link and no spelling
    of a path hides one.

    Args:
        folder: The folder that holds the outputs.
        writer: The command's name in a refusal.
        remedy: The last sentence of a refusal.
        inputs: The files and folders that the command reads.
        named: Whether the user has named the output file. It is then replaced whoever wrote it, unless it is an input.
            A folder is replaced only if all its files are ours.
        recognises: Tells from a file's content that it is ours, though the folder's record lacks it.

    Examples:
        >>> guard = bl.OutputGuard(Path(), "`count`", "Choose another `--output`.")
        >>> with guard.recording():
        ...     bl.write_csv(Path("counts.csv"), [("cats", 2)])
        >>> guard.is_ours(Path("counts.csv"))
        True
        >>> _ = Path("counts.csv").write_text("cats,3")
        >>> guard.is_ours(Path("counts.csv"))
        False
    """

    folder: Path
    writer: str
    remedy: str
    inputs: Collection[Path] = ()
    named: bool = False
    recognises: Callable[[Path], bool] | None = None

    def check(self, path: Path, *, is_folder: bool = False) -> None:
        """Raises a `BilevelError` unless the file or the folder at `path` can be written, and nothing is lost by it."""
        try:
            cause = _obstacle(path, is_folder) or self._loss(path)
        except OSError as error:
            cause = f"cannot be written: {error.strerror}"
        if cause:
            raise BilevelError(f"{path} {cause}. {self.remedy}")

    def is_ours(self, file: Path) -> bool:
        """Returns whether we can show that we wrote the file as it is now."""
        if not file.is_file():
            return False
        checksums = self.recorded().get(self._name(file))
        if checksums and _checksum(file) in checksums:
            return True
        return self.recognises is not None and self.recognises(file)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Has `atomic_write`, `atomic_folder` and `write_csv` check and record what they write in the folder."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def recorded(self) -> dict[str, set[str]]:
        """Returns the checksums that each file has had, by its path from the folder."""
        entries: dict[str, set[str]] = {}
        with suppress(OSError):
            for line in (self.folder / RECORD).read_bytes().splitlines():
                with suppress(ValueError, TypeError):  # A full disk may have cut a line short.
                    name, checksum = json.loads(line)
                    entries.setdefault(name, set()).add(checksum)
        return entries

    def record(self, path: Path, content: Path | None = None) -> None:
        """Records the file or the folder at `path` as ours. `content` is what is about to be renamed to it."""
        content, known = content or path, self.recorded()
        files = filter(Path.is_file, files_in(content))
        entries = [(self._name(path / file.relative_to(content)), _checksum(file)) for file in files]
        lines = "".join(f"\n{json.dumps(entry)}" for entry in entries if entry[1] not in known.get(entry[0], ()))
        # Without its line a file only counts as the user's, so a record that is another user's is no error.
        with suppress(OSError), open(self.folder / RECORD, "ab", 0, opener=_open_no_link) as record:
            record.write(lines.encode())

    def _name(self, path: Path) -> str:
        return os.path.relpath(path, self.folder)

    def _loss(self, path: Path) -> str | None:
        """Describes the input or the user's file that would be lost if `path` were replaced."""
        files = sorted(files_in(path))
        inodes = {_inode(file) for file in files if file.exists()}
        foreign = next((file for file in files if not self.is_ours(file)), None)
        for source in filter(os.path.exists, self.inputs) if inodes else ():
            if not source.is_dir() or (self.named and foreign is not None):
                is_input = not inodes.isdisjoint(_inodes_in(source))
            else:  # An output of ours may lie in a folder that is read, such as the current one.
                children = map(_inode, filter(Path.exists, source.iterdir() if path.is_dir() else ()))
                is_input = source.resolve().is_relative_to(path.resolve()) or not inodes.isdisjoint(children)
            if is_input:
                return f"is read by {self.writer}, through {source}, so it is not overwritten"
        if foreign is not None and path.is_dir():
            return f"holds {foreign.relative_to(path)}, which {self.writer} did not write, so it is not overwritten"
        if foreign is not None and not self.named:
            return f"was not written by {self.writer}, or was changed since, so it is not overwritten"
        return None


def guard_of(path: Path) -> OutputGuard | None:
    """Returns the guard that is recording the folder in which `path` lies, if there is one."""
    guard = _active.get()
    if guard is None or not Path(os.path.abspath(path)).is_relative_to(os.path.abspath(guard.folder)):
        return None
    return None if is_temporary(Path(os.path.relpath(path, guard.folder))) else guard


def files_in(path: Path) -> Iterator[Path]:
    """Yields the file itself, or the files and links in a folder, without those that only describe the folder."""
    if path.is_file():
        yield path
    elif path.is_dir():
        entries = (entry for entry in path.rglob("*") if entry.name not in (RECORD, ".DS_Store"))
        yield from (entry for entry in entries if entry.is_symlink() or not entry.is_dir())


def _obstacle(path: Path, is_folder: bool) -> str | None:
    """Describes what would make the write fail at the end of the work."""
    target = Path(os.path.realpath(path))
    if target.exists() and not path.exists():  # as in `missing/../labels.csv`
        return "leads through a folder that does not exist"
    if path.exists() and path.is_dir() != is_folder:
        return "is a file" if is_folder else "is a folder"
    if path.exists() and not (is_folder or path.is_file()):  # A pipe or a device is written in place.
        return None
    if target == Path.cwd():
        return "is the current folder"
    parent = next(parent for parent in (*target.parents, target) if parent.exists())
    return None if parent.is_dir() and os.access(parent, os.W_OK) else f"cannot be written in {parent}"


def _inode(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _inodes_in(source: Path) -> set[tuple[int, int]]:
    """Returns the inodes of everything that a reader of `source` can reach, through links too."""
    inodes, pending = set(), [source]
    while pending:
        with suppress(OSError):
            if (inode := _inode(path := pending.pop())) not in inodes:
                inodes.add(inode)
                pending += path.iterdir() if path.is_dir() else ()
    return inodes


def _checksum(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _open_no_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o666)
