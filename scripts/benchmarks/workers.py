"""Two workers against one, and what each kind of step sends.

Each worker has one thread, and the global batch stays the same. The timed episodes have one query a class.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

import lightning

from bilevel_lightning.runs.loggers.csv_logger import read_history

from . import resnet
from .common import Options, bare_trainer, bundled, fit_command, spread, table

STEPS = {2: 96, 8: 32}  # for each size of a small step, in whole periods
WARM_UP = 16  # one period


def _milliseconds(options: Options, workers: int, seed: int, episodes: int) -> float:
    """For each step after the warm-up."""
    settings = {"data.root": options.data / "omniglot", "data.val_episodes": 2, "data.test_episodes": 2}
    settings |= {"trainer.accelerator": options.device, "trainer.devices": workers, "seed_everything": seed}
    settings["data.train_queries"] = 1
    steps = WARM_UP * max(round(STEPS[episodes] * options.scale / WARM_UP), 1)
    settings |= {"trainer.max_steps": WARM_UP + steps, "trainer.log_every_n_steps": WARM_UP}
    settings |= {"model.solver.small_batch": episodes, "model.solver.large_batch": 2 * episodes}
    with tempfile.TemporaryDirectory() as folder:
        total = fit_command(Path(folder), "omniglot", settings)["progress/seconds"]
        rows = read_history(Path(folder, "metrics.csv"))["progress/seconds"]
    (warm,) = (row["progress/seconds"] for row in rows if row["step"] == WARM_UP)
    return 1000 * (total - warm) / steps


def _traffic(options: Options, model: Any, data: Any) -> list[list[float]]:
    """The calls and bytes of a large and of a small step. They do not depend on the number of workers."""
    steps = []

    class Note(lightning.Callback):
        def on_train_batch_end(self, *_: Any) -> None:
            steps.append(
                [model.run_record.diagnostics.latest[f"system/collective_{name}"] for name in ("calls", "bytes")]
            )

    bare_trainer(options.device, max_steps=2, callbacks=[Note()]).fit(model, datamodule=data)
    return steps


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    speeds = []
    for episodes in STEPS:
        pairs = [[_milliseconds(options, count, seed, episodes) for count in (1, 2)] for seed in range(options.seeds)]
        speeds.append([episodes, *map(spread, zip(*pairs, strict=True)), spread([a / b for a, b in pairs], 2)])
    speed = table(["Episodes in a small step", "One worker (ms a step)", "Two workers", "Speed-up"], speeds)
    problems = {
        "`omniglot`": bundled("omniglot", 0, {"data.root": options.data / "omniglot"}),
        "`cleaning`": bundled("cleaning", 0, {"data.root": options.data / "mnist"}),
        "ResNet-18 as lower network": resnet.problem("ResNet-18", 64, 16),
    }
    rows = [
        [name, kind, calls, f"{size / 1e6:.2f}"]
        for name, problem in problems.items()
        for kind, (calls, size) in zip(("large", "small"), _traffic(options, *problem), strict=True)
    ]
    header = ["Problem", "Step", "All-reduces", "MB"]
    return f"{speed}\n\n{table(header, rows)}"
