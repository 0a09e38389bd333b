"""Each worker's memory in a whole sharded run of the language model, and from it an estimate for larger ones.

The estimate adds two gathered blocks and the embeddings to the measured copies. Its share of computing time takes 8,192
tokens a pass, 400 TFLOP/s, and float32 weights that are sent without overlap, at 200 GB/s in a node of 8 and at 45
between nodes.
"""

import json
import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from safetensors import safe_open

import bilevel_lightning as bl
from bilevel_lightning.runs.resources import Sizes
from bilevel_lightning.runs.resources import estimate as estimate_of

from . import language
from .common import Options, fit_command, table

SHARDS = (1, 2, 4)
# Assumed for the estimate, not measured. For each model: its parameters, those of one block, those
# outside the blocks, and the GPUs.
MODELS = {"7 billion": (7e9, 0.2e9, 0.26e9, (8, 64)), "70 billion": (70e9, 0.86e9, 0.52e9, (64, 512))}
ADAPTERS = {"7 billion": 20e6, "70 billion": 104e6}  # of rank 8, on every linear layer of a Llama
TOKENS, FLOPS = 8192, 400e12  # for each GPU: in a pass, and in a second
BYTES_A_SECOND = 200e9, 45e9  # for each GPU: inside a node of 8, and between nodes


def _peak(options: Options, shards: int) -> float:
    """Of the worst worker, from loading the model to saving it. With 0 it is one worker without sharding."""
    with tempfile.TemporaryDirectory() as folder:
        settings = language.settings(options, language.shortened(options, Path(folder, "text"), 3))
        settings |= {"trainer.max_steps": 2, "trainer.val_check_interval": 1, "model.solver.lower_steps": 2}
        settings |= {"trainer.accelerator": options.device, "trainer.devices": max(shards, 1)}
        settings["trainer.precision"] = "32-true"
        settings["trainer.callbacks"] = [
            {"class_path": "benchmarks.footprint.Footprint", "init_args": {"folder": folder}}
        ]
        fit_command(Path(folder, "run"), language.CONFIG, settings | ({"config": "sharded"} if shards else {}))
        return max(json.loads(Path(folder, f"peak-{rank}.json").read_text()) for rank in range(max(shards, 1)))


def estimate(vectors: float, size: float, block: float, outside: float, gpus: int) -> tuple[float, float]:
    """GB on each GPU without activations, and the share of a pass that is computing when nothing overlaps.

    Beside its shards a GPU holds two blocks and what is outside them, with gradients and a send buffer. A pass
    gathers the float32 weights twice and scatters their gradient once.
    """
    computing, sending = 6 * size * TOKENS / FLOPS, 3 * 4 * size * (1 - 1 / gpus) / BYTES_A_SECOND[gpus > 8]
    return 4 * (vectors * size / gpus + 3 * (2 * block + outside)) / 1e9, computing / (computing + sending)


def runs_estimated() -> str:
    """As `fit --dry_run` has it, with all weights trained on shards, and with adapters of rank 8."""
    solver = bl.AdaVSPAG(period=1, projection=bl.Projection(rank=3, probes=0), lower_mirror=bl.TorchOptimizer("AdamW"))
    rows = []
    for name, (size, _, _, (gpus, _)) in MODELS.items():
        adapters = ADAPTERS[name]
        for what, sizes, shards in (
            ("All weights, sharded", Sizes(4 * size), gpus),
            ("LoRA, bfloat16 base", Sizes(4 * adapters, 2 * size), 1),
            ("LoRA, sharded", Sizes(4 * adapters, 4 * size), gpus),
        ):
            projection = replace(solver.projection, products="exact" if shards == 1 else "difference")
            found = estimate_of(sizes, replace(solver, projection=projection), shards)
            rows.append([name, what, gpus, *(f"{part / 1e9:,.1f}" for part in found[:3]), found.notice])
    return table(["Parameters", "Trained", "GPUs", "GB on each", "On the host", "Checkpoint (GB)", "Notice (s)"], rows)


def run(options: Options) -> str:
    os.environ["OMP_NUM_THREADS"] = "1"
    size = 0
    for path in (options.data / language.MODEL).glob("*.safetensors"):
        with safe_open(path, "pt") as file:
            size += sum(math.prod(file.get_slice(name).get_shape()) for name in file.keys())  # noqa: SIM118
    peaks, vector = {shards: _peak(options, shards) for shards in (0, *SHARDS)}, 4 * size / 2**20
    rows = [
        [n or "none", f"{peak:,.0f}", f"{peak / vector:.1f}", f"{peak / peaks[0]:.2f}"] for n, peak in peaks.items()
    ]
    measured = table(["Shards", "Peak MB above idle", "In copies of the model", "Of one unsharded worker"], rows)
    slope, rest = np.polyfit([1 / shards for shards in SHARDS], [peaks[shards] / vector for shards in SHARDS], 1)
    rows = [
        [
            name,
            gpus,
            *(f"{value:{form}}" for value, form in zip(estimate(slope, *sizes, gpus), (".0f", ".0%"), strict=True)),
        ]
        for name, (*sizes, counts) in MODELS.items()
        for gpus in counts
    ]
    estimated = table(["Parameters", "GPUs", "GB on each (estimate)", "Time spent computing (estimate)"], rows)
    line = f"A line through these gives {slope:.1f}/shards + {rest:.1f} copies."
    return "\n\n".join([measured, line, estimated, runs_estimated()])
