"""What a step of `mixture` sends between two workers, with and without shards.

The step has ten steps of y and three difference products. A call's bytes are those of its whole message, of which a
ring of n workers makes each send (n - 1)/n in a gather or a scatter, and twice that in an all-reduce.
"""

import os
import tempfile
from pathlib import Path
from typing import Any

from bilevel_lightning.runs.loggers.csv_logger import read_history

from .common import Options, bundled, fit_command, table
from .language import shortened

CONFIG = "mixture"
LAYOUTS: dict[str, dict[str, Any]] = {
    "No shards": {},
    "Two shards, `32-true`": {"config": "sharded"},
    "Two shards, `bf16-mixed`": {"config": "sharded", "trainer.precision": "bf16-mixed"},
}
MICRO_BATCHES = 128, 16


def _sent(options: Options, settings: dict[str, Any]) -> list[float]:
    """Returns the calls and the bytes of the second step."""
    with tempfile.TemporaryDirectory() as folder:
        common = {"data.root": shortened(options, Path(folder, "text"), 3), "trainer.max_steps": 2}
        common |= {"trainer.accelerator": options.device, "trainer.devices": 2, "trainer.log_every_n_steps": 1}
        fit_command(Path(folder, "run"), CONFIG, settings | common)
        history = read_history(Path(folder, "run", "metrics.csv"))
    return [history[key][-1][key] for key in ("system/collective_calls", "system/collective_bytes")]


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    model, _ = bundled(CONFIG, 0, {"data.root": options.data / "text"})
    size, rows = sum(weight.nbytes for weight in model.lower.parameters()), []
    for name, settings in LAYOUTS.items():
        for micro_batch in MICRO_BATCHES:
            calls, sent = _sent(options, settings | {"model.solver.micro_batch": micro_batch})
            rows.append([name, micro_batch, f"{calls:.0f}", f"{sent / 1e6:.1f}", f"{sent / size:.1f}"])
    return table(["", "`micro_batch`", "Calls", "MB", "In copies of the network"], rows)
