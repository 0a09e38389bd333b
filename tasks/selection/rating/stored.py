"""The part of a rater that a checkpoint holds, and that rates rows: its model, its signals and its parameters."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

import bilevel_lightning as bl

from ...io.listing import Listing
from ...io.records.labelled import spellings
from ...pretrained.backbone import Pretrained
from .answers import AnswerRows
from .kind import Features, Item, Ratings, RowKind, Tensors
from .labelled import LabelledRows
from .pool import DESCRIPTIONS, Pool
from .proxies import tried

KEY = "_rater"
"""The entry of a state dict that holds the `Description`."""

DEFAULT_MODELS = {
    "texts": "sentence-transformers/all-MiniLM-L6-v2",
    "images": "facebook/dinov2-small",
    "answers": "distilbert/distilgpt2",
}


@dataclass(frozen=True)
class Description:
    """All that a stored rater needs beside its tensors.

    Attributes:
        rows: "texts", "images" or "answers".
        classes: The labels.
        length: The most tokens that a language model reads of a row.
        model: The pretrained model's name or folder.
        commit: Its commit on the hub.
        size: The side of its input images, if that is not its default.
        data: The fingerprint of the pool and the target.
        precision: The type in which the model ran.
        gains: Whether the rater's weights beat the whole pool. If not, every row gets the weight 1.
    """

    rows: str = ""
    classes: list[str] = field(default_factory=list)
    length: int = 512
    model: str = ""
    commit: str | None = None
    size: int | None = None
    data: str | None = None
    precision: str = "float32"
    gains: bool = True


class StoredRater(bl.BilevelModule):
    """The base of `Rater`. It loads its model once the data or a checkpoint has told the kind of the rows."""

    kind: RowKind

    def __init__(self, pretrained: str | None, revision: str | None, size: int | None, solver: bl.Solver) -> None:
        upper, lower = (Tensors({"unset": torch.zeros(1)}, trainable=True) for _ in range(2))
        super().__init__(upper, lower, solver)
        self.pretrained, self.revision, self.size = pretrained and str(pretrained), revision, size
        self.description, self._labels = Description(), dict[str, str]()

    def build(self, description: Description) -> None:
        """Loads the model for these rows. The module's own settings come before the description's."""
        name = self.pretrained or description.model or DEFAULT_MODELS[description.rows]
        revision, size = description.commit or self.revision, self.size or description.size
        if description.rows == "answers":
            self.kind = AnswerRows(name, revision, description.length)
        else:
            encoder = Pretrained(name, "none", size=size, revision=revision)
            encoder.require(description.rows)
            self.kind = LabelledRows(encoder, description.classes)
        self.kind.to(next(self.upper.parameters()))
        self.description = replace(description, model=name, commit=self._origin().commit, size=size)

    def _origin(self) -> bl.Origin:
        return next(filter(None, (layer.origin() for layer in self.modules() if isinstance(layer, bl.HasOrigin))))

    def model_identity(self) -> list[object]:
        """Returns all that a row's features depend on, beside the row and the precision."""
        origin, description = self._origin(), self.description
        return [origin.weights, origin.settings, description.classes, description.length, description.size]

    def accept(self, pool: Pool) -> None:
        """Raises unless the rater can rate these rows, and notes how they spell their labels."""
        rows, classes = self.description.rows, self.description.classes
        if pool.kind != rows:
            raise bl.BilevelError(
                f"The rater was learnt on {DESCRIPTIONS[rows]}, and {pool.name} has {DESCRIPTIONS[pool.kind]}. Give it "
                "rows of its own kind."
            )
        spelling = spellings([*classes, *pool.labels], Listing())
        known = {spelling[label]: label for label in classes}
        if unknown := [label for label in pool.labels if spelling[label] not in known]:
            raise bl.BilevelError(
                f"{pool.name} has {len(unknown):,} labels that the rater does not know, such as {unknown[0]!r}. "
                "Correct them, remove their rows, or learn a rater on a pool that has them."
            )
        self._labels |= {label: known[spelling[label]] for label in pool.labels}

    def features(
        self, items: Sequence[Item], autocast: torch.dtype | None, advance: Callable[[int], object]
    ) -> Features:
        """Returns the frozen features of rows from a pool that was accepted."""
        items = [item._replace(answer=self._labels.get(item.answer, item.answer)) for item in items]
        keys = torch.tensor([item.key for item in items], device="cpu")
        features = self.kind.features(items, autocast, advance)
        if not all(part.isfinite().all() for part in features.values()):
            raise bl.BilevelError(
                f"{self.description.model} gives features that are not finite. Use the precision 32-true, or another "
                "model."
            )
        return features | {"key": keys}

    def placed(self, features: Features) -> Features:
        """Returns the tensors on the module's device, with the type of its parameters if they are floating-point."""
        dtype = next(self.upper.parameters()).dtype
        return {
            name: tensor.to(self.device, dtype if tensor.is_floating_point() else None)
            for name, tensor in features.items()
        }

    @torch.no_grad()
    def begin(self, sample: Features, target: Features, data: str, autocast: torch.dtype | None) -> Features:
        """Returns the lower data. Unless the rater has been learnt on this `data`, it is set to its start."""
        target = self.placed(target)
        rows, x, y = self.kind.start(self.placed(sample), target)
        if self.description.data != data:
            trial = tried(self.kind, y, rows, target, self.kind.ratings(Tensors(x), rows).weights)
            self.upper.assign(x | {"log_scale": trial.log_scale})
            self.lower.assign(trial.y)
            precision = str(autocast or torch.float32).removeprefix("torch.")
            self.description = replace(self.description, data=data, precision=precision)
        return {name: tensor.cpu() for name, tensor in rows.items()}

    def rated_parts(
        self,
        pool: Pool,
        parts: Iterable[int],
        autocast: torch.dtype | None,
        known: tuple[Sequence[int], Features] = ((), {}),
    ) -> Iterator[Ratings]:
        """Yields the ratings of these ascending parts of a pool. `known` has some rows' indices, and their features."""
        size, places = self.kind.part_rows, {index: place for place, index in enumerate(known[0])}
        spans = [range(part * size, min((part + 1) * size, len(pool))) for part in parts]
        items = pool.items(index for span in spans for index in span if index not in places)
        for span in spans:
            old, new = ([index for index in span if (index in places) == is_known] for is_known in (True, False))
            groups = [{name: part[[places[index] for index in old]] for name, part in known[1].items()}] if old else []
            groups += [self.features([*itertools.islice(items, len(new))], autocast, lambda _: None)] if new else []
            with torch.no_grad():
                ratings = [self.kind.ratings(self.upper, self.kind.signals(self.placed(group))) for group in groups]
            order = torch.tensor(old + new, device="cpu").argsort()
            rated = Ratings(*(torch.cat(part).cpu()[order] for part in zip(*ratings, strict=True)))
            yield rated if self.description.gains else rated._replace(weights=torch.ones_like(rated.weights))

    def count_parts(self, pool: Pool) -> int:
        return -(-len(pool) // self.kind.part_rows)

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        content = json.dumps(asdict(self.description)).encode()
        destination[prefix + KEY] = torch.tensor([*content], dtype=torch.uint8, device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (content := state_dict.pop(prefix + KEY, None)) is None:
            raise bl.BilevelError("This checkpoint holds no rater. Give `best.ckpt` of a run of `--config selection`.")
        stored = Description(**json.loads(bytes(content.tolist())))
        if stored.data != self.description.data:
            self.build(stored)
        self.description = replace(stored, model=self.description.model)
        super()._load_from_state_dict(state_dict, prefix, *args)
