"""distilgpt2 with adapters: the learnt mixture against the uniform one, and its memory beside plain training.

A run has 32 steps of y on 8 windows of 16 tokens, and 4 steps of x on 33 windows. Scores are on the first 10 lines of
the target's test text. The memory is measured as in `language`, on the config's windows of 512 tokens, with one pass of
each kind. `steps` has the time.
"""

import csv
import functools
import tempfile
from pathlib import Path
from typing import Any

from . import language
from .common import Options, bundled, cell, fit_command, in_new_process, recorded, table

CONFIG, MODEL = "mixture-pretrained", "distilbert/distilgpt2"
TARGETS, SCORED_LINES = ("catalan", "spanish"), 10
# A run that a CPU can afford
_SOLVER = {"upper_lr": 0.8, "lower_lr": 2e-3, "plain_batch": 8, "lower_steps": 8, "micro_batch": 33, "large_batch": 33}
_SOLVER |= {"schedule.warmup": 0, "schedule.final": 0.3, "projection.micro_batch": 33, "projection.rank": 1}
SHORT = {"data.context": 16, "trainer.max_steps": 4} | {f"model.solver.{key}": value for key, value in _SOLVER.items()}


def _score(options: Options, target: str, seed: int, learn: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        root, run = language.shortened(options, Path(scratch, "text"), SCORED_LINES, target), Path(scratch, "run")
        settings = {"config": "lora", "model.pretrained": MODEL, "data.root": root, "data.target": target}
        settings |= {"seed_everything": seed, "model.learn": learn, "trainer.accelerator": options.device}
        found = fit_command(run, CONFIG, settings | SHORT)
        with (run / "mixture.csv").open() as file:
            largest = max(csv.DictReader(file), key=lambda row: float(row["weight"]))
        size = (run / "last.ckpt").stat().st_size / 1e6
    return {"bits": found["test/bits_per_byte"], "megabytes": size, "largest": largest["source"]}


def _built(settings: dict[str, Any], options: Options) -> tuple[Any, Any]:
    return bundled(CONFIG, 0, {"data.root": options.data / "text", "model.pretrained": MODEL} | settings, "lora")


def _peaks(options: Options) -> list[float]:
    passes = {"large_batch": 1, "plain_batch": 4, "micro_batch": 4, "lower_steps": 2}
    held = functools.partial(_built, {f"model.solver.{key}": value for key, value in passes.items()})
    return [in_new_process(language.memory, options, held, bare) for bare in (True, False)]


def score(options: Options, target: str, seed: int, learn: bool) -> Any:
    name = f"lora {target} seed {seed} {'learnt' if learn else 'uniform'}"
    return recorded(options, name, functools.partial(_score, options, target, seed, learn))


def run(options: Options) -> str:
    rows = []
    for target in TARGETS:
        learnt, uniform = (
            [score(options, target, seed, learn) for seed in range(options.seeds)] for learn in (True, False)
        )
        largest = ", ".join(record["largest"] for record in learnt if record)
        rows.append([target, cell(learnt, "bits", 3), cell(uniform, "bits", 3), largest, cell(learnt[:1], "megabytes")])
    text = table(["Test bits per byte", "Learnt", "Uniform", "Largest source", "`last.ckpt` (MB)"], rows)
    if peaks := recorded(options, "lora memory", functools.partial(_peaks, options)):
        bare, ours = peaks
        text += f"\n\nThe peak is {ours:,.0f} MB above idle against AdamW's {bare:,.0f}, or {ours / bare:.2f}×."
    return text
