"""BANKING77 and HWU64 from a few texts of each intent, on two threads. Every contender gets the classes' names.

With `--tune`, the two peers that train first walk through their settings on HWU64's validation file. Then each
contender's last few choices run on both validation files, and their mean decides.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bilevel_tasks import Labeller, Pretrained
from bilevel_tasks.labelling.names import as_texts
from bilevel_tasks.labelling.steps import RECIPES
from bilevel_tasks.pretrained.backbone import DEFAULT_MODELS

from . import label_peers as peers
from .common import TUNING_SEED, Options, cell, grid, recorded, table
from .labelled_texts import by_label, read_rows, write_rows
from .walk import Settings, along, walked

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SETS = ("banking77", "hwu64")


@dataclasses.dataclass(frozen=True)
class Trial:
    support: Path
    scored: Path
    seed: int

    @functools.cached_property
    def labels(self) -> list[str]:
        return sorted({label for _, label in read_rows(self.support)})

    def read(self, path: Path) -> tuple[list[str], Tensor]:
        texts, labels = zip(*read_rows(path), strict=True)
        return list(texts), torch.tensor([self.labels.index(label) for label in labels])

    def with_names(self) -> tuple[list[str], Tensor, list[str]]:
        """The examples and the names, their classes, and the queries."""
        texts, targets = self.read(self.support)
        classes = torch.arange(len(self.labels))
        return texts + as_texts(self.labels), torch.cat([targets, classes]), self.read(self.scored)[0]


@functools.cache
def _embedded(texts: tuple[str, ...]) -> Tensor:
    return Pretrained(MODEL, "none").embed(texts)


def _frozen(rule: Callable[..., Tensor], trial: Trial, **settings: Any) -> Tensor:
    texts, targets, queries = trial.with_names()
    return rule(_embedded(tuple(texts)), targets, _embedded(tuple(queries)), **settings)


def _trained(rule: Callable[..., Tensor], trial: Trial, **settings: Any) -> Tensor:
    return rule(MODEL, *trial.with_names(), trial.seed, **settings)


def _ours(trial: Trial, tunes: bool = True, numbers: bool = False, model: str = MODEL, **recipe: Any) -> Tensor:
    (texts, targets), names = (
        trial.read(trial.support),
        [*map(str, range(len(trial.labels)))] if numbers else trial.labels,
    )
    support = {name: [texts[row] for row in (targets == index).nonzero()[:, 0]] for index, name in enumerate(names)}
    if tunes:
        labeller = Labeller.tune(
            support, model, seed=trial.seed, recipe=dataclasses.replace(RECIPES["texts"], **recipe)
        )
        print(labeller.estimate, f"The penalty is {labeller.head.penalty:.2g}.")
    else:
        labeller = Labeller.fit(support, model)
    return torch.tensor([names.index(found.label) for found in labeller.predict(trial.read(trial.scored)[0])])


_FINE_TUNING = {"name_draws": 3, "betas": (0.7, 0.95)}
_SETFIT = {"loss": "SupConLoss", "batch_size": 32, "num_epochs": 5, "body_learning_rate": 1e-4, "strength": 100.0}
_TRIPLETS = [f"Batch{kind}TripletLoss" for kind in ("All", "Hard", "SemiHard", "HardSoftMargin")]
_PAIRS = {"loss": "CosineSimilarityLoss", "num_iterations": 3, "batch_size": 16, "num_epochs": 1}
WALKS: dict[str, tuple[Settings, list[list[Settings]]]] = {
    "Plain fine-tuning": (
        {},
        along(
            dropped=[0.1, 0.2, 0.3],
            name_draws=[2, 3, 5],
            betas=[(0.7, 0.95), (0.9, 0.95)],
            scale=[5.0, 7.0, 20.0],
            lr=[1e-4, 2e-4, 4e-4, 6e-4],
            head_lr=[1e-4, 3e-3, 1e-2],
            rows=[20, 80],
            smoothing=[0.1, 0.2],
            blocks=[3, 5],
            passes=[3, 8, 12],
            runs=[2, 3],
        ),
    ),
    "SetFit": (
        _SETFIT,
        [
            [_PAIRS | {"body_learning_rate": lr} for lr in (5e-5, 1e-4, 2e-4)],
            [*grid(loss=_TRIPLETS), {"loss": _TRIPLETS[0], "margin": 0.5}],
            *along(
                batch_size=[16, 24, 48, 64, 128],
                strength=[1.0, 10.0, 30.0, 1000.0],
                warmup_proportion=[0.0, 0.3],
                num_epochs=[2, 3, 8, 12],
                body_learning_rate=[5e-5, 7e-5, 1.5e-4, 2e-4, 3e-4, 5e-4],
            ),
        ],
    ),
}

# Each with its settings, the grid that they were chosen from, and whether a seed changes it.
CONTENDERS: dict[str, tuple[Callable[..., Tensor], dict[str, Any], list[dict[str, Any]], bool]] = {
    "Frozen prototypes": (functools.partial(_frozen, peers.prototypes), {}, [], False),
    "Logistic regression": (
        functools.partial(_frozen, peers.logistic_regression),
        {"strength": 100.0},
        grid(strength=[10.0, 30.0, 100.0]),
        False,
    ),
    "`predict`": (_ours, {"tunes": False}, [], False),
    "`tune`": (_ours, {}, grid(lr=[1.5e-4, 3e-4, 6e-4]), True),
    "With bilevel steps": (
        _ours,
        {"bilevel": True, "rows": 96, "passes": 6, "lr": 2e-4, "frozen_share": 0.0},
        grid(lr=[1e-4, 2e-4, 4e-4]),
        True,
    ),
    "Plain fine-tuning": (
        functools.partial(_trained, peers.fine_tuning),
        _FINE_TUNING | {"runs": 2, "dropped": 0.15},
        [{}, {"dropped": 0.0}, {"dropped": 0.0, "runs": 1, "passes": 12}],
        True,
    ),
    "SetFit": (
        functools.partial(_trained, peers.setfit),
        _SETFIT | {"body_learning_rate": 7e-5},
        grid(body_learning_rate=[7e-5, 1e-4, 1.5e-4]),
        True,
    ),
    "SetFit at its defaults": (functools.partial(_trained, peers.setfit), {}, [], False),
    "Numbers as labels: `predict`": (_ours, {"tunes": False, "numbers": True}, [], False),
    "Numbers as labels: `tune`": (_ours, {"numbers": True}, [], True),
    "Default model: `predict`": (_ours, {"tunes": False, "model": DEFAULT_MODELS["texts"]}, [], False),
    "Default model: `tune`": (_ours, {"model": DEFAULT_MODELS["texts"]}, [], True),
}


def _measure(rule: Callable[..., Tensor], trial: Trial, settings: dict[str, Any]) -> dict[str, float]:
    torch.set_num_threads(2)
    torch.manual_seed(trial.seed)
    began, found = time.perf_counter(), rule(trial, **settings)
    right = float((found == trial.read(trial.scored)[1]).float().mean())
    return {"accuracy": 100 * right, "seconds": time.perf_counter() - began}


def _support(options: Options, folder: Path, shots: int) -> Path:
    """At one shot it is each class's first row of the file with five."""
    if shots > 1:
        return folder / f"{shots}-shot.csv"
    rows = [(texts[0], label) for label, texts in by_label(folder / "5-shot.csv").items()]
    return Path(write_rows(options.output / f"{folder.name}-1-shot.csv", rows))


