"""One job to a folder, on file systems whose `flock` is missing or stops at the node."""

import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_info

from ..storage.files import file_lock

BEAT_SECONDS = 5.0
_MISSED_BEATS = 4


@contextmanager
def lease(folder: Path) -> Iterator[None]:
    """The holder rewrites a file at every beat. One that stands still is a dead job's, whatever the clocks say.

    Raises:
        BlockingIOError: When another job holds it.
    """
    path, stop = folder / ".owner", threading.Event()
    with file_lock(folder / ".lock", wait=False) as locked:
        host = socket.gethostname()
        if (found := _read(path)) and not (locked and found.split()[0] == host):  # on this node the lock tells
            rank_zero_info(f"{folder} was last held by {found.split()[0]}. Waiting to see whether that job still runs.")
            for _ in range(10 * _MISSED_BEATS):
                time.sleep(BEAT_SECONDS / 10)
                if _read(path) not in (found, ""):
                    raise BlockingIOError
        mark = f"{host} {secrets.token_hex(8)}"
        path.write_text(f"{mark} 0")
        if not _read(path).startswith(mark):  # two that started together
            raise BlockingIOError

        def beat() -> None:
            while not stop.wait(BEAT_SECONDS):
                with suppress(OSError), path.open("r+") as file:  # in place, so that it is never seen empty
                    file.write(f"{mark} {time.monotonic_ns()}")

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
            with suppress(OSError):
                path.unlink()


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except FileNotFoundError:
        return ""
