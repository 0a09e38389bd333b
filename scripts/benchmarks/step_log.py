"""A callback for a run in another process. It is in a file of its own, so that the run imports nothing more."""

import json
import re
import time
from pathlib import Path
from typing import Any

import lightning


class StepLog(lightning.Callback):
    """Writes the time of day and the worker's resident memory in MB at the end of each step."""

    def __init__(self, path: str) -> None:
        self._path, self._steps = Path(path), list[tuple[float, float]]()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        (resident,) = re.findall(r"VmRSS:\s+(\d+)", Path("/proc/self/status").read_text())
        self._steps.append((time.time(), int(resident) / 1024))

    def on_train_end(self, *_: Any) -> None:
        self._path.write_text(json.dumps(self._steps))
