"""`Labeller`, which labels queries with a pretrained model and a few examples of each class."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

import bilevel_lightning as bl

from ..io.images import ImageWarning, summarised
from ..io.listing import Listing
from ..pretrained.backbone import DEFAULT_MODELS, Pretrained
from . import folder as stored
from .examples import Examples, Layout, Support, read_examples
from .folds import LabelledFeatures
from .head import FittedHead, frozen_head
from .names import as_texts, names_fit
from .queries import Queries, Query, log_messages
from .steps import RECIPES, Recipe
from .tuning import AccuracyEstimate, Tuning

_MAX_CLASSES, _MAX_EXAMPLES = 5000, 200_000


@dataclass
class Labeller:
    """Labels texts or images from a few examples, with a head on a pretrained model's features.

    The commands `predict` and `tune` use it. Create one with `fit`, `tune` or `load`.

    For images the head is a logistic regression. For texts it has a Gaussian kernel, so that a class may consist of
    several clusters, and it is a ridge regression after tuning or with many examples. With hundreds of classes it is
    linear. It is solved on at most 20 million / classes examples, drawn evenly from the classes. Beyond 1,500 classes
    it takes the nearest class mean instead, by the cosine after whitening.

    Every class has the same weight, however many examples it has, and the scores of a small class are raised to make up
    for its size. For texts, a class's name counts as one more example if the examples show that the names are
    meaningful.

    The head's penalty is learnt by the hypergradient of the loss on held-out examples, and its scale calibrates the
    probabilities on them. The support may have up to 200,000 examples in 5,000 classes, and there may be any number of
    queries.

    Attributes:
        labels: The classes, in the order of the head's scores.
        estimate: The held-out accuracy that `tune` has measured, or `None` after `fit`.
        backbone: The pretrained model.
        head: The function from the backbone's features to the classes' scores.

    Examples:
        >>> examples = {"refund": ["give me my money back"], "weather": ["is it sunny today"]}
        >>> labeller = tasks.Labeller.fit(examples, "sentence-transformers/all-MiniLM-L6-v2")
        >>> labeller.predict(["will it snow tomorrow"])[0].label
        'weather'
    """

    backbone: Pretrained
    labels: list[str]
    head: FittedHead
    estimate: AccuracyEstimate | None = None

    @classmethod
    @torch.inference_mode(False)
    def fit(
        cls,
        support: Support | Examples,
        backbone: str | Pretrained | None = None,
        *,
        layout: Layout = Layout(),  # noqa: B008 (frozen)
        device: str | None = None,
        precision: str = "auto",
    ) -> "Labeller":
        """Fits only the head, which takes seconds. The model stays frozen.

        Args:
            support: A folder with a folder of images or text files for each class, a table with `text` and `label`, or
                a dict from each label to its examples. A table is a file or in memory, as `Layout` describes.
            backbone: A model's name on the Hugging Face Hub, its folder, or a `Pretrained`. The default depends on
                whether the examples are images or texts.
            layout: How to read tables and folders, for example columns with unusual names.
            device: Where the model runs. The default is a GPU if there is one.
            precision: The precision of the model: "32-true", "bf16-mixed", or on a GPU "16-mixed". "auto" is bfloat16
                on hardware with instructions for it. The head is always fitted in float32.
        """
        examples, model = _load_support_and_backbone(support, backbone, layout, device, precision, {"train": "none"})
        _, rows = _embed_support(examples, model)
        return cls(model, examples.labels, frozen_head(model.kind, rows.targets).fit(rows, len(examples.items)))

    @classmethod
    @torch.inference_mode(False)
    def tune(
        cls,
        support: Support | Examples,
        backbone: str | Pretrained | None = None,
        *,
        layout: Layout = Layout(),  # noqa: B008 (frozen)
        device: str | None = None,
        precision: str = "auto",
        seed: int = 0,
        recipe: Recipe | None = None,
    ) -> "Labeller":
        """Fits the head and also fine-tunes the model, if held-out examples show that this helps.

        It first tunes briefly on four fifths of the examples. It labels the rest with the frozen model, and with
        weights between the frozen and the tuned ones. It repeats that with other folds until 40 examples have
        been held out, or 200 if the gain is not clear by then. Copies of an example stay in one fold.

        The interpolation with the lowest held-out loss is chosen. It then tunes again on all examples, and
        interpolates the weights in the same way. It keeps the frozen model if the gain is within half a standard error,
        if that model makes no mistake, or if fewer than two classes have three different examples.
        If it makes only one or two mistakes, the weights move no more than a quarter of the way.

        For texts it trains the last 6 blocks twice, and averages the weights of the two runs. AdamW minimises the
        cross-entropy of the cosines to a learnt centre of each class, with 15% of the words dropped and the class names
        sampled three times as often as an example. The head is fitted on each example's tuned features, interpolated a
        quarter of the way back to its frozen features.

        For images it trains the last 4 blocks, and the head's penalty and scale. Each step solves the head on one half
        of a batch, and follows the hypergradient of the loss on the other half, with 70% of the patches dropped.

        Args:
            support: As in `fit`.
            backbone: As in `fit`. A `Pretrained` is changed in place, and its `train` decides which weights are tuned.
            layout: As in `fit`.
            device: As in `fit`.
            precision: As in `fit`.
            seed: The seed of the folds and of the batches.
            recipe: The hyperparameters of tuning, for benchmarks. The default measured best for the kind of examples.
        """
        examples = support if isinstance(support, Examples) else read_examples(support, layout)
        recipe = recipe or RECIPES[examples.kind]
        examples, model = _load_support_and_backbone(
            examples, backbone, layout, device, precision, {"blocks": recipe.blocks}
        )
        if not any(weight.requires_grad for weight in model.parameters()):
            raise bl.BilevelError("The backbone has nothing to train. Give it another `train`, or use `fit`.")
        (items, frozen), count = _embed_support(examples, model), len(examples.items)
        # These warnings were shown when the images were first read.
        with warnings.catch_warnings(action="ignore", category=ImageWarning):
            estimate, head = Tuning(model, items, frozen, count, model.preprocess, recipe, seed).run()
        return cls(model, examples.labels, head or frozen_head(model.kind, frozen.targets).fit(frozen, count), estimate)

    @classmethod
    def load(cls, folder: str | Path, device: str | None = None, precision: str = "auto") -> "Labeller":
        """Loads a folder that `save` or the command `tune` has written. It needs no network access.

        The `precision` "auto" keeps the precision in which the labeller was fitted, if the hardware supports it.
        """
        backbone, labels, head, estimate = stored.read(Path(folder).expanduser())
        target_device = bl.usable_device(device)
        backbone.autocast = bl.autocast_type(precision, target_device, stored=backbone.autocast or torch.float32)
        return cls(backbone.to(target_device), labels, head, estimate)

    def save(self, folder: str | Path) -> None:
        """Writes the labeller to a folder, whose `backbone` holds the whole model in its library's format.

        An existing folder is replaced only if it is empty or `save` wrote it. A head with a kernel holds the features
        of up to 1,024 examples, so share the folder only where you would share those examples.
        """
        stored.write(Path(folder).expanduser(), self.backbone, self.labels, self.head, self.estimate)

    def predict(self, query: Query, *, layout: Layout = Layout()) -> list[Any]:  # noqa: B008 (frozen)
        """Returns a record for each text or image, in order: the input, its `label` and that label's `probability`.

        An empty text keeps its position, with no label and the probability 0. A message counts the texts that were
        truncated to the model's maximum length, and a warning counts those that become unknown tokens.

        Args:
            query: A list, a table with a column `text`, a .txt file with a text on each line, an image, or a folder.
                A string is the name of a file, so put a single text in a list.
            layout: As in `fit`.
        """
        return list(self.stream(Queries(query, self.backbone.kind, layout)))

    def stream(self, queries: Queries) -> Iterator[Any]:
        """Yields the label of each query, without holding all queries in memory."""
        tally = self.backbone.tally()

        def scores(items: list[Any]) -> Tensor:
            tally.add(items)
            return self.head(self.backbone.embed(items))

        yield from queries.labelled(scores, self.labels)
        log_messages(Listing(), tally.report("query"))


def _load_support_and_backbone(
    support: Support | Examples,
    backbone: str | Pretrained | None,
    layout: Layout,
    device: str | None,
    precision: str,
    options: dict[str, Any],
) -> tuple[Examples, Pretrained]:
    """Reads the support and then loads the backbone, so that errors in the files are reported without delay."""
    target_device, kind = bl.usable_device(device), backbone.kind if isinstance(backbone, Pretrained) else None
    autocast = bl.autocast_type(precision, target_device)
    examples = support if isinstance(support, Examples) else read_examples(support, layout, kind)
    if len(examples.labels) > _MAX_CLASSES or len(examples.items) > _MAX_EXAMPLES:
        raise bl.BilevelError(
            f"The support has {len(examples.items):,} examples in {len(examples.labels):,} classes, and the limits are "
            f"{_MAX_EXAMPLES:,} and {_MAX_CLASSES:,}. Check its column of labels, or give a part of it."
        )
    if not isinstance(backbone, Pretrained):
        backbone = Pretrained(backbone or default_model(examples.kind), **options)
    backbone.require(examples.kind)
    backbone.autocast = autocast
    return examples, backbone.to(target_device)


def default_model(kind: str) -> str:
    """Returns the name of the default model for this kind of input, and logs that choice."""
    rank_zero_info(f"The backbone is {DEFAULT_MODELS[kind]}, the default for {kind}. `--backbone` names another.")
    return DEFAULT_MODELS[kind]


def _embed_support(examples: Examples, model: Pretrained) -> tuple[list[Any], LabelledFeatures]:
    """Returns the items and their features: first the examples, and then the class names if those are meaningful."""
    items, listing = examples.items, examples.listing
    model.fit_image_range(items)
    with summarised(listing.warnings), bl.progress_bar(f"Reading {len(items):,} examples", len(items)) as progress:
        rows = LabelledFeatures(F.normalize(model.embed(items, progress.update).float()), examples.targets)
    messages = model.tally().add(items).report("example")
    texts = as_texts(examples.labels) if examples.kind == "texts" else None
    if texts and names_fit(names := F.normalize(model.embed(texts).float()), rows):
        classes = torch.arange(len(texts), device="cpu")
        items, rows = (
            items + texts,
            LabelledFeatures(torch.cat([rows.features, names]), torch.cat([rows.targets, classes])),
        )
        messages.append("The labels fit their texts, so each counts as one more example.")
    log_messages(listing, messages)
    return items, rows
