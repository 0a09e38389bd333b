"""The rater of `selection` beside simple rules, on pools with wrong labels of several kinds.

Each rule's setting, and the judging regression's strength for every method, are chosen on the validation rows of the
first seed. The seeds draw the trusted rows and the noise anew, except for the news, which come with theirs. All methods
read the same stored features, so no time includes the embedding, nor the final training.
 "The command" times the news with it.
"""

import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lightning
import numpy as np
import pandas
from sklearn.metrics import roc_auc_score

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.cli.configs import load

from .common import Options, fit_command, recorded, table
from .rating_pools import IMAGE_SIZE, POOLS, FeatureStore, Problem
from .rating_rules import RULES, Choice, Judge, Rule, tuned

OURS = "The rater at its start", "The rater's weights", "The rater's selection"


def rater_choices(problem: Problem, store: FeatureStore, seed: int) -> dict[str, tuple[Choice, float]]:
    """Runs the rater as the config does, and returns its three choices with their seconds."""
    pool, settings = problem.pool.table() | {"id": range(len(problem.truth))}, load("selection").settings["trainer"]
    stored = patch("bilevel_tasks.selection.rating.labelled.embed_items", lambda _, __, items, **___: store(items))
    with tempfile.TemporaryDirectory() as folder, stored, patch.object(tasks.Rater, "save_outputs", lambda *_: []):
        rater = tasks.Rater(size=IMAGE_SIZE if "image" in pool else None)
        data, began = tasks.RaterData(pool, problem.target.table(), seed=seed, cache_dir=folder), time.process_time()
        data.prepare_for(rater)
        data.setup("fit")
        start, start_seconds = rater.rate(data.pool, "32-true"), time.process_time() - began
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        trainer = lightning.Trainer(**settings | quiet | {"precision": "32-true"}, default_root_dir=f"{folder}/run")
        bl.Run().fit(trainer, rater, data)
    seconds, rated = time.process_time() - began, rater.rated
    assert rated is not None
    choices = [Choice(part.weights.numpy(), part.scores.numpy()) for part in (start, rated)]
    choices.append(Choice(rater.selected.numpy() * 1.0))
    return dict(zip(OURS, zip(choices, (start_seconds, seconds, seconds), strict=True), strict=True))


def measured(options: Options, store: FeatureStore, pool: str, seed: int) -> dict[str, dict[str, Any]]:
    problem = POOLS[pool](options.data, np.random.default_rng(seed))
    judge, ours = Judge(problem, store, seed), rater_choices(problem, store, seed)
    first, results = recorded(options, f"rating {pool} 0", dict) if seed else {}, {}
    rules: dict[str, tuple[Rule, list[Any]]] = {name: (lambda *_, name=name: ours[name][0], [None]) for name in OURS}
    for name, (rule, settings) in (RULES | rules).items():
        began = time.process_time()
        rule(judge, settings[0])
        seconds = ours[name][1] if name in ours else time.process_time() - began
        seconds += results["The lowest held-out losses"]["seconds"] if name == "cleanlab" else 0  # It reuses those.
        setting, strength = first[name]["setting"] if seed else tuned(judge, rule, settings)
        choice = rule(judge, setting)
        results[name] = judge.accuracies(choice, strength) | {"setting": (setting, strength), "seconds": seconds}
        if choice.suspicion is not None and judge.is_wrong.any():
            results[name]["auc"] = roc_auc_score(judge.is_wrong, choice.suspicion)
    return results


def the_command(options: Options) -> dict[str, float]:
    news = options.data / "noisy/news"
    with tempfile.TemporaryDirectory() as folder:
        settings = {"data.train": news / "pool.csv", "data.target": news / "trusted.csv", "data.cache_dir": folder}
        began, run = time.perf_counter(), Path(folder, "run")
        fit_command(run, "selection", settings | {"trainer.accelerator": options.device, "trainer.devices": 1})
        seconds, scores = time.perf_counter() - began, pandas.read_csv(run / "scores.csv")
    return {
        "seconds": seconds,
        "auc": roc_auc_score(scores.label != pandas.read_csv(news / "pool-truth.csv").label, scores.score),
    }


def run(options: Options) -> str:
    store, seeds = FeatureStore(options.output / "rating-features.pt"), range(options.seeds)
    records = {
        pool: [
            recorded(options, f"rating {pool} {seed}", partial(measured, options, store, pool, seed)) for seed in seeds
        ]
        for pool in POOLS
    }
    records = {pool: [*filter(None, found)] for pool, found in records.items() if any(found)}

    def cell(pool: str, name: str, key: str, digits: int) -> str:
        values = [record[name][key] for record in records[pool] if key in record[name]]
        error = f" ± {statistics.stdev(values) / len(values) ** 0.5:.{digits}f}" if key == "test" and values[1:] else ""
        return f"{statistics.mean(values):.{digits}f}{error}" if values else ""

    tables = [
        table(
            [title, *records],
            [[name, *(cell(pool, name, key, digits) for pool in records)] for name in (*RULES, *OURS)],
        )
        for title, key, digits in (
            ("Test accuracy", "test", 1),
            ("AUC", "auc", 3),
            ("Seconds on one core", "seconds", 0),
        )
    ]
    if command := recorded(options, "rating command", partial(the_command, options)):
        tables.append(f"The command takes {command['seconds']:.0f} s on the news, with an AUC of {command['auc']:.3f}.")
    return "\n\n".join(tables)
