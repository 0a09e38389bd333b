"""The implicit head against ProtoNet on CIFAR-FS at 5 shots and equal time. Only the method differs.

It is the `cifar-fs-conv4` config on one thread, with 20 training ways and 5 queries a class.
"""

from datetime import timedelta
from typing import Any

import torch

import bilevel_lightning as bl

from .cifar import CONFIG
from .common import TUNING_SEED, Options, bare_trainer, bundled, grid, spread, table

SECONDS = 60
HEAD, PROTONET = "LogisticHead", "ProtoNet"
_STEPS = {"solver.upper_lr": (0.008, 0.016)}
GRIDS = {
    HEAD: grid(**_STEPS, **{"method.penalty": (0.15, 0.3), "method.scale": (3.0,)}),
    PROTONET: grid(**_STEPS, **{"method.scale": (4.0, 8.0)}),
}
# The best on validation classes.
CHOSEN: dict[str, dict[str, Any]] = {
    HEAD: {"solver.upper_lr": 0.008, "method.penalty": 0.3, "method.scale": 3.0},
    PROTONET: {"solver.upper_lr": 0.008, "method.scale": 8.0},
}
_ONE_WORKER = {"model.solver.large_batch": 1, "data.shots": 5, "data.train_ways": 20, "data.train_shots": 5}


def _accuracy(options: Options, name: str, settings: dict[str, Any], seed: int, part: str) -> float:
    overrides = {"data.root": options.data / "cifar100", "model.method": name} | _ONE_WORKER
    overrides |= {f"data.{part}_episodes": max(round(1000 * min(options.scale, 1)), 2), "data.queries": 5}
    model, data = bundled(CONFIG, seed, overrides | {f"model.{key}": value for key, value in settings.items()})
    precision = "bf16-mixed" if bl.autocast_type("auto", torch.device(options.device)) else "32-true"
    trainer = bare_trainer(options.device, max_time=timedelta(seconds=SECONDS * options.scale), precision=precision)
    trainer.fit(model, datamodule=data)
    trainer.limit_val_batches = 1.0
    (trainer.test if part == "test" else trainer.validate)(model, datamodule=data, verbose=False)
    print(name, settings, seed, trainer.global_step, "steps:", model.run_record.results[f"{part}/accuracy"], flush=True)
    return 100 * model.run_record.results[f"{part}/accuracy"]


def tune(options: Options) -> None:
    for name, candidates in GRIDS.items():
        for settings in candidates if options.tunes(name) else []:
            _accuracy(options, name, settings, TUNING_SEED, "val")


def run(options: Options) -> str:
    seeds = [[_accuracy(options, *pair, seed, "test") for pair in CHOSEN.items()] for seed in range(options.seeds)]
    rows = [[name, spread(scores)] for name, scores in zip(CHOSEN, zip(*seeds, strict=True), strict=True)]
    rows.append(["Difference", spread([head - protonet for head, protonet in seeds])])
    return table(["", f"Test accuracy after {SECONDS * options.scale:g} s (%)"], rows)
