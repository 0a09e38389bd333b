"""`Labeller`, which labels queries with a pretrained model and a few examples of each class."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.transduction import ClassMeans
from ..io.images import ImageWarning, summarised
from ..io.listing import Listing
from ..pretrained.backbone import DEFAULT_MODELS, Pretrained
from ..pretrained.batches import PRECISIONS
from . import folder as stored
from .examples import Examples, Layout, Support, read_examples
from .folds import LabelledFeatures
from .head import frozen_head
from .names import as_texts, names_fit
from .predictions import Request, Scores, Top
from .queries import Queries, Query, log_messages
from .rejection import Rejection, reference_indices
from .steps import RECIPES, Recipe
from .tuning import Tuning
from .unlabelled import Refinement, UnlabelledRows, read_unlabelled

_MAX_CLASSES, _MAX_EXAMPLES = 5000, 200_000


class Labeller(stored.Contents):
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

    @classmethod
    @torch.inference_mode(False)
    def fit(
        cls,
        support: Support | Examples,
        backbone: str | Pretrained | None = None,
        *,
        unlabelled: Query | UnlabelledRows | None = None,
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
            unlabelled: More texts or images to learn from, as in `with_unlabelled`.
            layout: How to read tables and folders, for example columns with unusual names.
            device: Where the model runs. The default is a GPU if there is one.
            precision: The precision of the model: "32-true", "bf16-mixed", or on a GPU "16-mixed". "auto" is bfloat16
                on hardware with instructions for it. The head is always fitted in float32.
        """
        examples = _read_support(support, layout, backbone.kind if isinstance(backbone, Pretrained) else None)
        pool = read_unlabelled(unlabelled, examples.kind, layout)
        model = _load_backbone(backbone, examples.kind, device, precision, {"train": "none"})
        return cls._on_frozen(model, examples, _embed_support(examples, model)[1]).with_unlabelled(pool)

    @classmethod
    def _on_frozen(cls, model: Pretrained, examples: Examples, rows: LabelledFeatures) -> "Labeller":
        head = frozen_head(model.kind, rows.targets).fit(rows, len(examples.items))
        return cls(model, examples.labels, head, None, _means(rows), rows.select(reference_indices(examples.targets)))

    @classmethod
    @torch.inference_mode(False)
    def tune(
        cls,
        support: Support | Examples,
        backbone: str | Pretrained | None = None,
        *,
        unlabelled: Query | UnlabelledRows | None = None,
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
            unlabelled: As in `fit`. The head learns from them after tuning, so `estimate` leaves their gain out.
            layout: As in `fit`.
            device: As in `fit`.
            precision: As in `fit`.
            seed: The seed of the folds and of the batches.
            recipe: The hyperparameters of tuning, for benchmarks. The default measured best for the kind of examples.
        """
        examples = _read_support(support, layout)
        recipe, pool = recipe or RECIPES[examples.kind], read_unlabelled(unlabelled, examples.kind, layout)
        model = _load_backbone(backbone, examples.kind, device, precision, {"blocks": recipe.blocks})
        if not any(weight.requires_grad for weight in model.parameters()):
            raise bl.BilevelError("The backbone has nothing to train. Give it another `train`, or use `fit`.")
        items, rows = _embed_support(examples, model)
        frozen = copy.deepcopy(model, {id(weight): weight for weight in model.parameters() if not weight.requires_grad})
        # These warnings were shown when the images were first read.
        with warnings.catch_warnings(action="ignore", category=ImageWarning):
            estimate, tuned = Tuning(model, items, rows, len(examples.items), model.preprocess, recipe, seed).run()
        if tuned is None:
            labeller = replace(cls._on_frozen(model, examples, rows), estimate=estimate)
        else:
            (head, tuned_rows), references = tuned, rows.select(reference_indices(examples.targets))
            labeller = cls(model, examples.labels, head, estimate, _means(tuned_rows), references, frozen)
        return labeller.with_unlabelled(pool)

    def refit(self, support: Support | Examples, *, layout: Layout = Layout()) -> "Labeller":  # noqa: B008 (frozen)
        """Returns a labeller of the same model with a new head, for other examples or classes than it was tuned on."""
        examples, model = _read_support(support, layout, self.backbone.kind), self.backbone
        device = str(next(model.parameters()).device)
        labeller = self.fit(examples, model, device=device, precision=PRECISIONS[model.autocast])
        if (frozen := self.frozen_model()) is None:
            is_tuned = self.estimate is not None and self.estimate.tuned  # by a release that kept no frozen model
            return replace(labeller, references=None) if is_tuned else labeller
        chosen = reference_indices(examples.targets)
        with warnings.catch_warnings(action="ignore", category=ImageWarning):
            features = F.normalize(frozen.embed([examples.items[index] for index in chosen.tolist()]).float())
        return replace(labeller, references=LabelledFeatures(features, examples.targets[chosen]), frozen=frozen)

    def with_unlabelled(
        self,
        unlabelled: Query | UnlabelledRows | None,
        *,
        layout: Layout = Layout(),  # noqa: B008 (frozen)
    ) -> "Labeller":
        """Returns a labeller that has also learnt from unlabelled rows, in place of any earlier ones.

        The rows move the classes' means, and pass their scores to their neighbours. The classes may be uneven among
        them, or absent. Their estimated shares serve as a prior only for queries that are among the rows, so give the
        queries themselves if you have them. The predictions are then marked as `transductive`.

        Args:
            unlabelled: The rows, in any form that `predict` takes. Their labels and their order are never used.
            layout: As in `fit`.
        """
        if (rows := read_unlabelled(unlabelled, self.backbone.kind, layout)) is None:
            return replace(self, refinement=None)
        if self.means is None:
            raise bl.BilevelError(
                "An earlier release stored this model without what `--unlabelled` needs of its examples. Give them as "
                "`--support`, or run `tune` again."
            )
        return replace(self, refinement=Refinement.learn(rows, self._outputs, self.means))

    @classmethod
    def load(cls, folder: str | Path, device: str | None = None, precision: str = "auto") -> "Labeller":
        """Loads a folder that `save` or the command `tune` has written. It needs no network access.

        The `precision` "auto" keeps the precision in which the labeller was fitted, if the hardware supports it.
        """
        labeller, target_device = cls(**vars(stored.read(Path(folder).expanduser()))), bl.usable_device(device)
        backbone = labeller.backbone.to(target_device)
        backbone.autocast = bl.autocast_type(precision, target_device, stored=backbone.autocast or torch.float32)
        return labeller

    def save(self, folder: str | Path) -> None:
        """Writes the labeller to a folder, whose `backbone` holds the whole model in its library's format.

        An existing folder is replaced only if it is empty or `save` wrote it. It holds features of the examples and of
        the unlabelled rows, so share it only where you would share those. After tuning, its `frozen` holds the model as
        it was before, which only `reject` needs.
        """
        stored.write(Path(folder).expanduser(), self)

    def predict(
        self,
        query: Query,
        *,
        top: Top = None,
        reject: float | None = None,
        layout: Layout = Layout(),  # noqa: B008 (frozen)
    ) -> list[Any]:
        """Returns a record for each text or image, in order: the input, its `label` and that label's `probability`.

        A record unpacks into these three. Its further attribute `transductive` says whether it depends on other
        queries. The probabilities are those of the classes, given that the query is of one of them.

        An empty text keeps its position, with no label and the probability 0. A message counts the texts that were
        truncated to the model's maximum length, and a warning counts those that become unknown tokens.

        Args:
            query: A list, a table with a column `text`, a .txt file with a text on each line, an image, or a folder.
                A string is the name of a file, so put a single text in a list.
            top: A number of classes, or "all". Each record's `probabilities` then maps the labels of so many classes
                to their probabilities, from the most probable on.
            reject: The share of the queries of the examples' own classes that may wrongly get the label "none of
                these", such as 0.05. Raise it to catch more queries of other classes. Each record gets a `p_value`, and
                is rejected if that is below this rate. Its `probability` is then NaN. It needs two examples of each
                class.
            layout: As in `fit`.
        """
        request = Request(top, reject)
        return list(self.stream(Queries(query, self.backbone.kind, layout), request))

    def stream(self, queries: Queries, request: Request = Request()) -> Iterator[Any]:  # noqa: B008 (frozen)
        """Yields the label of each query, without holding all queries in memory."""
        tally, refinement, rejection, frozen = self.backbone.tally(), self.refinement, None, None
        if request.reject is not None:
            rejection, frozen = self.rejection(), self.frozen_model()

        def scores(items: list[Any]) -> Scores:
            tally.add(items)
            features, logits = refinement(items, self._outputs) if refinement else self._outputs(items)
            return Scores(logits, rejection(frozen.embed(items) if frozen else features) if rejection else None)

        transductive = refinement is not None and refinement.has_seen(queries)
        yield from queries.labelled(scores, self.labels, request, transductive=transductive)
        log_messages(Listing(), tally.report("query"))

    def rejection(self) -> Rejection:
        """Returns the function from the frozen model's features to their p-values."""
        if self.references is None:
            raise bl.BilevelError(
                "An earlier release stored this model without what `--reject` needs: its examples' features from "
                "before tuning. Run `tune` again."
            )
        return Rejection(self.references)

    def _outputs(self, items: list[Any]) -> tuple[Tensor, Tensor]:
        features = self.backbone.embed(items).float()
        return features, self.head(features)


def _means(rows: LabelledFeatures) -> ClassMeans:
    return ClassMeans.of(*rows, int(rows.targets.max()) + 1)


def _read_support(support: Support | Examples, layout: Layout, kind: str | None = None) -> Examples:
    examples = support if isinstance(support, Examples) else read_examples(support, layout, kind)
    if len(examples.labels) > _MAX_CLASSES or len(examples.items) > _MAX_EXAMPLES:
        raise bl.BilevelError(
            f"The support has {len(examples.items):,} examples in {len(examples.labels):,} classes, and the limits are "
            f"{_MAX_EXAMPLES:,} and {_MAX_CLASSES:,}. Check its column of labels, or give a part of it."
        )
    return examples


def _load_backbone(
    backbone: str | Pretrained | None, kind: str, device: str | None, precision: str, options: dict[str, Any]
) -> Pretrained:
    """Loads the backbone. Call it after reading the files, so that their errors are reported without delay."""
    target_device = bl.usable_device(device)
    autocast = bl.autocast_type(precision, target_device)
    if not isinstance(backbone, Pretrained):
        backbone = Pretrained(backbone or default_model(kind), **options)
    backbone.require(kind)
    backbone.autocast = autocast
    return backbone.to(target_device)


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
