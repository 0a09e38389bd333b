"""`predict --reject` on frozen features, with a quarter of the classes withheld. `--tune` uses validation data."""

import numpy as np
import torch
from sklearn.metrics import roc_auc_score

from bilevel_tasks.labelling.rejection import Rejection

from .common import Options, table
from .frozen_features import SETS, Draw

RATES, _KNOWN = (0.05, 0.1, 0.2), {"banking77": 58, "hwu64": 48, "eurosat": 7}


def _rejections(options: Options, name: str, part: str, shots: int, seed: int) -> list[float]:
    draw = Draw.of(options, name, part, shots, np.random.default_rng(seed), _KNOWN[name])
    queries = torch.cat([draw.queries.features, draw.strangers])
    p_values, is_known = Rejection(draw.examples)(queries), torch.arange(len(queries)) < len(draw.queries.targets)
    shares = [(p_values[is_known] < rate).double().mean() for rate in RATES]
    areas = [roc_auc_score(is_known, scores) for scores in (p_values, (queries @ draw.examples.features.T).amax(1))]
    return [100 * float(value) for value in (*shares, (p_values[~is_known] < RATES[0]).double().mean(), *areas)]


def _table(options: Options, part: str) -> str:
    rows = []
    for name, title in SETS.items():
        for shots in (2, 3, 5, 10):
            draws = np.array([_rejections(options, name, part, shots, seed) for seed in range(7 * options.seeds)])
            rates = [f"{column.mean():.1f} ± {column.std():.1f}" for column in draws.T[: len(RATES)]]
            rows.append([title, shots, *rates, *(f"{column.mean():.1f}" for column in draws.T[len(RATES) :])])
    header = ["", "Shots", *(f"False rejections at {rate:.0%}" for rate in RATES), f"Others rejected at {RATES[0]:.0%}"]
    return table([*header, "AUROC", "AUROC of the nearest cosine"], rows)


def run(options: Options) -> str:
    return _table(options, "test")


def tune(options: Options) -> None:
    print(_table(options, "val"))
