"""`cifar-fs-dinov2` through the command on two workers, from an empty cache."""

import os
import re
import shutil
import subprocess
import sys
import time
from functools import partial

from .common import Options, cell, fit_command, flags, recorded, table


def _measure(options: Options, seed: int) -> dict[str, float]:
    folder, cache = options.output / f"dinov2-{seed}", options.output / "dinov2-cache"
    shutil.rmtree(folder, ignore_errors=True)
    if seed == 0:  # the others then show the time with the trunk's outputs at hand
        shutil.rmtree(cache, ignore_errors=True)
    places = {"trainer.accelerator": options.device, "trainer.devices": 2}
    settings = {"data.root": options.data / "cifar100", "data.cache_dir": cache, "seed_everything": seed}
    os.environ.pop("OMP_NUM_THREADS", None)
    began = time.perf_counter()
    found = fit_command(folder, "cifar-fs-dinov2", settings | places)
    minutes = (time.perf_counter() - began) / 60
    test = [sys.executable, "-m", "bilevel_lightning", "test", f"--ckpt_path={folder / 'best.ckpt'}", "--data.shots=5"]
    lines = subprocess.run([*test, *flags(places)], capture_output=True, text=True, check=True).stdout
    return {
        "untrained": 100 * found["untrained/test/accuracy"],
        "one": 100 * found["test/accuracy"],
        "five": float(re.findall(r"test/accuracy: ([\d.]+)", lines)[0]),
        "blend": found["best/blend"],
        "minutes": minutes,
    }


def run(options: Options) -> str:
    records = [
        recorded(options, f"dinov2 seed {seed}", partial(_measure, options, seed)) for seed in range(options.seeds)
    ]
    scores = [cell(records, key) for key in ("untrained", "one", "five")]
    times = [cell(records[:1], "minutes"), cell(records[1:], "minutes")]
    heads = ["Untrained, 1 shot", "1 shot", "5 shots", "Blend", "Whole command (min)", "With its cache"]
    return table(heads, [[*scores, cell(records, "blend", 2), *times]])
