"""The evidence on a row's true class, from the pool's own labels and from the trusted rows of the target.

A `Reference` is a dict of tensors. `pool_reference` gives its part that depends on the sample alone, and
`trusted_reference` the part that depends on some trusted rows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .kind import FOLDS, Features
from .logistic import CHUNK_ROWS, fitted_heads, logits_of

Reference = Mapping[str, Tensor]

CLASS_SIGNALS = (
    "a head on the pool's other rows",
    "the neighbours' labels",
    "a head on the target",
    "similarity to the target",
    "the neighbours' similarity to the target",
)
SIMILARITY = CLASS_SIGNALS.index("similarity to the target")
_NEIGHBOURS, _MIN_COORDINATES = 15, 128
_POOL_STRENGTH, _TRUSTED_STRENGTH = 3.0, 10.0
_BANDWIDTH = 0.1  # of the kernel over cosines
_BIAS = 0.3  # the constant coordinate


class Located(NamedTuple):
    """Rows in relation to the sample.

    Attributes:
        units: The features, centred and of length 1.
        coordinates: Their principal components and a constant, which the heads take.
        neighbours: The indices of the nearest rows of the sample, without copies of the row itself.
        pool_logits: The log-probabilities from the head that has seen neither the row nor a copy of it.
    """

    units: Tensor
    coordinates: Tensor
    neighbours: Tensor
    pool_logits: Tensor

    def at(self, index: Tensor | slice) -> "Located":
        return Located(*(part[index] for part in self))


def units_of(reference: Reference, features: Features) -> Tensor:
    return F.normalize(F.normalize(features["embedding"].to(reference["centre"].dtype)) - reference["centre"])


def coordinates_of(reference: Reference, units: Tensor) -> Tensor:
    return F.pad(units @ reference["components"], (0, 1), value=_BIAS)


def pool_reference(sample: Features, classes: int, dtype: torch.dtype) -> dict[str, Tensor]:
    reference = {"centre": F.normalize(sample["embedding"].to(dtype)).mean(0)}
    units = units_of(reference, sample)
    components = torch.linalg.eigh((units.T @ units).double()).eigenvectors
    reference["components"] = components[:, -max(_MIN_COORDINATES, classes) :].to(dtype)
    seen = 1 - F.one_hot(sample["key"] % FOLDS, FOLDS).to(dtype)
    heads = fitted_heads(coordinates_of(reference, units), sample["label"], seen, classes, _POOL_STRENGTH)
    return reference | {
        "pool_heads": heads,
        "sample_units": units,
        "sample_keys": sample["key"],
        "sample_labels": sample["label"],
    }


def located(reference: Reference, features: Features) -> Located:
    units, keys, sample = units_of(reference, features), features["key"], reference["sample_units"]
    count = min(_NEIGHBOURS, len(sample) // 2)
    neighbours = [
        (chunk @ sample.T).masked_fill_(chunk_keys[:, None] == reference["sample_keys"], -2).topk(count).indices
        for chunk, chunk_keys in zip(units.split(CHUNK_ROWS // 8), keys.split(CHUNK_ROWS // 8), strict=True)
    ]
    coordinates = coordinates_of(reference, units)
    logits = logits_of(coordinates, reference["pool_heads"])[torch.arange(len(keys), device=keys.device), keys % FOLDS]
    return Located(units, coordinates, torch.cat(neighbours), logits.log_softmax(1))


def trusted_reference(reference: Reference, sample: Located, units: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Returns what the signals need of these trusted rows.

    The sample's most typical rows of a class stand in for a class that they lack, which would otherwise seem to be
    wrong throughout.
    """
    classes, given = sample.pool_logits.shape[1], reference["sample_labels"]
    counts = labels.bincount(minlength=classes)
    for absent in (counts == 0).nonzero()[:, 0].tolist():
        own = (given == absent).nonzero()[:, 0]
        typical = own[sample.pool_logits[own, absent].argsort(descending=True)[: int(counts[counts > 0].median())]]
        units, labels = torch.cat([units, sample.units[typical]]), torch.cat([labels, given[typical]])
    shares = 1 / labels.bincount(minlength=classes).clamp_min(1).to(units.dtype)[labels]
    balanced = (shares / shares.mean())[:, None]
    trusted = {
        "trusted_units": units,
        "trusted_shares": F.one_hot(labels, classes) * shares[:, None],
        "trusted_head": fitted_heads(coordinates_of(reference, units), labels, balanced, classes, _TRUSTED_STRENGTH),
    }
    return trusted | {"sample_similarity": _similarity(trusted, sample.units)}


def _similarity(trusted: Reference, units: Tensor) -> Tensor:
    """Returns a soft maximum of the cosines to each class's trusted rows: the logarithm of a kernel density."""
    densities = [
        ((chunk @ trusted["trusted_units"].T - 1) / _BANDWIDTH).exp() @ trusted["trusted_shares"]
        for chunk in units.split(CHUNK_ROWS)
    ]
    return 1 + _BANDWIDTH * torch.cat(densities).clamp_min(1e-6).log()


def class_signals(reference: Reference, rows: Located) -> Tensor:
    """Returns `CLASS_SIGNALS`, in the shape (rows, classes, signals)."""
    votes = torch.zeros_like(rows.pool_logits).scatter_add_(
        1, reference["sample_labels"][rows.neighbours], torch.ones_like(rows.neighbours, dtype=rows.units.dtype)
    )
    signals = [
        rows.pool_logits,
        votes.log1p(),
        logits_of(rows.coordinates, reference["trusted_head"])[:, 0],
        _similarity(reference, rows.units),
        F.embedding_bag(rows.neighbours, reference["sample_similarity"], mode="mean"),
    ]
    return torch.stack(signals, 2)
