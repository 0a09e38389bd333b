"""`Classifier`, which labels queries with a meta-trained module and a few examples of each class."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.transduction import ClassMeans
from ..io.images import ImageFormat, ImageWarning, summarised
from ..io.listing import Listing, Nested
from ..pretrained.backbone import Pretrained, pretrained_in
from ..pretrained.batches import autocasting, to_model
from .examples import Examples, Layout, Support, read_examples
from .folds import LabelledFeatures, stratified_folds
from .head import held_out_scale
from .predictions import Request, Scores, Top
from .queries import Queries, Query, log_messages
from .rejection import Rejection, reference_indices
from .unlabelled import Refinement, UnlabelledRows, read_unlabelled

_MAX_QUERY_ELEMENTS, _MAX_QUERIES = 2**24, 256  # in one chunk of queries


@dataclass
class Classifier:
    """Labels new images or texts from a few examples, with a model that `fit` has meta-trained.

    Create one with `from_checkpoint`. For a pretrained model that you have not trained, use `Labeller`.

    Args:
        module: The trained module.
        image: The image format that it was trained on, or `None` for texts.
        autocast: The 16-bit dtype in which the backbone embeds the queries, or `None` for float32.

    Examples:
        >>> classifier = tasks.Classifier(bl.EpisodicModule(nn.Flatten()), tasks.ImageFormat(size=16))
        >>> [found.label for found in classifier.predict("my-images", "my-images/7/0.png")]
        ['7']
    """

    module: bl.EpisodicModule
    image: ImageFormat | None
    autocast: torch.dtype | None = None

    @classmethod
    def from_checkpoint(cls, path: str | Path, device: str | None = None, precision: str = "auto") -> "Classifier":
        """Loads a checkpoint that the `fit` command has written. The default device is a GPU if there is one.

        The `precision` "auto" is bfloat16 for a run that trained in 16 bits, on hardware with instructions for it.
        """
        checkpoint = bl.read_checkpoint(path)
        states = [entry for entry in checkpoint.values() if isinstance(entry, dict) and "fingerprint" in entry]
        if not states or not states[0].keys() & {"image_format", "split"}:
            raise bl.BilevelError(
                f"{path} is no few-shot image classifier, nor one of texts. Give a checkpoint of such a run."
            )
        module = bl.load_model(checkpoint, device)
        autocast = bl.autocast_type(precision, module.device)
        if precision == "auto" and "16" not in str(checkpoint["bilevel_lightning"]["config"]["trainer"]["precision"]):
            autocast = None
        pretrained = pretrained_in(module)
        if "image_format" not in states[0]:
            if pretrained is None or pretrained.kind != "texts":
                raise bl.BilevelError(
                    f"{path} was trained on a data set with transforms of its own, which it does not hold. Load it "
                    "with `bl.load_model`, and give its `adapt` inputs that are transformed in the same way."
                )
            return cls(module, None, autocast)
        image = ImageFormat.stored(states[0]["image_format"])
        return cls(module, image if pretrained is None else pretrained.image_format(image), autocast)

    @property
    def kind(self) -> str:
        return "texts" if self.image is None else "images"

    def predict(
        self,
        support: Support,
        query: Query,
        nested: Nested = None,
        *,
        unlabelled: Query | None = None,
        top: Top = None,
        reject: float | None = None,
        layout: Layout = Layout(),  # noqa: B008 (frozen)
    ) -> list[Any]:
        """Adapts to the examples in `support`, and labels those in `query`. The arguments are as for a `Labeller`.

        Each class has the same weight, however many examples it has. Held-out examples calibrate the probabilities,
        unless the module is transductive or each class has only one. `nested` is as in `ImageFolder`.
        """
        layout, request = replace(layout, nested=nested or layout.nested), Request(top, reject)
        examples, queries = read_examples(support, layout, self.kind), Queries(query, self.kind, layout)
        return list(self.stream(examples, queries, request, read_unlabelled(unlabelled, self.kind, layout)))

    def stream(
        self,
        examples: Examples,
        queries: Queries,
        request: Request = Request(),  # noqa: B008 (frozen)
        unlabelled: UnlabelledRows | None = None,
    ) -> Iterator[Any]:
        """Adapts to the examples, and yields the label of each query without holding all queries in memory."""
        self._check(examples, request, unlabelled)
        module, pretrained = self.module, pretrained_in(self.module)
        tally = pretrained.tally() if pretrained else None
        with summarised(examples.listing.warnings):
            support = self._inputs(examples.items)
        log_messages(examples.listing, pretrained.tally().add(examples.items).report("example") if pretrained else [])
        size = _MAX_QUERIES
        if isinstance(support, Tensor):
            size = min(max(_MAX_QUERY_ELEMENTS // support[0].numel(), 1), size)
        with warnings.catch_warnings(action="ignore", category=ImageWarning):  # These have been shown.
            rows = LabelledFeatures(F.normalize(self._apply(module.embed, examples.items, size)), examples.targets)
            rejection = None if request.reject is None else Rejection(rows.select(reference_indices(rows.targets)))
            adapted, scale = self._adapted(support, examples.targets), self._scale(examples, rows, size)
        size = queries.count if module.is_transductive else size  # which sees all its queries at once

        def logits_of(items: list[Any]) -> Tensor:
            return scale * self._apply(adapted, items, size)

        def outputs(items: list[Any]) -> tuple[Tensor, Tensor]:
            return self._apply(module.embed, items, size), logits_of(items)

        refinement = None
        if unlabelled is not None:
            refinement = Refinement.learn(unlabelled, outputs, ClassMeans.of(*rows, len(examples.labels)))

        def scores(items: list[Any]) -> Scores:
            if tally:
                tally.add(items)
            if refinement is None and rejection is None:
                return Scores(logits_of(items))
            features, logits = refinement(items, outputs) if refinement else outputs(items)
            return Scores(logits, rejection(features) if rejection else None)

        transductive = module.is_transductive or (refinement is not None and refinement.has_seen(queries))
        yield from queries.labelled(scores, examples.labels, request, size, transductive=transductive)
        log_messages(Listing(), tally.report("query") if tally else [])

    def _check(self, examples: Examples, request: Request, unlabelled: UnlabelledRows | None) -> None:
        if examples.kind != self.kind:
            raise bl.BilevelError(
                f"The checkpoint labels {self.kind}, and the support has {examples.kind}. Give it {self.kind}."
            )
        if unlabelled is not None and self.module.is_transductive:
            raise bl.BilevelError(
                "This model is transductive, so it learns from its queries already. Add the unlabelled rows to "
                "`--query`, and leave `--unlabelled` out."
            )
        if request.reject is not None and self.module.transductive:
            raise bl.BilevelError(
                "This model normalises each batch by its own statistics, so the examples cannot set a threshold for "
                "the queries. Leave `--reject` out, or use a model that was trained without `transductive`."
            )

    def _adapted(self, support: Any, targets: Tensor) -> Callable[[Any], Tensor]:
        if self.module.is_transductive or self.module.why_not_adapt():
            return partial(self.module, support, targets)
        return self.module.adapt(support, targets)

    def _scale(self, examples: Examples, rows: LabelledFeatures, size: int) -> float:
        """Returns the factor that calibrates the logits, which training has scaled for other ways and shots."""
        folds = [] if self.module.is_transductive else list(stratified_folds(rows, len(examples.items), 0))

        def scores_of(train: Tensor, held_out: Tensor) -> Tensor:
            kept, scored = ([examples.items[index] for index in part.tolist()] for part in (train, held_out))
            return self._apply(self._adapted(self._inputs(kept), rows.targets[train]), scored, size)

        return held_out_scale(folds, rows.targets, scores_of) if folds else 1.0

    def _apply(self, function: Callable[[Any], Tensor], items: list[Any], size: int) -> Tensor:
        """Returns a function's outputs for the items' inputs, which it gets in chunks of this size, on the CPU."""
        chunks = (self._inputs(items[start : start + size]) for start in range(0, len(items), size))
        with autocasting(self.module, self.autocast):
            return torch.cat([function(to_model(chunk, self.module)).float().cpu() for chunk in chunks])

    def _inputs(self, items: list[Any]) -> Any:
        if (image := self.image) is None:
            return cast(Pretrained, pretrained_in(self.module)).preprocess(items)
        return image.tensors(items)
