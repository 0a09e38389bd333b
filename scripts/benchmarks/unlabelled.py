"""What unlabelled rows add to `predict`'s head on frozen features, beside two peers, their cost, and the calibration.

With `--tune` it learns the strengths on validation episodes, and searches the grids of fixed ones and of the peers.
"""

import functools
import itertools
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from bilevel_tasks.fewshot.transduction import ClassMeans, Strengths, Transduction
from bilevel_tasks.labelling.folds import LabelledFeatures, stratified_folds
from bilevel_tasks.labelling.head import FittedHead, frozen_head, held_out_scale

from . import unlabelled_peers as peers
from .common import TUNING_SEED, Options, grid, in_new_process, recorded, table
from .frozen_features import SETS, Draw, joined, sample

SKEWS = {"Even": None, "Dirichlet(1)": 1.0, "A fifth of the classes": 0.0}
_START = Strengths(0.5, 8.0, 1.0, 1.0, 3.0, 2.0, 1.0, 0.2, 1.0, 2.0, 1.0, 20.0, 2.0, 0.2, 1.0)
_STEPS, _LR, _HARM_WEIGHT = 800, 0.05, 3.0


class Problem(NamedTuple):
    """A head that was fitted on a draw's examples alone."""

    draw: Draw
    head: FittedHead

    def transduction(self, rows: Tensor, strengths: Strengths) -> tuple[Transduction, Tensor]:
        return Transduction.fit(ClassMeans.of(*self.draw.support, self.draw.classes), rows, self.head(rows), strengths)

    def outside(self, transduction: Transduction, queries: Tensor) -> Tensor:
        """Returns the logits of queries that are not among the unlabelled rows."""
        return transduction(queries, self.head(queries), torch.zeros(len(queries), dtype=torch.bool))

    def gain(self, scores: Tensor, rows: LabelledFeatures) -> float:
        return _accuracy(scores, rows) - _accuracy(self.head(rows.features), rows)


def _accuracy(scores: Tensor, rows: LabelledFeatures) -> float:
    return 100 * float((scores.argmax(1) == rows.targets).double().mean())


def _calibration_error(logits: Tensor, rows: LabelledFeatures, bins: int = 15) -> float:
    """Returns the expected calibration error of the most probable label in points, over bins of equal width."""
    chances, choices = logits.softmax(1).max(1)
    gaps = chances - (choices == rows.targets).float()
    return 100 * float(torch.bincount((chances * bins).long().clamp(max=bins - 1), gaps).abs().sum()) / len(gaps)


def _skewed(rows: LabelledFeatures, skew: float | None, rng: np.random.Generator, most: int = 0) -> LabelledFeatures:
    """Returns rows with Dirichlet shares, or for 0 those of a fifth of the classes. The largest class has `most`."""
    sizes = rows.targets.bincount().numpy()
    if skew is None:
        shares = np.ones(len(sizes))
    else:
        shares = rng.dirichlet(np.full(len(sizes), skew)) if skew else rng.permutation(len(sizes)) < len(sizes) / 5
    return sample(rows, np.round(shares / shares.max() * (most or sizes.max())), rng)[0]


def _fixed(problem: Problem, rows: Tensor, **strengths: float) -> Tensor:
    """With the slope 0, the strengths do not follow the skew."""
    return problem.transduction(rows, _START._replace(slope=0.0, **strengths))[1]


def _peer(rule: Callable[..., Tensor], problem: Problem, rows: Tensor, **settings: Any) -> Tensor:
    return rule(problem.draw.support, rows, **settings)


# Each with its settings for one shot and for five, and the grid that they were chosen from.
CONTENDERS: dict[str, tuple[Callable[..., Tensor], dict[int, dict[str, Any]], list[dict[str, Any]]]] = {
    "Fixed strengths": (
        _fixed,
        {1: {"balance": 0.0, "prior": 1.4}, 5: {"balance": 0.0, "prior": 3.0}},
        [{"balance": 1.0, "prior": 0.0}, *grid(balance=[0.0], prior=[0.0, 1.4, 2.1, 3.0])],
    ),
    "Label propagation": (
        functools.partial(_peer, peers.label_propagation),
        {1: {"neighbours": 20, "alpha": 0.9, "power": 6.0}, 5: {"neighbours": 50, "alpha": 0.8, "power": 6.0}},
        grid(neighbours=[20, 50], alpha=[0.8, 0.9], power=[6.0]),
    ),
    "α-TIM": (
        functools.partial(_peer, peers.alpha_tim),
        {1: {"alpha": 3.0, "temperature": 20.0, "lr": 1e-3}, 5: {"alpha": 5.0, "temperature": 20.0, "lr": 1e-3}},
        grid(alpha=[2.0, 3.0, 5.0, 7.0], temperature=[15.0, 20.0], lr=[1e-3]),
    ),
}


