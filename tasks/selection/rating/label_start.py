"""The views of the target from which labelled rows are judged, and the evidence that a view gives on a row.

There is one view without each fold of the target. The last has all its rows, and rates the pool in the end.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .kind import FOLDS, Features
from .label_noise import confusions, edge_of, fitted_softmax, log_shift
from .label_signals import CLASS_SIGNALS, SIMILARITY, Located, Reference, class_signals, trusted_reference
from .logistic import CHUNK_ROWS

EVIDENCE = (*CLASS_SIGNALS, "how often a class is given the row's label", "the class's shortage in the pool")
_CANDIDATES = 6  # the classes that the softmax runs over: the given label, and the likeliest others
_SHORTAGE, _MAX_SHORTAGE = 3.0, 0.5  # A class that the pool has too much of gives up its doubtful rows first.
_MARGIN = 1.5  # in log-odds, since training on a wrong label costs more than leaving a right one out
_DOUBT = 0.3  # Errors that depend on the text look right to the signals, so this much more noise is assumed.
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
        view["confusions"] = ((1 - _DOUBT) * matrix + _DOUBT / len(matrix)).log()
        view["wrong_share"] = 1 - shares @ matrix.diagonal()
        shift = log_shift(shares, counts)
        view |= {"shares": shares * shift.exp(), "shortage": shift.clamp(-_MAX_SHORTAGE, _MAX_SHORTAGE)}
    means, deviations = torch.stack([view["closeness"] for view in views[:FOLDS]], 1)
    in_pool = (torch.stack([view["sample_similarity"].amax(1) for view in views[:FOLDS]], 1) - means) / deviations
    in_target = (unseen[..., SIMILARITY].amax(1) - means[folds]) / deviations[folds]
    shared = {
        "coefficients": torch.cat([fitted["coefficients"], scales.new_tensor([1, _SHORTAGE, _MARGIN])]),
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
        given = view["confusions"][labels[chunk]]
        of_label = torch.stack([given, view["shortage"].expand_as(given)], 2)
        evidence = torch.cat([signals / view["scales"], of_label], 2)
        likeliest = (evidence @ view["coefficients"][:-1]).scatter(1, labels[chunk, None], torch.inf)
        candidates = likeliest.topk(min(_CANDIDATES, signals.shape[1])).indices
        parts.append((evidence.take_along_dim(candidates[..., None], 1), candidates, signals[..., SIMILARITY].amax(1)))
    evidence, candidates, closeness = map(torch.cat, zip(*parts, strict=True))
    mean, deviation = view["closeness"]
    return {
        "evidence": evidence - evidence.mean(1, keepdim=True),
        "candidates": candidates,
        "closeness": torch.where(features["embedding"].ne(0).any(1), (closeness - mean) / deviation, _UNREADABLE),
    }
