"""What a rater needs to know of one kind of rows: their features, their signals, and a proxy to train on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

FOLDS = 4
"""The target is split into this many folds. Each has a proxy, whose weights come from the other folds' signals."""

Features = dict[str, Tensor]
"""Tensors whose first dimension is the rows."""


class Item(NamedTuple):
    """One row of a pool or of a target.

    Attributes:
        content: What the model reads: a text, an image, or a `Row` with an answer.
        text: The text, the file name or the prompt, as a report shows it.
        answer: The label or the answer.
        key: A hash of the content, which copies share.
    """

    content: Any
    text: str
    answer: str
    key: int = 0


class Ratings(NamedTuple):
    """The rater's judgement of some rows.

    Attributes:
        scores: Positive for a row that harms.
        weights: The non-negative weights for training, of the order of 1.
        strata: The group of each row, such as its label. A selection gives each group the share of its total weight.
        labels: The index of the label that the rater believes, or -1 for a row with an answer.
    """

    scores: Tensor
    weights: Tensor
    strata: Tensor
    labels: Tensor


class Tensors(nn.ParameterDict):
    """Named parameters whose names and shapes come from the data, or from a checkpoint."""

    def __init__(self, tensors: Mapping[str, Tensor] | None = None, *, trainable: bool = False) -> None:
        super().__init__()
        self._trainable = trainable
        self.assign(tensors or {})

    def assign(self, tensors: Mapping[str, Tensor]) -> None:
        """Replaces all the parameters."""
        self.clear()
        for name, tensor in tensors.items():
            self[name] = nn.Parameter(tensor.detach().contiguous(), self._trainable)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        stored = {key.removeprefix(prefix): tensor for key, tensor in state_dict.items() if key.startswith(prefix)}
        if {name: part.shape for name, part in stored.items()} != {name: part.shape for name, part in self.items()}:
            self.assign({name: torch.empty_like(tensor) for name, tensor in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, *args)


class Start(NamedTuple):
    """The bilevel problem before its first step.

    Attributes:
        rows: The lower data, with a row for each of the sample. Its signals have the shape (rows, `FOLDS`, ...).
        x: The rater's parameters.
        y: The parameters of all `FOLDS` proxies. They need not be trained.
    """

    rows: Features
    x: dict[str, Tensor]
    y: dict[str, Tensor]


class RowKind(nn.Module, ABC):
    """A frozen pretrained model, with the signals and the proxy for the rows that it reads.

    A row's features must not depend on the rows beside it, and its rating must depend only on its features and on
    `reference`. The rater adds `key` to all features, which is a hash that copies of a row share. A target row also
    gets its `fold`, and `held_out`, which marks the rows that nothing may be fitted to.

    Attributes:
        sample_rows: The default size of the sample on which the rater is learnt.
        least_gain: The fall in the target's loss that fitting the rater gives even on a faultless pool.
        part_rows: The rows that a worker rates at a time. A run that is killed loses that much.
        reference: What the signals need of the sample and of the target. Checkpoints hold it.
    """

    sample_rows: ClassVar[int]
    least_gain: ClassVar[float] = 0.0
    part_rows: int

    def __init__(self) -> None:
        super().__init__()
        self.reference = Tensors()

    @abstractmethod
    def features(
        self, items: Sequence[Item], autocast: torch.dtype | None, advance: Callable[[int], object]
    ) -> Features:
        """Runs the frozen model, and returns tensors on the CPU. `advance` is called with each batch's size."""

    @abstractmethod
    def notes(self, items: Sequence[Item], name: str) -> list[str]:
        """Returns lines on how the model reads these rows, such as the number that it cuts. It may also warn."""

    @abstractmethod
    def start(self, sample: Features, target: Features) -> Start:
        """Fills `reference`, and returns the problem. It draws no random numbers."""

    @abstractmethod
    def signals(self, features: Features) -> Features:
        """Returns the signals of any rows, from all target rows. A row of the sample is not its own neighbour."""

    @abstractmethod
    def ratings(self, x: Tensors, signals: Features) -> Ratings:
        """Applies the rater to the result of `signals`, or to lower data, for which it gives (rows, `FOLDS`)."""

    @abstractmethod
    def lower_loss(self, y: Mapping[str, Tensor], rows: Features, weights: Tensor) -> Tensor:
        """Returns the proxies' mean weighted loss on some lower data, plus a penalty that makes it strongly convex."""

    @abstractmethod
    def evaluate(self, y: Mapping[str, Tensor], target: Features, scale: Tensor) -> dict[str, Tensor]:
        """Returns each target row's `loss` under its fold's proxy, and perhaps its `accuracy`.

        `scale` multiplies what the proxy has learnt. It is fitted to the target, so that the rater gains nothing by
        changing only the proxy's confidence.
        """

    def expects_gain(self) -> bool:
        """Returns whether the pool itself shows many faulty rows. A gain then need not be beyond chance."""
        return False

    @abstractmethod
    def prior(self, x: Tensors) -> Tensor:
        """Returns the negative log-prior of the rater, which is weighed against the sum of the target's losses."""

    @abstractmethod
    def signal_weights(self, x: Tensors) -> dict[str, float]:
        """Returns what each signal counts for, by a name that a user understands."""
