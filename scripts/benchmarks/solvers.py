"""Every solver and peer on the three shared tasks, through `compare`, on one thread.

`cleaning` has the set-up of benchopt's bilevel benchmark: 20,000 lower and 5,000 upper MNIST images, and a linear
model. The search has two rounds of 10 runs on another seed, over a contender's step sizes and its batch or period. The
baselines keep the task's projection, schedule and plain steps. SOBA, Betty and BOAT run in bare loops, the last two
with the task's own rule for x.

Betty 0.1.1's `darts` leaves y shifted along the upper gradient after each difference, so it also runs with y restored.
"""

import json
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from bilevel_lightning.cli.compare import OWN, Problem
from bilevel_lightning.runs.comparison import standings
from bilevel_lightning.runs.comparison.search import Contender, Sizes, compare
from bilevel_lightning.runs.comparison.trials import Curve, Terms

from . import peers
from .common import Clock, Options, table

TRIALS = 10
# What `--tune` found, and starts from again. A list names sizes whose values stand in the solver's config.
CHOSEN = Path(__file__).with_name("solvers.json")
TASKS = {
    "class-weights": Terms(seconds=4, metric="val/error_of_x", mode="min", target=1e-4),
    "cleaning": Terms(seconds=2, target=0.75),
    "weight-decay": Terms(seconds=8),
}
SOLVERS = {"AdaVSPAG": OWN, "AdaVSPAG, period 1": "period-1", "V-PBSGD": "vpbgd"}
SOLVERS |= {
    name: name.lower() for name in ("AdaPAG", "BOME", "VPBGD", "GALET", "MGBiO", "MSGBiO", "VRMSGBiO", "VRBiAdam")
}
_COUNTS = ("batch", "large_batch", "small_batch", "lower_steps", "period")
# The peers' optimizer for x is the task's own rule.
_RULES: dict[str, peers.Optimizer] = {
    "class-weights": torch.optim.SGD,
    "cleaning": partial(torch.optim.RMSprop, alpha=0.0, eps=1e-10),
    "weight-decay": partial(torch.optim.Adam, betas=(0.0, 0.99), eps=1e-6),
}


def _peers(task: str) -> dict[str, Callable[..., Iterator[None]]]:
    betty = partial(peers.betty, rule=_RULES[task])
    return {
        "SOBA": peers.soba,
        "Betty, darts": partial(betty, type="darts"),
        "Betty, darts with y restored": partial(betty, type="restored"),
        "Betty, cg": partial(betty, type="cg", cg_iterations=3),
        "Betty, neumann": partial(betty, type="neumann", neumann_iterations=3),
        "BOAT": partial(peers.boat, rule=_RULES[task]),
    }


def _run_peer(build: Any, peer: Any, device: str, sizes: Sizes, seed: int, curve: Curve) -> None:
    """Its step sizes fall along a cosine, unless it takes the whole data in a task that has no schedule."""
    model, data = build(seed)
    held_out, spent = next(peers.batches(model.to(device), data, "upper", math.inf)), 0.0
    falls = model.solver.schedule is not None or sizes["batch"] < data.lower_size
    steps = peer(model, data, lambda: (1 + math.cos(math.pi * spent / curve.terms.budget * falls)) / 2, **sizes)
    next(steps)
    clock = Clock(device)
    while not curve.is_over:
        next(steps)
        if curve.is_due(spent := clock()):
            with clock.paused(), torch.no_grad():
                results = {"val/upper_loss": model.upper_loss(held_out).item(), "progress/seconds": spent}
                curve.add(spent, results | ({"val/error_of_x": model.error(data)} if hasattr(model, "error") else {}))


def _run_solver(contender: Contender, sizes: Sizes, seed: int, curve: Curve) -> None:
    contender.run({name: max(round(size), 1) if name in _COUNTS else size for name, size in sizes.items()}, seed, curve)


