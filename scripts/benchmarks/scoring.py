"""The time of one scoring step of `scores`, as it ships: a training of distilgpt2 and the derivative through it.

The pool has 1,536 rows of P3 and the target 64 others. The step runs through the command, and draws each row once.
`--scale` shortens the training, the pool and the target alike.
"""

import math
import random
import tempfile
from functools import partial
from pathlib import Path

from .common import Options, fit_command, recorded, table

STEPS, BATCH, TARGET = 96, 16, 64


def _seconds(options: Options) -> float:
    lines = (options.data / "instructions/rows.jsonl").read_text(encoding="utf-8").rstrip("\n").split("\n")
    steps = math.ceil(STEPS * options.scale)
    pool = steps * BATCH
    rows = random.Random(0).sample(lines, pool + math.ceil(TARGET * options.scale))
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, f"{name}.jsonl") for name in ("train", "target")}
        files["train"].write_text("\n".join(rows[:pool]), encoding="utf-8")
        files["target"].write_text("\n".join(rows[pool:]), encoding="utf-8")
        settings = {f"data.{name}": file for name, file in files.items()}
        settings |= {"model.solver.lower_steps": steps, "trainer.accelerator": options.device, "trainer.devices": 1}
        return fit_command(Path(folder, "run"), "scores", settings)["progress/seconds"]


def run(options: Options) -> str:
    seconds = recorded(options, "scoring step", partial(_seconds, options))
    return table(["Job", "Seconds"], [["A scoring step of `scores`", f"{seconds:.0f}"]] if seconds else [])
