"""Files that are decoded once, into one file that every process on a node maps."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import bilevel_lightning as bl


def cache_folder(chosen: str | None) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning")
    return Path(chosen or home).expanduser()


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


def cached(
    path: Path, version: int, files: Iterable[Path], write: Callable[[BinaryIO], dict[str, Any]]
) -> dict[str, Any]:
    """The index that `write` gave for the cache at `path`. It runs if that is unfinished, or `files` have changed."""
    stamps = []
    for file in files:
        try:
            status = file.stat()
        except OSError as error:
            raise bl.BilevelError(f"{file} cannot be read: {error.strerror}. Restore it, or remove it.") from None
        stamps.append((str(file.absolute()), status.st_size, status.st_mtime_ns))
    stamp = digest([version, stamps])
    try:
        if (index := _existing(path, stamp)) is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            with bl.file_lock(path.with_suffix(".lock")):  # it only saves work, so it may stop at the node
                index = _existing(path, stamp) or _build(path, stamp, write)
    except OSError as error:
        raise bl.BilevelError(
            f"The cache in {path.parent} cannot be written: {error}. Make room, or set `data.cache_dir`."
        ) from None
    return index


def _existing(path: Path, stamp: str) -> dict[str, Any] | None:
    try:
        stored = json.loads(path.with_suffix(".json").read_text())
        return stored["index"] if (stored["stamp"], stored["size"]) == (stamp, path.stat().st_size) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _build(path: Path, stamp: str, write: Callable[[BinaryIO], dict[str, Any]]) -> dict[str, Any]:
    """The index is written last, so that a build which was cut short leaves none."""
    path.with_suffix(".json").unlink(missing_ok=True)
    with bl.atomic_write(path, shared=True) as file:
        index = write(file)
    with bl.atomic_write(path.with_suffix(".json"), shared=True) as file:
        file.write(json.dumps({"index": index, "stamp": stamp, "size": path.stat().st_size}).encode())
    return index
