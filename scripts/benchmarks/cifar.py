"""`cifar-fs-conv4` through the command on two workers, and FC100 with the same settings."""

import os
import subprocess
import sys

from .common import Options, fit_command, flags, table

CONFIG = "cifar-fs-conv4"
DATA_SETS = ("CifarFS", "FC100")


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = []
    for name in DATA_SETS:
        folder, places = options.output / name, {"trainer.accelerator": options.device, "trainer.devices": 2}
        found = fit_command(
            folder, CONFIG, {"data": f"bilevel_tasks.{name}", "data.root": options.data / "cifar100"} | places
        )
        test = [
            sys.executable,
            "-m",
            "bilevel_lightning",
            "test",
            f"--ckpt_path={folder / 'best.ckpt'}",
            *flags(places),
        ]
        scores = []
        for shots in (1, 5):
            lines = subprocess.run([*test, f"--data.shots={shots}"], capture_output=True, text=True, check=True).stdout
            scores.append(lines.partition("test/accuracy: ")[2].partition(" (")[0])
        rows.append([name, *scores, f"{found['progress/seconds'] / 60:.1f}", f"{found['progress/steps']:,.0f}"])
    return table(["", "1 shot", "5 shots", "Training (min)", "Steps"], rows)
