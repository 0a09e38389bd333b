"""EuroSAT from a few images of each class, on two threads. The first third of each class was for choosing settings.

The test has 224 pixels, and the settings were chosen at 112.
"""

import dataclasses
import functools
import random
import time
from typing import Any

import torch

from bilevel_tasks import Labeller, Pretrained
from bilevel_tasks.labelling.steps import RECIPES

from .common import TUNING_SEED, Options, cell, grid, recorded, table

MODEL = "facebook/dinov2-small"
CONTENDERS = {"`predict`": None, "`tune`": {}, "With plain steps": {"bilevel": False}}
_QUERIES = 50  # of each class


def _measure(options: Options, part: str, shots: int, seed: int, size: int | None, recipe: Any) -> dict[str, float]:
    torch.set_num_threads(2)
    support, queries = {}, []
    for folder in sorted((options.data / "eurosat").iterdir()):
        files = sorted(folder.iterdir())[slice(100) if part == "val" else slice(100, None)]
        drawn = random.Random(seed).sample(files, _QUERIES + shots)
        support[folder.name], queries = drawn[_QUERIES:], queries + drawn[:_QUERIES]
    began = time.perf_counter()
    if recipe is None:
        labeller = Labeller.fit(support, Pretrained(MODEL, "none", size=size))
    else:
        recipe = dataclasses.replace(RECIPES["images"], **recipe)
        labeller = Labeller.tune(support, Pretrained(MODEL, blocks=recipe.blocks, size=size), seed=seed, recipe=recipe)
        print(labeller.estimate)
    seconds, found = time.perf_counter() - began, labeller.predict(queries)
    return {"accuracy": 100 * sum(row.label == row.path.parent.name for row in found) / len(found), "seconds": seconds}


def _record(options: Options, name: str, part: str, shots: int, seed: int, size: int | None, recipe: Any) -> Any:
    title = f"{name} eurosat {shots}-shot {part} size {size or 224} seed {seed} {recipe or ''}".strip()
    return recorded(options, title, functools.partial(_measure, options, part, shots, seed, size, recipe))


def run(options: Options) -> str:
    rows = []
    for size in (None, 112):
        for name, recipe in CONTENDERS.items():
            seeds = range(options.seeds)
            records = [
                [_record(options, name, "test", shots, seed, size, recipe) for seed in seeds] for shots in (1, 5, 20)
            ]
            scores = [cell(found, "accuracy") for found in records]
            rows.append([name + (f", `--size {size}`" if size else ""), *scores, cell(records[-1], "seconds", 0)])
    return table(["", "1 shot", "5 shots", "20 shots", "Seconds at 20, without the queries"], rows)


def tune(options: Options) -> None:
    for name, recipe in CONTENDERS.items():
        for more in grid(lr=[1e-4, 1.5e-4, 2e-4]) if recipe is not None and options.tunes(name) else ():
            _record(options, name, "val", 20, TUNING_SEED, 112, recipe | more)
