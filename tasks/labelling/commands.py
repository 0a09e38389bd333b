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
from . import folder as stored
from .classifier import Classifier
from .examples import Examples, Layout, existing, read_examples
from .labeller import Labeller, default_model
from .output import Output
from .queries import Queries
from .steps import RECIPES


def main(options: Namespace) -> None:
    """Runs the command that `options.command` names."""
    bl.tune_allocator()
    layout = Layout(options.text_column, options.label_column, options.file_column, options.nested)
    for name in ("support", "query"):
        if (path := vars(options).get(name)) is not None:
            existing(path, f"Check `--{name}`.")
    (_tune if options.command == "tune" else _predict)(options, layout)


def _backbone(options: Namespace, examples: Examples, **settings: Any) -> Pretrained:
    return Pretrained(
        options.backbone or default_model(examples.kind), size=options.size, prompt=options.prompt, **settings
    )


def _tune(options: Namespace, layout: Layout) -> None:
    stored.require_replaceable(output := options.output.expanduser(), _paths(options.support, options.backbone))
    examples = read_examples(options.support, layout)
    backbone = _backbone(options, examples, blocks=RECIPES[examples.kind].blocks)
    labeller = Labeller.tune(examples, backbone, device=options.device, precision=options.precision, seed=options.seed)
    _log_precision(labeller.backbone.autocast)
    labeller.save(output)
    print(labeller.estimate)
    print(f"It is in {output}. Label with it by `predict --ckpt_path {shlex.quote(str(output))} --query FILE`.")


def _predict(options: Namespace, layout: Layout) -> None:
    output, guard = _guarded_output(options)
    writer_for(output)  # This refuses a format that is not written.
    table, labels, suffix = _labels(options, layout, output, guard)
    first = next(labels)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        # Only a later command without `--output` needs the record.
        with guard.recording() if output.name == options.default_output.name else nullcontext():
            table.write(itertools.chain([first], labels))
    except OSError as error:
        raise bl.BilevelError(f"{output} cannot be written: {error.strerror}. Choose another `--output`.") from None
    count = table.queries.count
    print(f"The label, {first.label}, is" if count == 1 else f"{count} labels are", f"in {output}{suffix}")


def _paths(*names: str | None) -> list[Path]:
    return [Path(name).expanduser() for name in names if name]


def _guarded_output(options: Namespace) -> tuple[Path, bl.OutputGuard]:
    """Returns the file that `predict` writes, once it has passed its guard."""
    output, inputs = (
        (options.output or options.default_output).expanduser(),
        _paths(options.ckpt_path, options.backbone),
    )
    remedy = "Give `--output` the name of a file that is no part of the model, the support or the query."
    if is_image(Path(os.path.realpath(output)).name):  # A table may name images in any folder.
        raise bl.BilevelError(f"{output} is the name of an image. {remedy}")
    if output.exists():
        inputs += [file for path in _paths(options.support, options.query) for file in _data_files(path)]
        inputs += filter(
            None, (table_of(Listing().unwrapped(path)) for path in _paths(options.support) if path.is_dir())
        )
        inputs += [file for path in _paths(options.ckpt_path) for file in path.resolve().parent.glob("frozen-*.ckpt")]
    guard = bl.OutputGuard(output.parent, "`predict`", remedy, inputs, named=options.output is not None)
    guard.check(output)
    return output, guard


def _data_files(path: Path) -> list[Path]:
    return [*Listing().images(path), *text_files(path, Listing())] if path.is_dir() else [path]


def _labels(
    options: Namespace, layout: Layout, output: Path, guard: bl.OutputGuard
) -> tuple[Output, Iterator[Any], str]:
    """Returns the table to write, a stream of its labels, and a suffix for the command's last line of output."""
    if options.ckpt_path is None:
        examples = read_examples(options.support, layout)
        table = Output(output, Queries(options.query, examples.kind, layout), examples.labels)
        labeller = Labeller.fit(
            examples, _backbone(options, examples, train="none"), device=options.device, precision=options.precision
        )
    elif (Path(options.ckpt_path).expanduser() / stored.ABOUT).exists():
        labeller = Labeller.load(options.ckpt_path, options.device, options.precision)
        backbone, precision = labeller.backbone, PRECISIONS[labeller.backbone.autocast]
        support = None if options.support is None else read_examples(options.support, layout, backbone.kind)
        table = Output(output, Queries(options.query, backbone.kind, layout), (support or labeller).labels)
        if support is not None:
            labeller = Labeller.fit(support, backbone, device=options.device, precision=precision)
    else:
        classifier = Classifier.from_checkpoint(options.ckpt_path, options.device, options.precision)
        if (base := pretrained_in(classifier.module)) is not None:  # Only the checkpoint names this input.
            replace(guard, inputs=_paths(base.name)).check(output)
        if options.support is None:
            raise bl.BilevelError(
                f"{options.ckpt_path} is a meta-trained model, which knows no classes. Give `--support`."
            )
        examples = read_examples(options.support, layout, classifier.kind)
        table = Output(output, Queries(options.query, classifier.kind, layout), examples.labels)
        _log_precision(classifier.autocast)
        return table, classifier.stream(examples, table.queries), " (transductive)" * classifier.module.transductive
    _log_precision(labeller.backbone.autocast)
    return table, labeller.stream(table.queries), ""


def _log_precision(autocast: torch.dtype | None) -> None:
    rank_zero_info(f"The precision is {PRECISIONS[autocast]}.")
