"""Labels for a folder of images, from a trained module and a few examples of each class."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.depths import summarised
from ..fewshot.images import ImageFormat, unit_range
from ..fewshot.listing import Listing, Nested, require_folder

_QUERY_VALUES, _QUERIES = 2**24, 256  # held at once


class Label(NamedTuple):
    path: Path
    label: str
    probability: float


@dataclass
class Classifier:
    """An `EpisodicModule` with the image format that it was trained on."""

    module: bl.EpisodicModule
    image: ImageFormat

    @classmethod
    def from_checkpoint(cls, path: str | Path, device: str | None = None) -> "Classifier":
        """The default device is a GPU if there is one."""
        checkpoint = bl.read_checkpoint(path)
        states = [entry for entry in checkpoint.values() if isinstance(entry, dict) and "image_format" in entry]
        if not states:
            raise bl.BilevelError(f"{path} is no few-shot image classifier. Give a checkpoint of such a run.")
        return cls(bl.load_model(checkpoint, device), ImageFormat.stored(states[0]["image_format"]))

    def predict(self, support: str | Path, query: str | Path, nested: Nested = None) -> list[Label]:
        """Adapts to the class folders in `support`, and labels the image `query`, or every image below it.

        Each class weighs the same, however many examples it has. `nested` is as in `ImageFolder`.
        """
        listing, query = Listing(), Path(query).expanduser()
        classes = listing.classes(listing.unwrapped(require_folder(support, "--support")), nested, "--nested")
        if len(classes) < 2:
            raise bl.BilevelError(f"{support} has one class. Give it a folder for each of two or more.")
        queries = [query] if query.is_file() else listing.images(require_folder(query, "--query"))
        if not queries:
            raise bl.BilevelError(f"{query} has no image. Give a folder of PNG, JPEG or similar files.")
        with summarised(listing.warnings):
            labels = self._label(classes, queries)
        for line in listing.left_out():
            rank_zero_info(line)
        for line in listing.warnings:
            rank_zero_warn(line)
        return labels

    def _label(self, classes: dict[str, list[Path]], queries: list[Path]) -> list[Label]:
        examples = self._read([file for files in classes.values() for file in files])
        targets = torch.tensor([index for index, files in enumerate(classes.values()) for _ in files], device="cpu")
        # A transductive module normalises over all its queries, so they cannot be split.
        size = len(queries) if self.module.transductive else min(max(_QUERY_VALUES // examples[0].numel(), 1), _QUERIES)
        names, module = list(classes), self.module
        adapted = partial(module, examples, targets) if module.why_not_adapt() else module.adapt(examples, targets)
        like = next(module.parameters())
        labels: list[Label] = []
        for start in range(0, len(queries), size):
            files = queries[start : start + size]
            probabilities, choices = adapted(self._read(files).to(like)).softmax(1).max(1)
            labels += map(Label, files, [names[choice] for choice in choices.tolist()], probabilities.tolist())
        return labels

    def _read(self, files: Sequence[Path]) -> Tensor:
        return self.image.standardise(unit_range(np.stack([self.image.read(file) for file in files])))


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("bilevel-lightning predict", description=__doc__)
    parser.add_argument("--ckpt_path", required=True, help="a checkpoint of a few-shot run")
    parser.add_argument("--support", required=True, help="a folder with one folder of examples for each class")
    parser.add_argument("--query", required=True, help="an image to label, or a folder of them")
    parser.add_argument("--nested", choices=("merge", "classes"), help="what subfolders of a class folder are")
    parser.add_argument("--output", type=Path, default=Path("labels.csv"), help="the CSV file to write")
    parser.add_argument("--device", help="the default is a GPU if there is one")
    options = parser.parse_args(arguments)
    output = options.output.expanduser()
    if output.is_dir() or output.resolve() == Path(options.ckpt_path).resolve():
        raise bl.BilevelError(f"{output} is a folder or the checkpoint. Give `--output` a CSV file's name.")
    classifier = Classifier.from_checkpoint(options.ckpt_path, options.device)
    labels = classifier.predict(options.support, options.query, options.nested)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        bl.write_csv(output, [Label._fields, *((str(path), name, round(p, 6)) for path, name, p in labels)])
    except OSError as error:
        raise bl.BilevelError(f"{output} cannot be written: {error.strerror}. Choose another `--output`.") from None
    count = f"The label, {labels[0].label}, is" if len(labels) == 1 else f"{len(labels)} labels are"
    print(f"{count} in {output}{(' (transductive)' if classifier.module.transductive else '')}")
