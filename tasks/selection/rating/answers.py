"""The rater of prompts with answers, and of chats.

A row's weight is the probability that its answer belongs to its prompt, times a factor for its use to the target. Both
are log-linear in a few signals. The proxy is a linear adapter on the frozen language model's last hidden state.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..encoding import Encoded
from ..networks import TextClassifier, network_for
from .answer_features import read_answers
from .answer_proxy import WEIGHT_DECAY, proxy_losses, proxy_reference, proxy_rows
from .answer_signals import FIT_SIGNALS, USE_SIGNALS, Reference, raw_signals, sample_reference, target_reference
from .kind import FOLDS, Features, Item, Ratings, RowKind, Start, Tensors

_SIGNALS = (*FIT_SIGNALS, *USE_SIGNALS)
_FIT_START, _FIT_BIAS = (3.0, 1.0), -1.0
_USE_START = 1.0, 0.0, 0.0, -1.0, -0.4, 0.0, 0.0
_IN_LOGARITHMS = slice(len(FIT_SIGNALS), len(FIT_SIGNALS) + 4)  # of ranks and counts, which need no scaling
_MAX_DEVIATIONS = 3.0
# Where all answers are about equally common, a smaller unit would make their cosines favour one kind of row.
_COMMONNESS, _MIN_COMMONNESS_UNIT = _SIGNALS.index("how common the answer is"), 0.18
_SPREADS = {"coefficients": 0.15, "bias": 1.0}  # of the prior around the start


class AnswerRows(RowKind):
    """Prompts with answers, or chats, under a frozen language model.

    Args:
        name: The model's name on the hub, or its folder.
        revision: Its branch, tag or commit.
        length: The most tokens that it reads of a row.
    """

    sample_rows = 4096
    part_rows = 512

    def __init__(self, name: str, revision: str | None, length: int) -> None:
        super().__init__()
        network = network_for(name, revision, None)
        assert not isinstance(network, TextClassifier)
        self.network, self._length = network.requires_grad_(False), min(length, network.max_length or length)

    def _encoded(self, items: Sequence[Item]) -> list[Encoded]:
        return [self.network.encode(item.content, self._length, {}) for item in items]

    def features(
        self, items: Sequence[Item], autocast: torch.dtype | None, advance: Callable[[int], object]
    ) -> Features:
        return read_answers(self.network, self._encoded(items), autocast, advance)

    def notes(self, items: Sequence[Item], name: str) -> list[str]:
        self.network.tally(self._length).add(f"{item.text} {item.answer}" for item in items).warn_of_unknown(name)
        cut = sum(row.is_cut for row in self._encoded(items))
        return [f"{name}: {cut:,} of {len(items):,} rows have over {self._length:,} tokens, and are cut"] if cut else []

    def start(self, sample: Features, target: Features) -> Start:
        shared = sample_reference(sample) | proxy_reference(sample)
        # The last view has all trusted rows, and rates the pool in the end.
        views = [shared | target_reference(shared, target, target["fold"] != fold) for fold in range(FOLDS + 1)]
        raw = torch.stack([raw_signals(view, sample) for view in views], 1)
        scaling = _scaling(raw[:, -1], raw_signals(views[-1], sample, swapped=True))
        evidence = _scaled(scaling, raw)
        self.reference.assign(views[-1] | scaling | {"evidence": evidence})
        rows = proxy_rows(shared, sample)
        return Start(
            rows | {"evidence": evidence[:, :FOLDS]},
            {"coefficients": raw.new_zeros(len(_SIGNALS)), "bias": raw.new_zeros(1)},
            {"adapters": raw.new_zeros(rows["states"].shape[2], FOLDS, rows["directions"].shape[2])},
        )

    def signals(self, features: Features) -> Features:
        reference = dict(self.reference)
        return {"evidence": _scaled(reference, raw_signals(reference, features))}

    def ratings(self, x: Tensors, signals: Features) -> Ratings:
        """A score is the negative logarithm of a weight, and the sample's mean weight is 1."""
        evidence, sample = signals["evidence"], self.reference["evidence"]
        sample = sample[:, :FOLDS] if evidence.ndim == sample.ndim else sample[:, FOLDS]
        scores = _log_weights(x, sample).exp().mean(0).log() - _log_weights(x, evidence)
        strata = torch.zeros_like(scores, dtype=torch.long)
        return Ratings(scores, (-scores).exp(), strata, strata - 1)

    def lower_loss(self, y: Mapping[str, Tensor], rows: Features, weights: Tensor) -> Tensor:
        losses = weights * proxy_losses(y["adapters"], rows)
        return losses.mean(0).sum() + WEIGHT_DECAY / 2 * y["adapters"].square().sum()

    def evaluate(self, y: Mapping[str, Tensor], target: Features, scale: Tensor) -> dict[str, Tensor]:
        losses = proxy_losses(scale * y["adapters"], proxy_rows(dict(self.reference), target))
        return {"loss": losses.gather(1, target["fold"][:, None])[:, 0]}

    def prior(self, x: Tensors) -> Tensor:
        return torch.stack([(x[name] / spread).square().sum() / 2 for name, spread in _SPREADS.items()]).sum()

    def signal_weights(self, x: Tensors) -> dict[str, float]:
        return dict(zip(_SIGNALS, _coefficients(x).tolist(), strict=True))


def _scaling(raw: Tensor, swapped: Tensor) -> Reference:
    """Returns each signal's origin and unit. The origin of agreement is its mean for swapped answers."""
    origins, units = raw.mean(0), raw.std(0).clamp_min(1e-3)
    origins[0], units[_IN_LOGARITHMS] = swapped[:, 0].mean(), 1
    units[_COMMONNESS].clamp_min_(_MIN_COMMONNESS_UNIT)
    return {"origins": origins, "units": units}


def _scaled(reference: Reference, raw: Tensor) -> Tensor:
    scaled = (raw - reference["origins"]) / reference["units"]
    bounded = scaled.clamp(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)
    bounded[..., _IN_LOGARITHMS] = scaled[..., _IN_LOGARITHMS]
    return bounded


def _coefficients(x: Tensors) -> Tensor:
    return x["coefficients"] + x["coefficients"].new_tensor([*_FIT_START, *_USE_START])


def _log_weights(x: Tensors, evidence: Tensor) -> Tensor:
    fit, use = (evidence * _coefficients(x)).split([len(FIT_SIGNALS), len(USE_SIGNALS)], -1)
    return F.logsigmoid(fit.sum(-1) + x["bias"] + _FIT_BIAS) + use.sum(-1)
