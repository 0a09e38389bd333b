"""Omniglot 5-way 1-shot on one thread: accuracy against training time.

Each point is a whole run, whose step size falls to 0 with its budget.

All contenders have the same 64-feature CNN, episode sampler, allocator settings and test episodes. The time to MAML's
last accuracy is interpolated in log time.
"""

import functools
import json
import math
import statistics
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np
import torch

from bilevel_tasks import Omniglot

from . import fewshot_peers as peers
from .common import TUNING_SEED, Clock, Options, bare_trainer, bundled, grid, plot, spread, table

MAML_SECONDS = 300
BUDGETS = (3, 8, 20)
TUNING_SECONDS = 8  # and twice that for MAML
EPISODES = 1000
PRODUCT, PERIOD_1, PROTONET, MAML = "AdaVSPAG", "AdaVSPAG, period 1", "ProtoNet with Adam", "MAML"

# The `omniglot` config, for seconds on one core, and with the peers' plain backbone and data.
_SHORT = {"model.solver.large_batch": 2, "model.solver.small_batch": 1, "model.solver.schedule.warmup": 5}
_SHORT |= {"data.distortion": {"degrees": 0, "stretch": 0, "shift": 0}, "data.flips": False}
_SHORT |= {"model.backbone.round_up": False, "data.train_queries": 1}

_WAYS_AND_STEPS = grid(ways=(40, 60), lr=(7e-3, 1.5e-2), scale=(7.0, 12.0))
GRIDS = {
    PRODUCT: _WAYS_AND_STEPS,
    PERIOD_1: _WAYS_AND_STEPS,
    PROTONET: grid(ways=(40, 60), lr=(4e-3, 1e-2), scale=(2.5, 5.0)),
    MAML: grid(lr=(2e-3, 5e-3), inner_lr=(0.1, 0.3), episodes=(1, 3)),
}
# What `--tune` found best. For MAML's long run, three candidates were compared again at 45 s.
CHOSEN: dict[str, dict[str, Any]] = {
    PRODUCT: {"ways": 40, "lr": 7e-3, "scale": 7.0},
    PERIOD_1: {"ways": 60, "lr": 1.5e-2, "scale": 7.0},
    PROTONET: {"ways": 40, "lr": 4e-3, "scale": 2.5},
    MAML: {"lr": 2e-3, "inner_lr": 0.3, "episodes": 1},
}


@functools.cache
def _data(root: str, **settings: int) -> Omniglot:
    data = Omniglot(root, **settings)
    data.setup("fit")
    return data


def accuracy(predict: peers.Predict, options: Options, part: str) -> float:
    """Percent, on the same episodes for every contender."""
    sampler: Any = _data(str(options.data / "omniglot")).samplers[part]
    rng, right = np.random.default_rng(0), []
    with torch.no_grad():
        for _ in range(max(round(EPISODES * min(options.scale, 1)), 2)):
            *given, targets = (tensor.to(options.device) for tensor in sampler(rng))
            right.append((predict(*given).argmax(1) == targets).double().mean().item())
    return 100 * statistics.mean(right)


def train_product(options: Options, seed: int, seconds: float, overrides: dict[str, Any]) -> tuple[Any, float]:
    model, data = bundled("omniglot", seed, _SHORT | {"data.root": options.data / "omniglot"} | overrides)
    trainer = bare_trainer(options.device, max_time=timedelta(seconds=seconds))
    clock = Clock(options.device)
    trainer.fit(model, datamodule=data)
    return model.to(options.device), clock()


def _train(name: str, options: Options, seed: int, seconds: float, settings: dict[str, Any]) -> tuple[Any, float]:
    settings = dict(settings)
    if name in (PRODUCT, PERIOD_1):
        overrides = {"data.train_ways": settings["ways"], "model.solver.upper_lr": settings["lr"]}
        overrides["model.method.scale"] = settings["scale"]
        if name == PERIOD_1:
            overrides |= {"model.solver.period": 1, "model.solver.large_batch": 1}
        return train_product(options, seed, seconds, overrides)
    form = {"train_ways": settings.pop("ways"), "train_queries": 1} if name == PROTONET else {}
    sampler = _data(str(options.data / "omniglot"), **form).samplers["train"]
    torch.manual_seed(seed)
    train: Callable[..., peers.Predict] = peers.protonet if name == PROTONET else peers.maml
    return train(sampler, seed, seconds, options.device, **settings), seconds