def _record(options: Options, name: str, data: str, shots: int, part: str, seed: int, more: dict[str, Any]) -> Any:
    (rule, settings, *_), folder = CONTENDERS[name], options.data / "intents" / data
    trial = Trial(_support(options, folder, shots), folder / f"{part}.csv", seed)
    title = f"{name} {data} {shots}-shot {part} seed {seed} {more or ''}".strip()
    return recorded(options, title, functools.partial(_measure, rule, trial, settings | more))


def run(options: Options) -> str:
    columns, rows = [(data, shots) for shots in (5, 10, 1) for data in SETS], []
    for name, (*_, seeded) in CONTENDERS.items():
        seeds = range(options.seeds if seeded else 1)
        records = [[_record(options, name, *column, "test", seed, {}) for seed in seeds] for column in columns]
        rows.append([name, *(cell(found, "accuracy") for found in records), cell(records[0], "seconds", 0)])
    return table(["", *(f"{data}, {shots} shots" for data, shots in columns), "Seconds, first column"], rows)


def _validated(options: Options, name: str, settings: Settings) -> float:
    """On HWU64, with these settings alone."""
    folder = options.data / "intents" / "hwu64"
    trial = Trial(folder / "5-shot.csv", folder / "val.csv", TUNING_SEED)
    title = f"{name} hwu64 walk {dict(sorted(settings.items()))}"
    return recorded(options, title, functools.partial(_measure, CONTENDERS[name][0], trial, settings))["accuracy"]


def tune(options: Options) -> None:
    for name, (_, _, choices, _) in CONTENDERS.items():
        if not options.tunes(name):
            continue
        if name in WALKS:
            print(name, "is best with", walked(*WALKS[name], functools.partial(_validated, options, name))[:3])
        for more in choices:
            for data in SETS:
                _record(options, name, data, 5, "val", TUNING_SEED, more)
