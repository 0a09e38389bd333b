"""The commands `predict` and `tune` as the entry points in `pyproject.toml` register them, with their options.

This module imports no torch, so that help and the refusal of a bad option come at once.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple


class LabellingCommand(NamedTuple):
    """A command that learns from a few labelled examples. It follows the library's `Command` protocol."""

    summary: str

    def parse(self, name: str, arguments: Sequence[str]) -> argparse.Namespace:
        """Returns the options, or exits with the help or an error."""
        parser = argparse.ArgumentParser(f"bilevel-lightning {name}", description=f"{self.summary.capitalize()}.")
        _add_options(parser, tunes=name == "tune")
        options = parser.parse_args(arguments, argparse.Namespace(command=name, seed=0, ckpt_path=None))
        if options.seed < 0:
            parser.error("give `--seed` a number from 0 up")
        if name == "predict" and options.reject is not None and not 0 < options.reject < 1:
            parser.error("give `--reject` a rate above 0 and below 1, such as 0.05")
        if options.ckpt_path is None:
            if options.support is None:
                parser.error("give the examples as `--support`, or a folder of `tune` as `--ckpt_path`")
        elif any(value is not None for value in (options.backbone, options.size, options.prompt)):
            parser.error("`--ckpt_path` has its own backbone, so leave `--backbone`, `--size` and `--prompt` out")
        return options

    def load(self) -> Callable[[argparse.Namespace], None]:
        """Imports and returns the function that runs the command."""
        from .commands import main

        return main


PREDICT = LabellingCommand("label images or texts from a few examples")
TUNE = LabellingCommand("fit a pretrained model to a few examples, for `predict`")


def _top(value: str) -> int | str:
    if value != "all" and not (value.isdecimal() and int(value)):
        raise argparse.ArgumentTypeError("give a whole number from 1 up, or `all`")
    return value if value == "all" else int(value)


def _add_options(parser: argparse.ArgumentParser, *, tunes: bool) -> None:
    add = parser.add_argument
    add(
        "--support",
        required=tunes,
        help="the examples: a folder with a folder of images or text files for each class, or a table with `text` "
        "and `label`, as CSV, TSV, JSON, JSON Lines, Parquet or .xlsx",
    )
    add("--backbone", help="a pretrained model's hub name or folder; the default suits the kind of the examples")
    add(
        "--unlabelled",
        "--unlabeled",
        help="more images or texts to learn from, in any form that `predict` takes as `--query`, which they may be",
    )
    if tunes:
        add("--output", type=Path, required=True, help="the folder to write")
        add("--seed", type=int, default=0, help="seeds the choice of held-out examples and the batches")
    else:
        add(
            "--ckpt_path",
            help="in place of a backbone: a folder of `tune`, or a checkpoint of a few-shot run or of a rater of rows",
        )
        add("--query", required=True, help="an image or a folder, a table with `text`, or a .txt file of lines")
        add("--top", type=_top, metavar="K", help="gives the K most probable labels of each query, or `all`")
        add(
            "--reject",
            type=float,
            nargs="?",
            const=0.05,
            metavar="RATE",
            help='answers "none of these" for queries of other classes, and wrongly for this share of those of the '
            "examples' classes; the default RATE is %(const)s",
        )
        parser.set_defaults(default_output=(default := Path("labels.csv")))
        add("--output", type=Path, help=f"the table to write, in its suffix's format; the default is {default}")
    for name, content in (("text", "texts"), ("label", "labels"), ("file", "images' file names")):
        add(f"--{name}_column", f"--{name}-column", help=f"a table's column of {content}, if it has an unusual name")
    add(
        "--nested",
        choices=("merge", "classes"),
        help="whether the subfolders of a class folder are merged into that class, or are classes themselves",
    )
    add("--size", type=int, help="the side of the backbone's input images in pixels; the default is the backbone's own")
    add("--prompt", help="a prefix for each text, if the backbone expects one")
    add("--device", help="the device to compute on; the default is a GPU if there is one")
    add(
        "--precision",
        default="auto",
        choices=("auto", "32-true", "bf16-mixed", "16-mixed"),
        help="the backbone's precision; auto is that of a stored model, or bfloat16 on hardware that supports it",
    )
