"""The rater of labelled texts and images.

A row's weight is the probability that its label is right and that it is like the target, times a factor for its class.
The first is a softmax over signals for each class. The proxy is a logistic head on the frozen features.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...io.images import UnreadableImageError
from ...pretrained.backbone import Pretrained
from ...pretrained.batches import embed_items
from .kind import FOLDS, Features, Item, Ratings, RowKind, Start, Tensors
from .label_signals import CLASS_SIGNALS, coordinates_of, located, pool_reference, units_of
from .label_start import EVIDENCE, evidence_of, start_views
from .logistic import heads_loss, logits_of, whitening

# x holds each part's change from the start, in units of its prior's standard deviation.
_SPREADS = {
    "signals": 0.2,
    "confusions": 0.6,
    "shortage": 1.0,
    "margin": 1.0,
    "sharpness": 0.6,
    "biases": 0.6,
    "classes": 0.15,
    "edge": 0.5,
}
_PROXY_STRENGTH = 4.0
_CLEAR_NOISE = 0.06  # Clean pools seem to have up to about 2% of wrong labels.
_EDGE_SLOPE = 4.0
_MIN_KEPT = 0.02  # It bounds the factor of a class whose rows are nearly all wrong.


class LabelledRows(RowKind):
    """Texts or images with labels, under a frozen encoder.

    Args:
        encoder: The frozen model.
        classes: The labels. Each item's `answer` is one of them.
    """

    sample_rows = 16_384
    least_gain = 0.02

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
            warnings.warn(f"{error} Its row gets the worst score.", stacklevel=1)
            return False
        return True

    def notes(self, items: Sequence[Item], name: str) -> list[str]:
        if self.encoder.kind != "texts":
            return []
        tally = self.encoder.tally().add(item.content for item in items)
        tally.warn_of_unknown(name)
        return [f"{name}: {tally.cut:,} texts are longer than the model reads, and are cut"] if tally.cut else []

    def start(self, sample: Features, target: Features) -> Start:
        classes = len(self._numbers)
        reference = pool_reference(sample, classes, sample["embedding"].dtype)
        pool = located(reference, sample)
        views = start_views(reference, pool, target, located(reference, target))
        by_view = [evidence_of(view, pool, sample) for view in views]
        rows = {name: torch.stack([signals[name] for signals in by_view], 1) for name in by_view[0]}
        self.reference.assign(
            views[-1]
            | {f"all_{name}": part for name, part in rows.items()}
            | {
                "shares": torch.stack([view["shares"] for view in views], 1),
                "whitening": whitening(pool.coordinates.square().mean(0), classes, self._decay(pool.units))[
                    :, None, None
                ],
                "in_target": target["label"].bincount(minlength=classes) > 0,
                "in_pool": sample["label"].bincount(minlength=classes) > 0,
            }
        )
        sizes = dict.fromkeys(_SPREADS, 1) | {"signals": len(CLASS_SIGNALS), "biases": classes, "classes": classes}
        return Start(
            {name: part[:, :FOLDS] for name, part in rows.items()} | {"coordinates": pool.coordinates},
            {name: pool.units.new_zeros(size) for name, size in sizes.items()},
            {"heads": pool.units.new_zeros(pool.coordinates.shape[1], FOLDS, classes)},
        )

    @staticmethod
    def _decay(sample: Tensor) -> float:
        return 1 / (_PROXY_STRENGTH * len(sample))

    def signals(self, features: Features) -> Features:
        reference = dict(self.reference)
        return evidence_of(reference, located(reference, features), features)

    def _coefficients(self, x: Tensors) -> Tensor:
        change = torch.cat([x[name] * _SPREADS[name] for name in ("signals", "confusions", "shortage", "margin")])
        return (self.reference["coefficients"] + change) * (_SPREADS["sharpness"] * x["sharpness"]).exp()

    def _edge(self, x: Tensors) -> Tensor:
        return self.reference["edge"] + _SPREADS["edge"] * x["edge"]

    def _scores(self, x: Tensors, signals: Features) -> Tensor:
        """Returns the log-odds that a row has a wrong label or is foreign to the target."""
        biases = self.reference["biases"] + _SPREADS["biases"] * x["biases"]
        coefficients = self._coefficients(x)
        logits = signals["evidence"] @ coefficients[:-1] + biases[signals["candidates"]]
        wrong = logits[..., 1:].logsumexp(-1) - logits[..., 0] + coefficients[-1]
        foreign = _EDGE_SLOPE * (self._edge(x) - signals["closeness"])
        return torch.stack([wrong, foreign, wrong + foreign]).logsumexp(0)

    def _believed(self, x: Tensors, signals: Features) -> Tensor:
        """Returns each row's likeliest class. The shortage and the margin serve training, and are no evidence of it."""
        logits = (
            signals["evidence"][..., :-1] @ self._coefficients(x)[:-2] + self.reference["biases"][signals["candidates"]]
        )
        return signals["candidates"].gather(-1, logits.argmax(-1, keepdim=True))[..., 0]

    def ratings(self, x: Tensors, signals: Features) -> Ratings:
        given, scores = signals["candidates"][..., 0], self._scores(x, signals)
        # Each class's weights are scaled so that their sum over the sample is the class's share.
        views = slice(FOLDS) if given.ndim == 2 else slice(FOLDS, None)
        sample = {name: self.reference[f"all_{name}"][:, views] for name in ("evidence", "candidates", "closeness")}
        labels, kept = self.reference["sample_labels"], (-self._scores(x, sample)).sigmoid()
        shares = self.reference["shares"][:, views] * (_SPREADS["classes"] * x["classes"]).exp()[:, None]
        totals = torch.zeros_like(shares).index_add(0, labels, kept + _MIN_KEPT)
        factors = len(labels) * F.normalize(shares, 1, 0) / totals.clamp_min(_MIN_KEPT)
        factors = factors.gather(0, given.view(len(given), -1)).view_as(given)
        return Ratings(scores, (-scores).sigmoid() * factors, given, self._believed(x, signals))

    def lower_loss(self, y: Mapping[str, Tensor], rows: Features, weights: Tensor) -> Tensor:
        heads, decay = self.reference["whitening"] * y["heads"], self._decay(self.reference["sample_keys"])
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

    def expects_gain(self) -> bool:
        return bool(self.reference["wrong_share"] > _CLEAR_NOISE)

    def prior(self, x: Tensors) -> Tensor:
        return torch.cat([x[name] for name in _SPREADS]).square().sum() / 2

    def signal_weights(self, x: Tensors) -> dict[str, float]:
        weights = torch.cat([self._coefficients(x), self._edge(x)]).tolist()
        return dict(
            zip(
                (*EVIDENCE, "the margin by which a label must win", "the least closeness to the target, in deviations"),
                weights,
                strict=True,
            )
        )
