"""distilgpt2 is fine-tuned on 5% of a pool of instructions, which the rater and simple rules choose for three targets.

A seed splits a target's texts into trusted and test rows, and orders the training. The pool and its swapped answers are
the same for all seeds. The whole pool at the same number of steps is the random choice. All settings were chosen on
another pool of P3's rows, with other sources as targets. A contender's time includes its share of the stored passes.
"""

import functools
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any
from unittest.mock import patch

import lightning
import torch
from torch import Tensor

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.cli.configs import load
from bilevel_tasks.pretrained.causal_lm import read_pretrained
from bilevel_tasks.selection.rating.answers import AnswerRows
from bilevel_tasks.selection.rating.kind import Features, Item

from .common import Options, recorded, table
from .instruction_rows import TARGETS, Pair, halves, pool_and_targets, with_swaps
from .instruction_store import MODEL, read_with_encoder, read_with_model, stored
from .last_block import Stored, mean_loss, tuned

SHARE, STEPS, LR = 0.05, 20, 1.5e-3
START, LEARNT = "The rater at its start", "The rater"
ANSWER_WEIGHT = 0.5  # of the answers' own cosine, in the similarity. It did better than 0.
POOLS = "clean", "swapped"


class Experiment:
    """The rows, what the frozen models give for them, and the fine-tuning."""

    def __init__(self, options: Options) -> None:
        pool, self.targets = pool_and_targets(options.data / "instructions")
        self.pools = dict(zip(POOLS, (pool, with_swaps(pool)), strict=True))
        pairs = [*dict.fromkeys(pair for part in (self.pools | self.targets).values() for pair in part)]
        self._places = {(pair.prompt, pair.answer): place for place, pair in enumerate(pairs)}
        self.read = stored(options.output / "instructions-model.pt", read_with_model, pairs)
        self.embedded = stored(options.output / "instructions-encoder.pt", read_with_encoder, pairs)
        self.model = read_pretrained(MODEL)[0].eval().requires_grad_(False)
        self.tuned = functools.lru_cache(8)(self._tuned)

    def places(self, pairs: Sequence[Pair]) -> list[int]:
        return [self._places[pair.prompt, pair.answer] for pair in pairs]

    def features(self, items: Sequence[Item], *_: object) -> Features:
        places = [self._places[item.text, item.answer] for item in items]
        return {name: part[places] for name, part in self.read["features"].items()}

    def _stored(self, pairs: Sequence[Pair]) -> list[Stored]:
        return [Stored(*self.read["rows"][place]) for place in self.places(pairs)]

    def _tuned(self, pairs: tuple[Pair, ...], seed: int) -> torch.nn.Module:
        return tuned(self.model, self._stored(pairs), STEPS, LR, seed)

    def test_loss(self, train: Sequence[Pair], test: Sequence[Pair], seed: int) -> float:
        return mean_loss(self.model, self.tuned(tuple(train), seed), self._stored(test))


Scored = dict[str, tuple[Tensor, float]]
"""Each contender's scores, of which the lowest are chosen, and its seconds."""


def _by_rater(experiment: Experiment, pool: list[Pair], trusted: list[Pair], seed: int) -> Scored:
    tables = [
        {"prompt": [row.prompt for row in rows], "answer": [row.answer for row in rows]} for rows in (pool, trusted)
    ]
    settings = {"precision": "32-true", "logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    began = time.process_time() - experiment.read["seconds"] * (len(pool) + len(trusted))
    with tempfile.TemporaryDirectory() as folder, patch.object(AnswerRows, "features", experiment.features):
        rater, data = tasks.Rater(keep=SHARE), tasks.RaterData(*tables, seed=seed, cache_dir=folder)
        data.prepare_for(rater)
        data.setup("fit")
        start = rater.rate(data.pool, "32-true").scores, time.process_time() - began
        trainer = lightning.Trainer(
            **load("selection").settings["trainer"] | settings, default_root_dir=f"{folder}/run"
        )
        with patch.object(tasks.Rater, "save_outputs", lambda *_: []):
            bl.Run().fit(trainer, rater, data)
    assert rater.rated is not None
    return {START: start, LEARNT: (rater.rated.scores, time.process_time() - began)}


def _by_similarity(experiment: Experiment, pool: list[Pair], trusted: list[Pair], seed: int) -> Scored:
    """Each trusted row in turn takes its nearest row that is left."""
    embedded, own, wanted = experiment.embedded, experiment.places(pool), experiment.places(trusted)
    rows, answers = (embedded[name][own] @ embedded[name][wanted].T for name in ("rows", "answers"))
    cosines = rows + ANSWER_WEIGHT * answers
    turns = (cosines.argsort(0, descending=True).argsort(0) - cosines / 100).amin(1)
    return {"Similarity, by MiniLM": (turns, embedded["seconds"] * (len(pool) + len(trusted)))}


def _without_target(experiment: Experiment, pool: list[Pair], trusted: list[Pair], seed: int) -> Scored:
    losses = experiment.read["features"]["loss"][experiment.places(pool)]
    return {
        "Random, or the whole pool": (torch.rand(len(pool), generator=torch.Generator().manual_seed(seed)), 0.0),
        "The lowest losses": (losses, experiment.read["seconds"] * len(pool)),
    }


CONTENDERS: dict[str, Callable[..., Scored]] = {"plain": _without_target, "similar": _by_similarity, "rater": _by_rater}


def measured(experiment: Experiment, contenders: str, pool_name: str, target: str, seed: int) -> dict[str, Any]:
    pool, (trusted, test) = experiment.pools[pool_name], halves(experiment.targets[target], seed)
    is_swapped = torch.tensor([row != clean for row, clean in zip(pool, experiment.pools["clean"], strict=True)])
    results = {}
    if contenders == "plain":
        loss = experiment.test_loss(trusted, test, seed)
        results["The trusted rows alone"] = {"loss": loss, "seconds": 0.0, "swapped": 0.0}
    for name, (scores, seconds) in CONTENDERS[contenders](experiment, pool, trusted, seed).items():
        chosen = scores.argsort(stable=True)[: round(SHARE * len(pool))].sort().values
        loss = experiment.test_loss([pool[index] for index in chosen], test, seed)
        results[name] = {"loss": loss, "seconds": seconds, "swapped": 100 * is_swapped[chosen].float().mean().item()}
    return results


def _mean(values: Sequence[float]) -> str:
    return f"{statistics.mean(values):.2f} ± {statistics.stdev(values) / len(values) ** 0.5 if values[1:] else 0:.2f}"


def run(options: Options) -> str:
    experiment = Experiment(options)
    records: dict[tuple[str, str], dict[str, list[dict[str, float]]]] = {}
    for seed, contenders, pool, target in itertools.product(range(options.seeds), CONTENDERS, POOLS, TARGETS):
        measure = functools.partial(measured, experiment, contenders, pool, target, seed)
        found = recorded(options, f"instructions {contenders} {pool} {target} seed {seed}", measure) or {}
        for name, record in found.items():
            records.setdefault((pool, name), {}).setdefault(target, []).append(record)
    rows = []
    for (pool, name), by_target in sorted(records.items(), key=lambda entry: entry[0][0]):
        losses = [
            _mean([record["loss"] for record in by_target[target]]) if target in by_target else "" for target in TARGETS
        ]
        every = [record for part in by_target.values() for record in part]
        means = (f"{statistics.mean(record[key] for record in every):.0f}" for key in ("swapped", "seconds"))
        rows.append([pool, name, *losses, *means])
    return table(["Pool", "Test loss", *TARGETS, "Swapped rows chosen (%)", "Seconds on one core"], rows)
