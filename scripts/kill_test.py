"""Sends SIGKILL to runs of its own at seeded moments, and checks that the same command then ends alike.

    python scripts/kill_test.py --kills 20 -- --config sinusoid --trainer.max_steps 60

The first kill and every second one wait for a checkpoint write to be under way.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import bilevel_lightning as bl


def start(folder: Path, options: list[str]) -> subprocess.Popen[bytes]:
    settings = [f"--trainer.default_root_dir={folder}", "--run.checkpoint_minutes=0"]
    command = [sys.executable, "-m", "bilevel_lightning", "fit", *options, *settings]
    with folder.with_suffix(".log").open("ab") as log:
        return subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)


def final_weights(process: subprocess.Popen[bytes], folder: Path) -> list[torch.Tensor]:
    if process.wait():
        sys.exit(folder.with_suffix(".log").read_text())
    checkpoints = [bl.read_checkpoint(folder / name) for name in ("last.ckpt", "best.ckpt")]
    return [tensor for checkpoint in checkpoints for tensor in checkpoint["state_dict"].values()]


def logged_rows(folder: Path) -> int:
    history = folder / "metrics.csv"
    return history.read_bytes().count(b"\n") if history.exists() else 0


def kill(process: subprocess.Popen[bytes], folder: Path, rows: int, delay: float | None) -> str:
    """Kills `delay` seconds after the log has `rows` rows, or without a delay inside the next write."""

    def writing() -> bool:
        """A sharded checkpoint is a folder, whose write has begun once it has a file."""
        with contextlib.suppress(OSError):
            return any(partial.is_file() or any(partial.iterdir()) for partial in folder.glob(".last.ckpt.partial*"))
        return False

    while process.poll() is None and logged_rows(folder) < rows:
        time.sleep(0.002)
    time.sleep(delay or 0)
    while process.poll() is None:
        if delay is not None or writing():
            os.killpg(process.pid, signal.SIGSTOP)
            os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            if delay is not None or writing():
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
                return "inside a checkpoint write" if writing() else "outside a write"
            os.killpg(process.pid, signal.SIGCONT)
    sys.exit(f"The run ended before it could be killed. Give it more steps.\n{folder.with_suffix('.log').read_text()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("options", nargs="+", help="for `fit`")
    arguments = parser.parse_args()
    rng, options, same = random.Random(arguments.seed), [*arguments.options, "--trainer.log_every_n_steps=1"], 0
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "whole")
        wanted = final_weights(start(whole, options), whole)
        for index in range(arguments.kills):
            folder, rows = Path(scratch, str(index)), rng.randint(1, logged_rows(whole) * 4 // 5)
            moment = kill(start(folder, options), folder, rows, rng.uniform(0, 0.05) if index % 2 else None)
            found = final_weights(start(folder, options), folder)
            equal = all(torch.equal(*pair) for pair in zip(found, wanted, strict=True))
            same += equal
            print(f"killed after {rows} rows, {moment}: {'the same' if equal else 'OTHER'} weights", flush=True)
    print(f"{same} of {arguments.kills} runs ended with the same weights")
    sys.exit(same != arguments.kills)


if __name__ == "__main__":
    main()
