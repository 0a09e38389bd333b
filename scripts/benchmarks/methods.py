"""Every few-shot method on Omniglot through the command, with one budget on two workers.

The test episodes have 2 queries a class.
"""

import tempfile
from pathlib import Path

from .common import Options, fit_command, table

SECONDS = 30
CONFIGS = ("omniglot", "ridge", "imaml", "maml", "anil", "protonet")


def run(options: Options) -> str:
    settings = {"data.root": options.data / "omniglot", "trainer.accelerator": options.device, "trainer.devices": 2}
    settings |= {"trainer.max_steps": -1, "trainer.max_time": {"seconds": max(round(SECONDS * options.scale), 1)}}
    settings |= {"trainer.val_check_interval": 10**9, "data.val_episodes": 20, "data.queries": 2}
    rows = []
    for config in CONFIGS:
        with tempfile.TemporaryDirectory() as folder:
            results = fit_command(Path(folder), config, settings)
        accuracy = f"{100 * results['test/accuracy']:.1f} ± {100 * results['test/accuracy_ci95']:.1f}"
        counts = [f"{results[name]:,.0f}" for name in ("progress/seconds", "progress/samples", "system/peak_memory_mb")]
        rows.append([f"`{config}`", accuracy, *counts])
    return table(["Config", "Test accuracy (%)", "Training (s)", "Episodes", "Peak MB of a worker"], rows)
