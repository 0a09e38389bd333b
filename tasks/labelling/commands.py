"""Runs the commands `predict` and `tune`, with the options that `options` has parsed."""

import itertools
import os
import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info

import bilevel_lightning as bl

from ..fewshot.folders import table_of
from ..io.listing import Listing, is_image
from ..io.records.labelled import text_files
from ..io.records.writing import writer_for
from ..pretrained.backbone import Pretrained, pretrained_in
from ..pretrained.batches import PRECISIONS
from ..selection.rating.command import holds_rater, rate_query
from . import folder as stored
from .classifier import Classifier
from .examples import Examples, Layout, existing, read_examples
from .labeller import Labeller, default_model
from .output import Output
from .predictions import Request
from .queries import Queries
from .rejection import require_second_examples
from .steps import RECIPES
from .unlabelled import UnlabelledRows, read_unlabelled


def main(options: Namespace) -> None:
    """Runs the command that `options.command` names."""
    bl.tune_allocator()
    layout = Layout(options.text_column, options.label_column, options.file_column, options.nested)
    for name in ("support", "query", "unlabelled"):
        if (path := vars(options).get(name)) is not None:
            existing(path, f"Check `--{name}`.")
    (_tune if options.command == "tune" else _predict)(options, layout)


def _backbone(options: Namespace, examples: Examples, **settings: Any) -> Pretrained:
    return Pretrained(
        options.backbone or default_model(examples.kind), size=options.size, prompt=options.prompt, **settings
    )


def _tune(options: Namespace, layout: Layout) -> None:
    inputs = _paths(options.support, options.backbone, options.unlabelled)
    stored.require_replaceable(output := options.output.expanduser(), inputs)
    examples = read_examples(options.support, layout)
    unlabelled = read_unlabelled(options.unlabelled, examples.kind, layout)
    backbone = _backbone(options, examples, blocks=RECIPES[examples.kind].blocks)
    labeller = Labeller.tune(
        examples, backbone, unlabelled=unlabelled, device=options.device, precision=options.precision, seed=options.seed
    )
    _log_precision(labeller.backbone.autocast)
    labeller.save(output)
    print(labeller.estimate)
    if unlabelled is not None:
        print("The head has also learnt from the unlabelled rows, which no estimate includes.")
    print(f"It is in {output}. Label with it by `predict --ckpt_path {shlex.quote(str(output))} --query FILE`.")


def _predict(options: Namespace, layout: Layout) -> None:
    if options.support is None and not _is_tuned(options.ckpt_path) and holds_rater(options.ckpt_path):
        if layout != Layout() or any(value is not None for value in (options.unlabelled, options.reject, options.top)):
            raise bl.BilevelError(
                f"{options.ckpt_path} is a rater of rows, which gives scores and no labels. Leave out `--unlabelled`, "
                "`--reject`, `--top`, `--nested` and the options for columns."
            )
        rate_query(options)
        return
    output, guard = _guarded_output(options)
    writer_for(output)  # This refuses a format that is not written.
    table, labels = _labels(options, layout, output, guard)
    first = next(labels)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        # Only a later command without `--output` needs the record.
        with guard.recording() if output.name == options.default_output.name else nullcontext():
            table.write(itertools.chain([first], labels))
    except OSError as error:
        raise bl.BilevelError(f"{output} cannot be written: {error.strerror}. Choose another `--output`.") from None
    count, suffix = table.queries.count, " (transductive)" * first.transductive
    print(f"The label, {first.label}, is" if count == 1 else f"{count} labels are", f"in {output}{suffix}")


def _is_tuned(path: str) -> bool:
    return (Path(path).expanduser() / stored.ABOUT).exists()


def _paths(*names: str | None) -> list[Path]:
    return [Path(name).expanduser() for name in names if name]


def _guarded_output(options: Namespace) -> tuple[Path, bl.OutputGuard]:
    """Returns the file that `predict` writes, once it has passed its guard."""
    output, inputs = (
        (options.output or options.default_output).expanduser(),
        _paths(options.ckpt_path, options.backbone),
    )
    remedy = "Give `--output` the name of a file that is no part of the model, the support, the query or other inputs."
    if is_image(Path(os.path.realpath(output)).name):  # A table may name images in any folder.
        raise bl.BilevelError(f"{output} is the name of an image. {remedy}")
    if output.exists():
        inputs += [
            file for path in _paths(options.support, options.query, options.unlabelled) for file in _data_files(path)
        ]
        inputs += filter(
            None, (table_of(Listing().unwrapped(path)) for path in _paths(options.support) if path.is_dir())
        )
        inputs += [file for path in _paths(options.ckpt_path) for file in path.resolve().parent.glob("frozen-*.ckpt")]
    guard = bl.OutputGuard(output.parent, "`predict`", remedy, inputs, named=options.output is not None)
    guard.check(output)
    return output, guard


def _data_files(path: Path) -> list[Path]:
    return [*Listing().images(path), *text_files(path, Listing())] if path.is_dir() else [path]


def _labels(options: Namespace, layout: Layout, output: Path, guard: bl.OutputGuard) -> tuple[Output, Iterator[Any]]:
    """Returns the table to write, and a stream of its labels."""
    request = Request(options.top, options.reject)

    def read_support(kind: str | None) -> Examples:
        examples = read_examples(options.support, layout, kind)
        if request.reject is not None:
            require_second_examples(examples.targets)
        return examples

    def open_files(kind: str, labels: list[str]) -> tuple[Output, UnlabelledRows | None]:
        table = Output(output, Queries(options.query, kind, layout), labels, request)
        return table, read_unlabelled(options.unlabelled, kind, layout)

    if options.ckpt_path is None:
        examples = read_support(None)
        table, unlabelled = open_files(examples.kind, examples.labels)
        labeller = Labeller.fit(
            examples, _backbone(options, examples, train="none"), device=options.device, precision=options.precision
        )
    elif _is_tuned(options.ckpt_path):
        labeller = Labeller.load(options.ckpt_path, options.device, options.precision)
        support = None if options.support is None else read_support(labeller.backbone.kind)
        table, unlabelled = open_files(labeller.backbone.kind, (support or labeller).labels)
        if support is not None:
            labeller = labeller.refit(support)
    else:
        classifier = Classifier.from_checkpoint(options.ckpt_path, options.device, options.precision)
        if (base := pretrained_in(classifier.module)) is not None:  # Only the checkpoint names this input.
            replace(guard, inputs=_paths(base.name)).check(output)
        if options.support is None:
            raise bl.BilevelError(
                f"{options.ckpt_path} is a meta-trained model, which knows no classes. Give `--support`."
            )
        examples = read_support(classifier.kind)
        table, unlabelled = open_files(classifier.kind, examples.labels)
        _log_precision(classifier.autocast)
        return table, classifier.stream(examples, table.queries, request, unlabelled)
    _log_precision(labeller.backbone.autocast)
    if unlabelled is not None:
        if request.reject is not None:
            labeller.rejection()  # This refuses examples that cannot set a threshold, before the long work.
        labeller = labeller.with_unlabelled(unlabelled)
    return table, labeller.stream(table.queries, request)


def _log_precision(autocast: torch.dtype | None) -> None:
    rank_zero_info(f"The precision is {PRECISIONS[autocast]}.")
