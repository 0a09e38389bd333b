"""The `mixture` config on two workers, against fixed mixtures at equal steps of y.

Each run has 1,200 steps of y on 128 windows of 16 bytes. With windows of 32 or 64 bytes, in which the model can tell
the languages apart, the gain on validation text was 0.04 to 0.15 bits per byte.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

from .common import Options, fit_command, spread, table

ROMANCE = dict.fromkeys(("french", "italian", "portuguese", "spanish"), 1)
ARMS: dict[str, dict[str, Any]] = {
    "Learnt": {},
    "Uniform": {"model.learn": False},
    "Four Romance languages": {"model.learn": False, "model.weights": ROMANCE},
}
OTHER_TARGETS = ("italian", "spanish", "norwegian")


def _fit(options: Options, target: str, seed: int, arm: str) -> dict[str, float]:
    settings = {"data.root": options.data / "text", "data.target": target, "seed_everything": seed}
    settings |= {"trainer.accelerator": options.device, "trainer.devices": 2}
    if options.scale != 1:
        settings["trainer.max_steps"] = max(round(120 * options.scale), 1)
    with tempfile.TemporaryDirectory() as folder:
        return fit_command(Path(folder), "mixture", settings | ARMS[arm])


def _row(target: str, arm: str, runs: list[dict[str, float]]) -> list[str]:
    names = [name for name in runs[0] if name.startswith("weights/")]
    means = sorted(((sum(run[name] for run in runs) / len(runs), name) for name in names), reverse=True)
    largest = ", ".join(f"{name.partition('/')[2]} {mean:.2f}" for mean, name in means[:4]) * (arm == "Learnt")
    scores, seconds = ([run[name] for run in runs] for name in ("test/bits_per_byte", "progress/seconds"))
    print(target, arm, scores, seconds, flush=True)
    return [target, arm, spread(scores, 3), spread(seconds, 0), largest]


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    seeds = [{arm: _fit(options, "catalan", seed, arm) for arm in ARMS} for seed in range(options.seeds)]
    rows = [_row("catalan", arm, [runs[arm] for runs in seeds]) for arm in ARMS]
    rows += [_row(target, arm, [_fit(options, target, 0, arm)]) for target in OTHER_TARGETS for arm in list(ARMS)[:2]]
    return table(["Target", "Mixture", "Test bits per byte", "Training (s)", "Largest final shares"], rows)