def _faster_maml_library(options: Options) -> tuple[str, str]:
    """Both compute the same steps, so the slower one needs no long run."""
    sampler: Any = _data(str(options.data / "omniglot")).samplers["train"]
    counts: dict[str, int] = {}
    for library in ("higher", "torchopt") * 2:

        def counted(rng: np.random.Generator, library: str = library) -> Any:
            counts[library] = counts.get(library, 0) + 1
            return sampler(rng)

        peers.maml(counted, 0, 3 * options.scale, options.device, library, **CHOSEN[MAML])
    rates = ", ".join(f"{library} {count / (6 * options.scale):.0f}" for library, count in counts.items())
    return max(counts, key=counts.__getitem__), f"MAML episodes a second: {rates}."


def tune(options: Options) -> None:
    for name, candidates in GRIDS.items():
        for settings in candidates if options.tunes(name) else []:
            settings = settings | ({"library": "torchopt"} if name == MAML else {})
            predict, _ = _train(
                name, options, TUNING_SEED, TUNING_SECONDS * (2 if name == MAML else 1) * options.scale, settings
            )
            print(f"{name} {settings}: validation accuracy {accuracy(predict, options, 'val'):.2f}", flush=True)


def time_to(curve: list[tuple[float, float]], target: float) -> float:
    """Linear in log time between two budgets. It is the first budget if that is enough, and infinite if none is."""
    for index, (seconds, score) in enumerate(curve):
        if score >= target:
            if index == 0:
                return seconds
            before, lower = curve[index - 1]
            return before * (seconds / before) ** ((target - lower) / (score - lower))
    return math.inf


def run(options: Options) -> str:
    library, note = _faster_maml_library(options)
    points: dict[str, dict[float, list[tuple[float, float]]]] = {name: {} for name in GRIDS}
    for seed in range(options.seeds):
        for budget in (*BUDGETS, MAML_SECONDS):
            for name, settings in CHOSEN.items():
                if (name == MAML) == (budget == MAML_SECONDS) or (name == MAML and budget == BUDGETS[-1]):
                    settings = settings | ({"library": library} if name == MAML else {})
                    predict, seconds = _train(name, options, seed, budget * options.scale, settings)
                    points[name].setdefault(budget, []).append((seconds, accuracy(predict, options, "test")))
                    print(name, seed, points[name][budget][-1], flush=True)
    (options.output / "fewshot.json").write_text(json.dumps(points))
    return f"{report(points, options)}\n\n{note}"


def report(points: dict[str, dict[float, list[tuple[float, float]]]], options: Options) -> str:
    curves = {name: [tuple(np.mean(runs, 0)) for runs in budgets.values()] for name, budgets in points.items()}
    target = curves[MAML][-1][1]
    with plot(options.output / "fewshot.png") as axes:
        for name, budgets in points.items():
            seconds, means = np.array(curves[name]).T
            scores = np.array(list(budgets.values()))[..., 1]
            axes.errorbar(seconds, means, abs(np.array([scores.min(1), scores.max(1)]) - means), fmt="o-", label=name)
        axes.axhline(target, color="0.5", linestyle=":", linewidth=1)
        axes.set(xscale="log", xlabel="training time on one thread (s)", ylabel="test accuracy (%)")
        ticks = [budget * options.scale for budget in (*BUDGETS, MAML_SECONDS)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_title("Omniglot 5-way 1-shot: mean and range over seeds")
        axes.legend(loc="lower right")
    budgets = list(points[PRODUCT]) + list(points[MAML])[-1:]
    rows = [
        [name]
        + [spread([score for _, score in runs[budget]]) if budget in runs else "" for budget in budgets]
        + [f"{time_to(curves[name], target):.1f}"]
        for name, runs in points.items()
    ]
    header = [f"{float(budget) * options.scale:g} s" for budget in budgets]
    return table(["Test accuracy (%)", *header, "Seconds to MAML's last"], rows)
