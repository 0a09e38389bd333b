"""Progress bars that also suit a job's log file."""

import sys
from typing import Any

from tqdm import tqdm

_FORMAT = "{desc}: {percentage:.0f}%, about {remaining} left"


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor thread would outlive the bar, and data loaders fork.

    def update(self, n: float | None = 1) -> bool | None:
        """Stops at the total, which may be an estimate."""
        return super().update(min(n or 0, (self.total or 0) - self.n))


class _LogLines(_Bar):
    def display(self, msg: str | None = None, pos: Any = None) -> None:
        """Prints a whole line, and ignores tqdm's requests to erase one."""
        if msg is None:
            print(self, file=sys.stderr, flush=True)


def progress_bar(description: str, total: int, *, interval: float = 20.0) -> tqdm:
    """Returns a `tqdm` bar that shows the percentage of the work that is done, and the time that is left.

    On a terminal it rewrites one line. In a log file it adds a line now and then. Work that ends within three seconds
    prints nothing.

    Args:
        description: Says what is being done.
        total: The units of work, which `update` counts.
        interval: The seconds between two lines in a log file.

    Examples:
        >>> with bl.progress_bar("Reading", 4) as bar:
        ...     _ = bar.update(3)
        ...     bar.n
        3
    """
    bar_class, interval = (_Bar, 0.5) if sys.stderr.isatty() else (_LogLines, interval)
    timing: dict[str, Any] = {"delay": 3.0, "mininterval": interval, "miniters": 1, "smoothing": 0}
    return bar_class(desc=description, total=max(total, 1), bar_format=_FORMAT, leave=False, **timing)
