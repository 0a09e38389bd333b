"""The rater of labelled texts and images.

A row's weight is the probability that its label is right, times a factor for its class and one for its closeness to the
target. The probability is a softmax over signals for each class. The proxy is a logistic head on the frozen features.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...io.images import UnreadableImageError
from ...pretrained.backbone import Pretrained
from ...pretrained.batches import embed_items
from .kind import FOLDS, Features, Item, Ratings, RowKind, Start, Tensors
from .label_noise import confusions, fitted_coefficients, log_shift
from .label_signals import (
    CLASS_SIGNALS,
    Located,
    Reference,
    class_signals,
    coordinates_of,
    located,
    pool_reference,
    trusted_reference,
    units_of,
)
from .logistic import CHUNK_ROWS, heads_loss, logits_of, whitening

_SIGNALS = (*CLASS_SIGNALS, "how often the label is given to each class", "the given label")
_CANDIDATES = 8  # the classes that the softmax runs over: the given label, and the likeliest others
_PROXY_STRENGTH = 10.0
_SPREADS = {"coefficients": 1.0, "classes": 0.3, "closeness": 0.3}  # of the prior around the start
_UNREADABLE_SCORE = 100.0


class LabelledRows(RowKind):
    """Texts or images with labels, under a frozen encoder.

    Args:
        encoder: The frozen model.
        classes: The labels. Each item's `answer` is one of them.
    """

    sample_rows = 16_384

    def __init__(self, encoder: Pretrained, classes: Sequence[str]) -> None:
        super().__init__()
        self.encoder, self._numbers = encoder, {label: number for number, label in enumerate(classes)}
        self.part_rows = 4096 if encoder.kind == "texts" else 1024

    def features(
        self, items: Sequence[Item], autocast: torch.dtype | None, advance: Callable[[int], object]
    ) -> Features:
        embed = partial(embed_items, self.encoder, self.encoder.preprocess, advance=advance, dtype=autocast)
        contents = [item.content for item in items]
        try:
            embeddings = embed(contents)
        except UnreadableImageError:
            readable = [index for index, image in enumerate(contents) if self._decodes(image)]
            if 2 * len(readable) < len(items):
                raise
            found = embed([contents[index] for index in readable])
            embeddings = found.new_zeros(len(items), found.shape[1])
            embeddings[readable] = found
        labels = torch.tensor([self._numbers[item.answer] for item in items], device="cpu")
        return {"embedding": embeddings, "label": labels}

    def _decodes(self, image: object) -> bool:
        try:
            self.encoder.preprocess([image])
        except UnreadableImageError as error:
            warnings.warn(f"{error} Its row gets the weight 0.", stacklevel=1)
            return False
        return True

    def notes(self, items: Sequence[Item], name: str) -> list[str]:
        if self.encoder.kind != "texts":
            return []
        tally = self.encoder.tally().add(item.content for item in items)
        tally.warn_of_unknown(name)
        return [f"{name}: {tally.cut:,} texts are longer than the model reads, and are cut"] if tally.cut else []

    def start(self, sample: Features, target: Features) -> Start:
        classes, labels, folds = len(self._numbers), target["label"], target["fold"]
        reference = pool_reference(sample, classes, sample["embedding"].dtype)
        pool, trusted = located(reference, sample), located(reference, target)
        # The last view has all trusted rows, and rates the pool in the end.
        kept = [folds != fold for fold in range(FOLDS + 1)]
        views = [reference | trusted_reference(reference, pool, trusted.units[rows], labels[rows]) for rows in kept]
        unseen = torch.cat([class_signals(views[fold], _rows_of(trusted, ~kept[fold])) for fold in range(FOLDS)])
        unseen = unseen[folds.argsort(stable=True).argsort()]
        scales = unseen.var(1, correction=0).mean(0).sqrt().clamp_min(1e-6)
        fitted = fitted_coefficients((unseen / scales)[~target["held_out"]], labels[~target["held_out"]])
        decay = 1 / (_PROXY_STRENGTH * len(pool.units))
        shared = {
            "scales": scales,
            "coefficients": torch.cat([fitted, fitted.new_tensor([1, 0])]),
            "whitening": whitening(pool.coordinates.square().mean(0), classes, decay)[:, None, None],
            "in_target": labels.bincount(minlength=classes) > 0,
            "in_pool": sample["label"].bincount(minlength=classes) > 0,
        }
        for view, rows in zip(views, kept, strict=True):
            view |= shared
            view |= _noise_reference(view, pool, labels[rows].bincount(minlength=classes))
        self.reference.assign(views.pop())
        by_fold = [_signals(view, pool, sample) for view in views]
        rows = {name: torch.stack([signals[name] for signals in by_fold], 1) for name in by_fold[0]}
        x = {"coefficients": len(_SIGNALS), "classes": classes, "closeness": 1}
        return Start(
            rows | {"coordinates": pool.coordinates},
            {name: fitted.new_zeros(size) for name, size in x.items()},
            {"heads": fitted.new_zeros(pool.coordinates.shape[1], FOLDS, classes)},
        )

    def signals(self, features: Features) -> Features:
        reference = dict(self.reference)
        return _signals(reference, located(reference, features), features)

    def ratings(self, x: Tensors, signals: Features) -> Ratings:
        logits = signals["evidence"] @ (self.reference["coefficients"] + x["coefficients"])
        scores = torch.where(signals["readable"], logits[..., 1:].logsumexp(-1) - logits[..., 0], _UNREADABLE_SCORE)
        given = signals["candidates"][..., 0]
        factors = signals["shift"] + (x["classes"] - x["classes"].mean())[given] + x["closeness"] * signals["closeness"]
        believed = signals["candidates"].gather(-1, logits.argmax(-1, keepdim=True))[..., 0]
        return Ratings(scores, (F.logsigmoid(-scores) + factors).exp(), given, believed)

    def lower_loss(self, y: Mapping[str, Tensor], rows: Features, weights: Tensor) -> Tensor:
        heads, decay = (
            self.reference["whitening"] * y["heads"],
            1 / (_PROXY_STRENGTH * len(self.reference["sample_keys"])),
        )
        return heads_loss(heads, rows["coordinates"], rows["candidates"][:, 0, 0], weights, decay)

    def evaluate(self, y: Mapping[str, Tensor], target: Features, scale: Tensor) -> dict[str, Tensor]:
        """A label that the pool or the target lacks tells nothing of the weights, and is left out of the loss."""
        reference, labels = dict(self.reference), target["label"]
        coordinates = coordinates_of(reference, units_of(reference, target))
        logits = scale * logits_of(coordinates, reference["whitening"] * y["heads"])
        logits = logits[torch.arange(len(labels), device=labels.device), target["fold"]]
        counted = reference["in_target"] & reference["in_pool"]
        losses = F.cross_entropy(logits.masked_fill(~counted, -1e4), labels, reduction="none")
        return {"loss": losses * counted[labels], "accuracy": (logits.argmax(1) == labels).to(losses.dtype)}

    def prior(self, x: Tensors) -> Tensor:
        return torch.stack([(x[name] / spread).square().sum() / 2 for name, spread in _SPREADS.items()]).sum()

    def signal_weights(self, x: Tensors) -> dict[str, float]:
        weights = torch.cat([self.reference["coefficients"] + x["coefficients"], x["closeness"]]).tolist()
        return dict(zip((*_SIGNALS, "closeness to the target, of any class"), weights, strict=True))


def _rows_of(rows: Located, index: Tensor | slice) -> Located:
    return Located(*(part[index] for part in rows))


def _scaled_signals(reference: Reference, rows: Located) -> Iterator[tuple[slice, Tensor]]:
    chunks = (slice(start, start + CHUNK_ROWS) for start in range(0, len(rows.units), CHUNK_ROWS))
    return ((chunk, class_signals(reference, _rows_of(rows, chunk)) / reference["scales"]) for chunk in chunks)


def _noise_reference(reference: Reference, sample: Located, target_counts: Tensor) -> dict[str, Tensor]:
    """Returns the confusions of labels, and the class weights that undo them and then follow the target's shares."""
    coefficients = reference["coefficients"][: len(CLASS_SIGNALS)]
    logits = torch.cat([signals @ coefficients for _, signals in _scaled_signals(reference, sample)])
    matrix, shares = confusions(logits.softmax(1), reference["sample_labels"])
    closeness = reference["sample_similarity"].amax(1)
    return {
        "confusions": matrix.log(),
        "shift": log_shift(shares, target_counts.to(shares.dtype)) - matrix.diagonal().clamp_min(0.1).log(),
        "closeness": torch.stack([closeness.mean(), closeness.std().clamp_min(1e-6)]),
    }