def contenders(options: Options, task: str) -> dict[str, Contender]:
    arguments = ["--config", task, f"--data.root={options.data / 'mnist'}", f"--trainer.accelerator={options.device}"]
    known = ["--model=benchmarks.answers.KnownClassWeights"] * (task == "class-weights")
    problem, found = Problem([*arguments, "--trainer.devices=1", *known]), {}
    build = partial(problem.build, problem.settings_with(OWN))
    for name, sizes in json.loads(CHOSEN.read_text())[task].items():
        if isinstance(sizes, list):
            given = problem.settings_with(SOLVERS[name]).model.init_args.solver.init_args
            sizes = {key: given[key] for key in sizes}
        if name in SOLVERS and options.tunes(f"{task} {name}"):
            found[name] = Contender(partial(_run_solver, problem.contender(SOLVERS[name])), sizes)
        elif options.tunes(f"{task} {name}"):
            found[name] = Contender(partial(_run_peer, build, _peers(task)[name], options.device), sizes)
    return found


def _terms(options: Options, task: str) -> Terms:
    return replace(TASKS[task], seconds=TASKS[task].budget * options.scale)


def tune(options: Options) -> None:
    for task in TASKS:
        if found := contenders(options, task):
            compare(found, _terms(options, task), range(0), TRIALS, partial(print, task, flush=True))
            print(json.dumps({task: {name: own.sizes for name, own in found.items()}}), flush=True)


def _times(own: Contender, targets: list[float]) -> str:
    return standings.spread(
        [curve.spent_until(target) for curve, target in zip(own.curves, targets, strict=True)], ".2f"
    )


def run(options: Options) -> str:
    results = {task: contenders(options, task) for task in TASKS}
    for task, found in results.items():
        compare(found, _terms(options, task), range(options.seeds), 0, partial(print, task, flush=True))
        standings.write_table(found, options.output / f"{task}.csv")
        standings.draw(found, options.output / f"{task}.png")
    decay = results["weight-decay"]
    finals = {name: [curve.final for curve in own.curves] for name, own in decay.items()}
    best = min((name for name in decay if name.startswith("Betty")), key=lambda name: statistics.mean(finals[name]))
    columns: dict[str, tuple[str, Callable[[Contender], str]]] = {}
    for task, form in zip(TASKS, (".0e", ".3f", ".3f"), strict=True):
        columns[f"`{task}`: last"] = (
            task,
            lambda own, form=form: f"{statistics.mean(c.final for c in own.curves):{form}}",
        )
        targets = finals[best] if task == "weight-decay" else [TASKS[task].target] * options.seeds
        goal = f"the last of {best}" if task == "weight-decay" else f"{targets[0]:g}"
        columns[f"Seconds to {goal}"] = task, partial(_times, targets=targets)
    names = dict.fromkeys(name for found in results.values() for name in found)
    rows = [
        [name, *(cell(results[task][name]) if name in results[task] else "" for task, cell in columns.values())]
        for name in names
    ]
    return f"{table(['', *columns], rows)}\n\n{_other_budgets(options, decay, best)}"


def _other_budgets(options: Options, decay: dict[str, Contender], betty: str) -> str:
    """`weight-decay` at a quarter of its budget and at twice it, since the standings depend on that."""
    terms, rows = _terms(options, "weight-decay"), []
    for name in ("AdaVSPAG", "AdaVSPAG, period 1", betty):
        own, cells = decay[name], []
        for factor in (0.25, 1, 2):
            other = replace(terms, seconds=factor * terms.budget)
            runs = (own.trial(own.sizes, seed, other, brief=True) for seed in range(options.seeds))
            cells.append(standings.spread([curve.final for curve in (own.curves if factor == 1 else runs)], ".3f"))
        rows.append([name, *cells])
    return table(["Last validation loss", *(f"{factor * terms.budget:g} s" for factor in (0.25, 1, 2))], rows)
