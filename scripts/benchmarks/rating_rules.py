"""The simple rules that the rater is measured against, and the logistic regression that judges them all."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict

from .rating_pools import FeatureStore, Problem

STRENGTHS, SHARES = (10.0, 1.0, 100.0), (0.95, 0.85, 0.75, 0.6, 0.4)


class Choice(NamedTuple):
    """A rule's weights, perhaps its suspicion of each row, and perhaps the penalty of a fine-tuning on the target."""

    weights: np.ndarray
    suspicion: np.ndarray | None = None
    anchor: float | None = None


class Judge:
    """Trains scikit-learn's logistic regression on the unit features of a pool, as a rule has weighted it."""

    def __init__(self, problem: Problem, store: FeatureStore, seed: int) -> None:
        parts = {name: getattr(problem, name) for name in ("pool", "target", "val", "test")}
        self.classes, self.seed = np.unique([*problem.pool.labels, *problem.target.labels, *problem.test.labels]), seed
        self.x = {name: F.normalize(store(rows.items)).numpy() for name, rows in parts.items()}
        self.y = {name: self.classes.searchsorted(rows.labels) for name, rows in parts.items()}
        self.is_wrong = problem.pool.labels != problem.truth

    def accuracies(self, choice: Choice, strength: float) -> dict[str, float]:
        kept = choice.weights > 0
        weights = (choice.weights[kept] / choice.weights[kept].mean()).astype(np.float32)
        model = LogisticRegression(C=strength, max_iter=200).fit(self.x["pool"][kept], self.y["pool"][kept], weights)
        if choice.anchor is not None:
            self._fine_tune(model, choice.anchor)
        return {part: 100 * model.score(self.x[part], self.y[part]) for part in ("val", "test")}

    def _fine_tune(self, model: LogisticRegression, anchor: float) -> None:
        """Goes on to the trusted rows, with a penalty on the distance from the pool's head."""
        start = torch.tensor(np.c_[model.coef_, model.intercept_], dtype=torch.float32)
        known = np.isin(self.y["target"], model.classes_)
        x = F.pad(torch.tensor(self.x["target"][known]), (0, 1), value=1.0)
        y, change = (
            torch.tensor(model.classes_.searchsorted(self.y["target"][known])),
            torch.zeros(start.shape, requires_grad=True),
        )
        optimizer = torch.optim.LBFGS([change], max_iter=50, line_search_fn="strong_wolfe")

        def loss() -> torch.Tensor:
            optimizer.zero_grad()
            value = F.cross_entropy(x @ (start + change).T, y, reduction="sum") + anchor / 2 * change.square().sum()
            value.backward()
            return value

        optimizer.step(loss)
        head = (start + change).detach().numpy()
        model.coef_, model.intercept_ = head[:, :-1], head[:, -1]

    @cached_property
    def held_out_probabilities(self) -> np.ndarray:
        model, folds = LogisticRegression(C=3.0, max_iter=200), KFold(4, shuffle=True, random_state=self.seed)
        return cross_val_predict(model, self.x["pool"], self.y["pool"], cv=folds, method="predict_proba")

    @cached_property
    def similarities(self) -> np.ndarray:
        """Each row's mean cosine to the nearest trusted rows of each class."""
        cosines, labels = self.x["pool"] @ self.x["target"].T, self.y["target"]
        count = max(min(5, len(labels) // len(self.classes) // 2), 1)
        columns = [np.sort(cosines[:, labels == label])[:, -count:] for label in range(len(self.classes))]
        return np.stack([part.mean(1) if part.size else np.full(len(part), np.nan) for part in columns], 1)

    @property
    def pool_labels(self) -> np.ndarray:
        """The labels as numbered among those that the pool has."""
        return np.unique(self.y["pool"], return_inverse=True)[1]


def lowest(suspicion: np.ndarray, share: float) -> Choice:
    return Choice((suspicion.argsort(stable=True).argsort() < share * len(suspicion)) * 1.0, suspicion)


def whole(judge: Judge, _: None) -> Choice:
    return Choice(np.ones(len(judge.is_wrong)))


def random_part(judge: Judge, share: float) -> Choice:
    return lowest(np.random.default_rng(judge.seed).random(len(judge.is_wrong)), share)


def held_out_loss(judge: Judge, share: float) -> Choice:
    return lowest(-judge.held_out_probabilities[np.arange(len(judge.is_wrong)), judge.pool_labels], share)


def similarity(judge: Judge, setting: tuple[float, bool]) -> Choice:
    """Keeps the rows that are nearest to their own label's trusted rows, perhaps in the target's class shares."""
    (share, by_class), labels = setting, judge.y["pool"]
    is_own = np.eye(len(judge.classes), dtype=bool)[labels]
    suspicion = np.nan_to_num(np.nanmax(np.where(is_own, -1, judge.similarities), 1) - judge.similarities[is_own])
    if not by_class:
        return lowest(suspicion, share)
    counts, turns = np.bincount(judge.y["target"], minlength=len(judge.classes)) + 1, np.zeros(len(labels))
    for label in np.unique(labels):
        turns[labels == label] = suspicion[labels == label].argsort().argsort() / counts[label]
    return lowest(turns, share)._replace(suspicion=suspicion)


def confident_learning(judge: Judge, method: str) -> Choice:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    labels, probabilities = judge.pool_labels, judge.held_out_probabilities
    issues = find_label_issues(labels, probabilities, filter_by=method, n_jobs=1)
    return Choice(~issues * 1.0, -get_label_quality_scores(labels, probabilities))


def fine_tuned(judge: Judge, anchor: float) -> Choice:
    return whole(judge, None)._replace(anchor=anchor)


Rule = Callable[[Judge, Any], Choice]
RULES: dict[str, tuple[Rule, list[Any]]] = {
    "The whole pool": (whole, [None]),
    "A random part": (random_part, [0.75]),
    "The lowest held-out losses": (held_out_loss, [*SHARES]),
    "Similarity": (similarity, [(share, by_class) for share in SHARES for by_class in (False, True)]),
    "cleanlab": (confident_learning, ["prune_by_noise_rate", "confident_learning", "both"]),
    "Fine-tuning on the trusted rows": (fine_tuned, [3.0, 1.0, 0.3, 0.1, 0.03]),
    "Only the right rows": (lambda judge, _: Choice(~judge.is_wrong * 1.0), [None]),
}


def tuned(judge: Judge, rule: Rule, settings: list[Any]) -> tuple[Any, float]:
    """Returns the rule's best setting on the validation rows, and then the best strength of the regression for it."""

    def results(candidates: list[tuple[Any, float]]) -> Iterator[tuple[float, tuple[Any, float]]]:
        return (
            (judge.accuracies(rule(judge, setting), strength)["val"], (setting, strength))
            for setting, strength in candidates
        )

    best = max(results([(setting, STRENGTHS[0]) for setting in settings]), key=lambda result: result[0])
    return max([best, *results([(best[1][0], other) for other in STRENGTHS[1:]])], key=lambda result: result[0])[1]
