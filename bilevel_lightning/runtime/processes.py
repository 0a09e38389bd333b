"""Ending the workers that this process has started, and ending this process at a second Ctrl-C.

Python runs a signal's handler only in the main thread, and not while that thread waits in a collective. So a thread of
its own counts the Ctrl-Cs, which it reads from the interpreter's wakeup pipe.
"""

import atexit
import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_CLEAN_UP_SECONDS = 5.0  # the time for removing temporary files after a second Ctrl-C
_ECHO_SECONDS = 0.05  # A launcher may pass on a Ctrl-C that this process has just received from the terminal.
_COMMAND_PID = "BILEVEL_LIGHTNING_PID"
_PR_SET_PDEATHSIG = 1

_launches: list[list[subprocess.Popen[bytes]]] = []
_counting = threading.Event()
interrupted_twice = threading.Event()


def track_workers(workers: list[subprocess.Popen[bytes]]) -> None:
    """Records a launcher's own list of the workers that it has started, so that `end_workers` can end them."""
    if workers and workers not in _launches:
        _launches.append(workers)


def end_workers(seconds: float = 0.0) -> None:
    """Gives the workers that this process has started `seconds` to exit, and then kills them.

    They first leave the launcher's list, since Lightning kills this process when it finds a failed worker there.
    """
    workers, deadline = [worker for launch in _launches for worker in launch], time.monotonic() + seconds
    for launch in _launches:
        launch.clear()
    for worker in workers:
        with suppress(subprocess.TimeoutExpired):
            worker.wait(max(deadline - time.monotonic(), 0.0))
        worker.kill()


def die_with_command() -> None:
    """Has Linux kill a worker when the command that started it dies, as by SIGKILL. Every command calls it first."""
    is_worker = os.environ.get("LOCAL_RANK", "0") != "0" and os.environ.get(_COMMAND_PID) == str(os.getppid())
    if is_worker and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    os.environ[_COMMAND_PID] = str(os.getpid())


@contextmanager
def ended_by_second_interrupt(*, is_whole_program: bool = False) -> Iterator[None]:
    """Kills the workers at a second Ctrl-C, and ends the process if it has not left the context a few seconds later.

    Args:
        is_whole_program: Whether the process must have exited by then, and not only have left the context.
    """
    if _counting.is_set() or threading.current_thread() is not threading.main_thread():
        yield
        return
    (reader, writer), left = os.pipe(), threading.Event()
    os.set_blocking(writer, False)
    previous = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    _counting.set()
    threading.Thread(target=_count_interrupts, args=(reader, left), name="interrupts", daemon=True).start()
    try:
        yield
    finally:
        if not is_whole_program:
            signal.set_wakeup_fd(previous)
            left.set()
            os.write(writer, b"\0")  # Closing would not wake the thread while a forked loader has the pipe too.
            os.close(writer)
            _counting.clear()
            interrupted_twice.clear()


def _count_interrupts(reader: int, left: threading.Event) -> None:
    first = 0.0
    while (number := os.read(reader, 1)) != b"\0":
        if number[0] != signal.SIGINT or left.is_set():
            continue
        first = first or time.monotonic()
        if time.monotonic() - first > _ECHO_SECONDS:
            interrupted_twice.set()
            end_workers()  # A collective that waits for them now fails, which wakes the main thread.
            if not left.wait(_CLEAN_UP_SECONDS):
                os._exit(128 + signal.SIGINT)
    os.close(reader)


def _forget_parent() -> None:
    """Keeps a forked process from reporting its own signals, which would make one Ctrl-C count twice."""
    _launches.clear()
    if _counting.is_set():
        signal.set_wakeup_fd(-1)
        _counting.clear()


def _end_workers_after_error() -> None:
    if hasattr(sys, "last_value"):  # The program ends with an uncaught exception.
        end_workers(2.0)


os.register_at_fork(after_in_child=_forget_parent)
atexit.register(_end_workers_after_error)
