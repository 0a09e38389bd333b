"""A pretrained language model with all its weights trained: time and memory against plain AdamW, and a real run.

The time is measured as in `steps`, against the quickest bare loop. Memory is the peak of a process of its own, above
what it held before it loaded the model, with both in float32.
"""

import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bilevel_lightning.runtime.allocator import tune_allocator

from . import steps
from .common import Options, bare_trainer, bundled, fit_command, in_new_process, recorded, table
from .loops import HEADER, Timing

CONFIG, MODEL = "mixture-pretrained", "smollm2"
# 256 tokens a pass, which a CPU can afford.
SMALL = {"data.context": 64} | {f"model.solver.{name}_batch": 4 for name in ("large", "plain", "micro")}
RUN_STEPS = 4
SCORED_LINES = 40


def settings(options: Options, root: Path | None = None) -> dict[str, Any]:
    return SMALL | {"data.root": root or options.data / "text", "model.pretrained": options.data / MODEL}


def shortened(options: Options, folder: Path, lines: int, target: str = "catalan") -> Path:
    """The data with only the first lines of the target's texts, since scoring all of them takes minutes."""
    for part in ("val", "test"):
        (folder / part).mkdir(parents=True)
        text = (options.data / "text" / part / f"{target}.txt").read_text()
        (folder / part / f"{target}.txt").write_text("".join(text.splitlines(True)[:lines]))
    (folder / "train").symlink_to((options.data / "text" / "train").absolute())
    return folder


Build = Callable[[Options], tuple[Any, Any]]
"""Gives a module and its data."""


def _built(options: Options) -> tuple[Any, Any]:
    return bundled(CONFIG, 0, settings(options))


def _prepared(options: Options, build: Build) -> tuple[Any, Any, Any]:
    from .footprint import above_idle

    torch.set_num_threads(os.cpu_count() or 1)
    return above_idle, *build(options)


def _bare_steps(options: Options, model: Any, data: Any) -> Iterator[None]:
    """A bare loop with the same network, batches, optimizer and allocator settings."""
    network, solver = model.lower.to(options.device), model.solver
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    tune_allocator(sum(weight.numel() for weight in weights))
    optimizer = torch.optim.AdamW(weights, solver.lower_lr, **solver.lower_mirror.options)
    for step in itertools.count():
        tokens = data.mixed.windows(data.mixed.draw(solver.plain_batch, step, 0), np.ones(len(data.texts)))
        for part in tokens.to(options.device).tensor_split(-(-len(tokens) // solver.micro_batch)):
            scores = network(input_ids=part[:, :-1], use_cache=False).logits
            torch.nn.functional.cross_entropy(scores.flatten(0, 1), part[:, 1:].flatten()).backward()
            del scores
        optimizer.step()
        optimizer.zero_grad()
        yield


def memory(options: Options, build: Build, bare: bool) -> float:
    above_idle, model, data = _prepared(options, build)
    if bare:
        list(itertools.islice(_bare_steps(options, model, data), 2))
    else:  # in the second step the optimizer has its moments
        bare_trainer(options.device, max_steps=2).fit(model, datamodule=data)
    return above_idle(torch.device(options.device))


def _start(options: Options, root: Path) -> float:
    torch.set_num_threads(os.cpu_count() or 1)
    model, data = bundled(CONFIG, 0, settings(options, root))
    return bare_trainer(options.device).test(model, datamodule=data, verbose=False)[0]["test/bits_per_byte"]


def run(options: Options) -> str:
    timed = partial(in_new_process, steps.on_all_cores, [CONFIG], settings(options), options.device, 0.0)
    timing = recorded(options, "language time", timed)
    cost = table(HEADER, [["A step of y", *Timing(*timing).cells()]] if timing else [])
    if options.only:
        return cost
    bare, ours = (in_new_process(memory, options, _built, bare) for bare in (True, False))
    cost += f"\n\nThe peak is {ours:,.0f} MB above idle against AdamW's {bare:,.0f}, or {ours / bare:.2f}×."
    print(cost, flush=True)
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        root = shortened(options, Path(folder, "text"), SCORED_LINES)
        real = settings(options, root) | {"trainer.max_steps": RUN_STEPS, "model.solver.schedule.warmup": 1}
        real |= {"trainer.accelerator": options.device, "trainer.devices": 2, "config": "sharded"}
        before, results = in_new_process(_start, options, root), fit_command(Path(folder, "run"), CONFIG, real)
    return (
        f"{cost}\n\nOn two shards, {RUN_STEPS} steps of x took {results['progress/seconds']:.0f} s, and the test text "
        f"went from {before:.3f} to {results['test/bits_per_byte']:.3f} bits per byte."
    )