def _measure(options: Options, name: str, shots: int, seed: int) -> dict[str, float]:
    draw = Draw.of(options, name, "test", shots, rng := np.random.default_rng(seed))
    problem = Problem(draw, frozen_head(draw.kind, draw.support.targets).fit(draw.support, len(draw.examples.targets)))
    logits = problem.head(draw.queries.features)
    results = {"Accuracy without": _accuracy(logits, draw.queries)}
    results["Calibration error without"] = _calibration_error(logits, draw.queries)
    for title, skew in SKEWS.items():
        rows = _skewed(draw.queries, skew, rng)
        results[f"{title}: ours"] = problem.gain(logits := problem.transduction(rows.features, Strengths())[1], rows)
        if skew is None:
            results["Calibration error with"] = _calibration_error(logits, rows)
        for contender, (rule, settings, _) in CONTENDERS.items() if shots <= 5 else ():
            results[f"{title}: {contender}"] = problem.gain(rule(problem, rows.features, **settings[shots]), rows)
        transduction = problem.transduction(_skewed(draw.spare, skew, rng, 60).features, Strengths())[0]
        results[f"{title}: other rows"] = problem.gain(
            problem.outside(transduction, draw.queries.features), draw.queries
        )
    return results


def _peak_kilobytes() -> int:
    """A new process inherits `ru_maxrss` from its parent, and not this."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _costs(counts: tuple[int, ...]) -> list[list[str]]:
    """Returns the CPU seconds and the added peak megabytes for rising counts of made-up rows, in 77 classes."""
    centres, targets = torch.randn(77, 384), torch.arange(77).repeat(5)
    means = ClassMeans.of(centres[targets] + torch.randn(len(targets), 384), targets, 77)
    before, costs = _peak_kilobytes(), []
    for rows in counts:
        features = torch.randn(rows, 384).add_(centres[torch.arange(rows) % 77])
        began = time.process_time()
        Transduction.fit(means, features, features @ centres.T / 50)
        peak = _peak_kilobytes()
        costs.append([f"{rows:,}", f"{time.process_time() - began:.1f}", f"{(peak - before) / 1024:.0f}"])
    return costs


def _mean(records: list[Any], key: str, sign: str) -> str:
    values = [record[key] for record in records if record and key in record]
    error = f" ± {statistics.stdev(values) / len(values) ** 0.5:.1f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):{sign}.1f}{error}" if values else ""


def run(options: Options) -> str:
    columns = {}
    for shots, (name, title) in itertools.product((1, 5, 20), SETS.items()):
        seeds = range(options.seeds * (3 if name == "eurosat" and shots <= 5 else 1))
        measures = (functools.partial(_measure, options, name, shots, seed) for seed in seeds)
        columns[f"{title}, {shots} shot{'s' * (shots > 1)}"] = [
            recorded(options, f"unlabelled {name} {shots}-shot seed {seed}", measure)
            for seed, measure in enumerate(measures)
        ]
    gains = [f"{skew}: {contender}" for skew in SKEWS for contender in ("ours", *CONTENDERS, "other rows")]
    keys = ["Accuracy without", *gains, "Calibration error without", "Calibration error with"]
    rows = [[key, *(_mean(records, key, "+" * (key in gains)) for records in columns.values())] for key in keys]
    costs = recorded(options, "unlabelled cost", functools.partial(in_new_process, _costs, (25_000, 50_000, 100_000)))
    return f"{table(['Points', *columns], rows)}\n\n{table(['Rows', 'Seconds', 'Megabytes'], costs or [])}"


def _validation_problem(options: Options, name: str, shots: int, ways: int | None, rng: np.random.Generator) -> Problem:
    """To save time, the head keeps its initial penalty."""
    draw = Draw.of(options, name, "val", shots, rng, ways)
    support = draw.support if rng.random() < 0.7 else draw.examples  # Not all names mean something.
    draw, recipe = Draw(**vars(draw) | {"support": support}), frozen_head(draw.kind, support.targets)
    if not (folds := list(stratified_folds(support, len(draw.examples.targets), 0))):
        return Problem(draw, recipe.fit(support, len(draw.examples.targets)))
    scale = held_out_scale(
        folds, support.targets, lambda train, held_out: recipe.solve(support.select(train))(support.features[held_out])
    )
    return Problem(draw, recipe.solve(support, scale=scale))


def _episode_loss(problem: Problem, strengths: Strengths, rng: np.random.Generator) -> Tensor:
    """The cross-entropy of the rows and of even queries apart from them, and a penalty on any loss of accuracy."""
    skew = [None, 0.0, float(np.exp(rng.uniform(np.log(0.3), np.log(6))))][rng.choice(3, p=[0.4, 0.1, 0.5])]
    others, pool = sample(joined(problem.draw.queries, problem.draw.spare), 5, rng)
    rows = _skewed(pool, skew, rng, int(rng.choice([3, 10, 17, 25, 40])) * (1 if skew is None else 2))
    strangers = problem.draw.strangers[torch.randperm(len(problem.draw.strangers))]
    strangers = strangers[: len(rows.targets) // 3 * (rng.random() < 0.15)]
    transduction, logits = problem.transduction(torch.cat([rows.features, strangers]), strengths)
    losses = []
    for scores, own in ((logits[: len(rows.targets)], rows), (problem.outside(transduction, others.features), others)):
        before = _accuracy(problem.head(own.features), own) / 100
        after = (4 * scores).softmax(1).gather(1, own.targets[:, None]).mean()  # a smooth accuracy
        losses.append(F.cross_entropy(scores, own.targets) + _HARM_WEIGHT * (before - after).relu())
    return (losses[0] + losses[1] / 2) * min(len(rows.targets) / 300, 1) ** 0.5


def learnt_strengths(options: Options) -> dict[str, float]:
    """Follows the hypergradient of each episode's loss, which is taken through the rounds of the transduction."""
    rng, _ = np.random.default_rng(TUNING_SEED), torch.manual_seed(TUNING_SEED)
    sizes = [("eurosat", ways) for ways in (2, 3, 5, 10, 10, 10)]
    sizes += itertools.product(("banking77", "hwu64"), (2, 5, 10, 20, 40))
    problems = [
        _validation_problem(options, name, shots, ways, rng) for name, ways in sizes for shots in (1, 1, 2, 5, 10, 20)
    ]
    problems += [
        _validation_problem(options, name, shots, None, rng)
        for name in ("banking77", "hwu64")
        for shots in (1, 1, 5, 5, 20)
    ]
    problems += [_validation_problem(options, name, 1, ways, rng) for name in SETS for ways in (2, 3) * 5]
    weights = np.sqrt([problem.draw.classes for problem in problems])
    logarithms = torch.tensor(_START).log().requires_grad_()
    optimizer = torch.optim.Adam([logarithms], _LR, betas=(0.9, 0.99))
    for step in range(steps := round(_STEPS * options.scale)):
        optimizer.zero_grad()
        problem = problems[rng.choice(len(problems), p=weights / weights.sum())]
        _episode_loss(problem, Strengths(*logarithms.exp()), rng).backward()
        torch.nn.utils.clip_grad_norm_([logarithms], 0.5)
        optimizer.param_groups[0]["lr"] = _LR * (1 - step / steps)
        optimizer.step()
    return {name: round(value, 2) for name, value in zip(Strengths._fields, logarithms.exp().tolist(), strict=True)}


def tune(options: Options) -> None:
    if options.tunes("strengths"):
        print("The strengths are", learnt_strengths(options), flush=True)
    for shots in (1, 5):
        rng, cases = np.random.default_rng(TUNING_SEED), []
        for name, draws in zip(SETS, (2, 2, 10), strict=True):
            for problem in (_validation_problem(options, name, shots, None, rng) for _ in range(draws)):
                cases += [(problem, _skewed(problem.draw.queries, skew, rng), 1 / draws) for skew in SKEWS.values()]
        for name, (rule, _, choices) in CONTENDERS.items():
            for settings in choices if options.tunes(name) else ():
                gains = [problem.gain(rule(problem, rows.features, **settings), rows) for problem, rows, _ in cases]
                mean = statistics.fmean(gains, [weight for *_, weight in cases])
                print(f"{name} at {shots} shots, {settings}: {mean:+.2f} points", flush=True)
