"""How far a long job has come: one line that is rewritten on a terminal, and a line now and then in a file."""

import sys
import time
from datetime import timedelta


class Progress:
    def __init__(self, what: str, total: int) -> None:
        self._what, self._total, self._done = what, max(total, 1), 0
        self._terminal, self._shown = sys.stderr.isatty(), False
        self._began = self._said = time.monotonic()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._terminal and self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def advance(self, count: int = 1) -> None:
        self._done, now = self._done + count, time.monotonic()
        if now - self._said < (0.5 if self._terminal else 20 if self._shown else 3):
            return
        left = timedelta(seconds=round((now - self._began) * max(self._total - self._done, 0) / self._done))
        line = f"{self._what}: {min(self._done / self._total, 1):.0%}, about {left} left"
        print(
            f"\r\x1b[K{line}" if self._terminal else line,
            end="" if self._terminal else "\n",
            file=sys.stderr,
            flush=True,
        )
        self._said, self._shown = now, True
