"""The views of the target from which labelled rows are judged, and the evidence that a view gives on a row.

There is one view without each fold of the target. The last has all its rows, and rates the pool in the end.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .kind import FOLDS, Features
from .label_noise import confusions, edge_of, fitted_softmax, log_shift
from .label_signals import CLASS_SIGNALS, SIMILARITY, Located, Reference, class_signals, trusted_reference
from .logistic import CHUNK_ROWS

EVIDENCE = (*CLASS_SIGNALS, "how often a class is given the row's label", "the given label")
_CANDIDATES = 6  # the classes that the softmax runs over: the given label, and the likeliest others
_UNREADABLE = -30.0  # the closeness of an image that does not decode


def start_views(reference: Reference, pool: Located, target: Features, trusted: Located) -> list[dict[str, Tensor]]:
    """Returns the views, each with the start's estimates. Those are fitted to rows that a view has not seen."""
    labels, folds, is_fitted = target["label"], target["fold"], ~target["held_out"]
    seen = [folds != fold for fold in range(FOLDS + 1)]
    views = [{**reference, **trusted_reference(reference, pool, trusted.units[rows], labels[rows])} for rows in seen]
    unseen = torch.cat([class_signals(views[fold], trusted.at(~seen[fold])) for fold in range(FOLDS)])
    unseen = unseen[folds.argsort(stable=True).argsort()]
    scales = unseen.var(1, correction=0).mean(0).sqrt().clamp_min(1e-6)
    fitted = fitted_softmax((unseen / scales)[is_fitted], labels[is_fitted])
    for view, rows in zip(views, seen, strict=True):
        closeness = view["sample_similarity"].amax(1)
        view |= {"scales": scales, "closeness": torch.stack([closeness.mean(), closeness.std().clamp_min(1e-6)])}
        logits = torch.cat([signals / scales @ fitted["coefficients"] for _, signals in _in_chunks(view, pool)])
        matrix, shares = confusions((logits + fitted["biases"]).softmax(1), reference["sample_labels"])
        counts = labels[rows].bincount(minlength=len(shares)).to(shares.dtype)
        view |= {"confusions": matrix.log(), "shares": shares * log_shift(shares, counts).exp()}
    means, deviations = torch.stack([view["closeness"] for view in views[:FOLDS]], 1)
    in_pool = (torch.stack([view["sample_similarity"].amax(1) for view in views[:FOLDS]], 1) - means) / deviations
    in_target = (unseen[..., SIMILARITY].amax(1) - means[folds]) / deviations[folds]
    shared = {
        "coefficients": torch.cat([fitted["coefficients"], scales.new_tensor([1, 0])]),
        "biases": fitted["biases"],
        "edge": edge_of(in_pool.flatten(), in_target)[None],
    }
    return [view | shared for view in views]


def _in_chunks(view: Reference, rows: Located) -> Iterator[tuple[slice, Tensor]]:
    for start in range(0, len(rows.units), CHUNK_ROWS):
        yield (chunk := slice(start, start + CHUNK_ROWS)), class_signals(view, rows.at(chunk))


def evidence_of(view: Reference, rows: Located, features: Features) -> Features:
    """Returns each row's `EVIDENCE` for its `candidates`, the first being its given label, and its `closeness`."""
    parts, labels = [], features["label"]
    for chunk, signals in _in_chunks(view, rows):
        is_given = F.one_hot(labels[chunk], signals.shape[1])
        of_label = torch.stack([view["confusions"][labels[chunk]], is_given], 2)
        evidence = torch.cat([signals / view["scales"], of_label], 2)
        likeliest = (evidence @ view["coefficients"]).masked_fill(is_given.bool(), torch.inf)
        candidates = likeliest.topk(min(_CANDIDATES, signals.shape[1])).indices
        parts.append((evidence.take_along_dim(candidates[..., None], 1), candidates, signals[..., SIMILARITY].amax(1)))
    evidence, candidates, closeness = map(torch.cat, zip(*parts, strict=True))
    mean, deviation = view["closeness"]
    return {
        "evidence": evidence - evidence.mean(1, keepdim=True),
        "candidates": candidates,
        "closeness": torch.where(features["embedding"].ne(0).any(1), (closeness - mean) / deviation, _UNREADABLE),
    }
