"""The slow tests take turns, so that consecutive runs reach all of them: this program prints the next turn."""

import os
import subprocess
import zlib
from pathlib import Path

SHORT_TURNS = 20
# These take minutes, so each has a turn to itself.
LONG = (
    "resume_each_other[cpu-counts2-None]",
    "test_on_one_device[configs]",
    "test_the_first_ten_minutes",
    "as_long_as_the_notice[--config=sharded]",
    "test_every_check_of_the_gpu_script_passes_on_a_cpu",
)
TURNS = SHORT_TURNS + len(LONG)


def turn_of(test_id):
    """It does not move when other tests come or go."""
    own = (SHORT_TURNS + place for place, name in enumerate(LONG) if test_id.endswith(name))
    return next(own, zlib.crc32(test_id.encode()) % SHORT_TURNS)


def next_turn():
    """A machine goes on from its last turn. A new one starts from the number of commits."""
    record = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning", "test-turn").expanduser()
    if record.exists():
        turn = int(record.read_text()) + 1
    else:
        turn = int(subprocess.run(["git", "rev-list", "--count", "HEAD"], capture_output=True).stdout or 0)
    record.parent.mkdir(parents=True, exist_ok=True)
    record.write_text(str(turn % TURNS))
    return turn % TURNS


if __name__ == "__main__":
    print(next_turn())
