"""`Classifier`, which labels queries with a meta-trained module and a few examples of each class."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..io.images import ImageFormat, summarised
from ..io.listing import Listing, Nested
from ..pretrained.backbone import Pretrained, pretrained_in
from ..pretrained.batches import autocasting, to_model
from .examples import Examples, Layout, Support, read_examples
from .queries import Queries, Query, log_messages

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

    def predict(self, support: Support, query: Query, nested: Nested = None, *, layout: Layout = Layout()) -> list[Any]:  # noqa: B008
        """Adapts to the examples in `support`, and labels those in `query`. Both are as for a `Labeller`.

        Each class has the same weight, however many examples it has. `nested` is as in `ImageFolder`.
        """
        layout = replace(layout, nested=nested or layout.nested)
        return list(self.stream(read_examples(support, layout, self.kind), Queries(query, self.kind, layout)))

    def stream(self, examples: Examples, queries: Queries) -> Iterator[Any]:
        """Adapts to the examples, and yields the label of each query without holding all queries in memory."""
        if examples.kind != self.kind:
            raise bl.BilevelError(
                f"The checkpoint labels {self.kind}, and the support has {examples.kind}. Give it {self.kind}."
            )
        module, pretrained = self.module, pretrained_in(self.module)
        tally = pretrained.tally() if pretrained else None
        with summarised(examples.listing.warnings):
            support = self._inputs(examples.items)
        log_messages(examples.listing, pretrained.tally().add(examples.items).report("example") if pretrained else [])
        labelled_support = support, examples.targets
        adapted = partial(module, *labelled_support) if module.why_not_adapt() else module.adapt(*labelled_support)
        size = _MAX_QUERIES
        if isinstance(support, Tensor):
            size = min(max(_MAX_QUERY_ELEMENTS // support[0].numel(), 1), size)

        def scores(items: list[Any]) -> Tensor:
            if tally:
                tally.add(items)
            with autocasting(module, self.autocast):
                return adapted(to_model(self._inputs(items), module))

        # A transductive module normalises over all its queries, so they cannot be split.
        yield from queries.labelled(scores, examples.labels, queries.count if module.transductive else size)
        log_messages(Listing(), tally.report("query") if tally else [])

    def _inputs(self, items: list[Any]) -> Any:
        if (image := self.image) is None:
            return cast(Pretrained, pretrained_in(self.module)).preprocess(items)
        return image.tensors(items)
