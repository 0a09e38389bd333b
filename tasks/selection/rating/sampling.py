"""The sample of a pool on which a rater is learnt, and the folds of its target."""

from collections.abc import Sequence

import numpy as np
import torch

from .kind import FOLDS, Features, Item
from .pool import Pool

_MIN_LABEL_ROWS = 8
_HELD_OUT_EVERY = 3  # It shares no factor with `FOLDS`, so every fold has held-out rows.


def sampled(pool: Pool, allowed: np.ndarray, size: int, seed: int) -> list[int]:
    """Returns the ascending indices of `size` random rows among the `allowed`, and a few for each rare label."""
    order = np.random.default_rng([seed, 0]).permutation(np.flatnonzero(allowed))
    chosen = order[:size]
    if pool.labels:
        by_label = order[np.argsort(pool.label_keys[order], kind="stable")]
        labels = pool.label_keys[by_label]
        chosen = np.union1d(chosen, by_label[np.arange(len(labels)) - labels.searchsorted(labels) < _MIN_LABEL_ROWS])
    return np.sort(chosen).tolist()


def folds_of(items: Sequence[Item], labels: Sequence[int], seed: int) -> Features:
    """Returns each target row's `fold`, and whether it is `held_out`. Copies stay together, and labels are spread."""
    label_of = dict(zip((item.key for item in items), labels, strict=True))
    keys = np.random.default_rng([seed, 1]).permutation(sorted(label_of)).tolist()
    places = {key: place for place, key in enumerate(sorted(keys, key=label_of.__getitem__))}
    positions = torch.tensor([places[item.key] for item in items], device="cpu")
    return {"fold": positions % FOLDS, "held_out": positions % _HELD_OUT_EVERY == 0}
