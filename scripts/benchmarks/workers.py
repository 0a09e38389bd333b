"""Two workers against one, and what each kind of step sends."""

import os
import tempfile
from pathlib import Path
from typing import Any

import lightning

from . import resnet
from .common import Options, bare_trainer, bundled, fit_command, spread, table

EPISODES = 160


def _seconds(options: Options, workers: int, seed: int, episodes: int) -> float:
    settings = {"data.root": options.data / "omniglot", "data.val_episodes": 2, "data.test_episodes": 2}
    settings |= {"trainer.accelerator": options.device, "trainer.devices": workers, "seed_everything": seed}
    with tempfile.TemporaryDirectory() as folder:
        steps = {"trainer.max_steps": max(round(EPISODES * options.scale / episodes), 2)}
        steps |= {"model.solver.small_batch": episodes, "model.solver.large_batch": 2 * episodes}
        return fit_command(Path(folder), "omniglot", settings | steps)["progress/seconds"]


def _traffic(options: Options, model: Any, data: Any) -> list[list[float]]:
    """The calls and bytes of a large and of a small step. They do not depend on the number of workers."""
    steps = []

    class Note(lightning.Callback):
        def on_train_batch_end(self, *_: Any) -> None:
            steps.append([model.diagnostics.latest[f"system/collective_{name}"] for name in ("calls", "bytes")])

    bare_trainer(options.device, max_steps=2, callbacks=[Note()]).fit(model, datamodule=data)
    return steps


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    speeds = []
    for episodes in (2, 8):
        pairs = [[_seconds(options, workers, seed, episodes) for workers in (1, 2)] for seed in range(options.seeds)]
        speeds.append([episodes, *map(spread, zip(*pairs, strict=True)), spread([a / b for a, b in pairs], 2)])
    speed = table(["Episodes in a small step", "One worker (s)", "Two workers (s)", "Speed-up"], speeds)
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