def _signals(reference: Reference, rows: Located, features: Features) -> Features:
    """Returns each row's `evidence` for its `candidates`, of which the first is its given label."""
    parts, labels = [], features["label"]
    for chunk, signals in _scaled_signals(reference, rows):
        is_given = F.one_hot(labels[chunk], signals.shape[1])
        evidence = torch.cat([signals, torch.stack([reference["confusions"][labels[chunk]], is_given], 2)], 2)
        likeliest = (evidence @ reference["coefficients"]).masked_fill(is_given.bool(), torch.inf)
        candidates = likeliest.topk(min(_CANDIDATES, signals.shape[1])).indices
        closeness = signals[..., CLASS_SIGNALS.index("similarity to the target")].amax(1)
        parts.append((evidence.take_along_dim(candidates[..., None], 1), candidates, closeness))
    evidence, candidates, closeness = map(torch.cat, zip(*parts, strict=True))
    mean, deviation = reference["closeness"]
    closeness = closeness * reference["scales"][CLASS_SIGNALS.index("similarity to the target")]
    return {
        "evidence": evidence - evidence.mean(1, keepdim=True),
        "candidates": candidates,
        "closeness": ((closeness - mean) / deviation).clamp(-2, 2),
        "shift": reference["shift"][labels],
        "readable": features["embedding"].ne(0).any(1),
    }
