"""The options of `predict` and `tune`. They need no slow import, so help and refusals come at once."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from .usage import COMMANDS


def parsed(command: str, arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"bilevel-lightning {command}", description=f"{COMMANDS[command].capitalize()}.")
    add = parser.add_argument
    add(
        "--support",
        required=command == "tune",
        help="the examples: a folder with a folder of images or text files for each class, or a CSV or JSONL file "
        "with `text` and `label`",
    )
    add("--backbone", help="a pretrained model's hub name or folder; the default suits the kind of the examples")
    if command == "tune":
        add("--output", type=Path, required=True, help="the folder to write")
        add("--seed", type=int, default=0, help="of the held-out examples and the batches")
    else:
        add("--ckpt_path", help="in place of a backbone: a folder of `tune`, or a checkpoint of a few-shot run")
        add("--query", required=True, help="an image or a folder, a table with `text`, or a .txt file of lines")
        add("--output", type=Path, default=Path("labels.csv"), help="the CSV file to write")
    for name, content in (("text", "texts"), ("label", "labels"), ("file", "images' file names")):
        add(f"--{name}_column", f"--{name}-column", help=f"a table's column of {content}, if it has an unusual name")
    add("--nested", choices=("merge", "classes"), help="what subfolders of a class folder are")
    add("--size", type=int, help="the side of the images that the backbone sees, in place of its own")
    add("--prompt", help="stands before each text, for a backbone that wants one")
    add("--device", help="the default is a GPU if there is one")
    add(
        "--precision",
        default="auto",
        choices=("auto", "32-true", "bf16-mixed", "16-mixed"),
        help="of the backbone; auto is bfloat16 on hardware with instructions for it, or that of a stored model",
    )
    options = parser.parse_args(arguments, argparse.Namespace(command=command))
    if getattr(options, "seed", 0) < 0:
        parser.error("give `--seed` a number from 0 up")
    if getattr(options, "ckpt_path", None) is None:
        if options.support is None:
            parser.error("give the examples as `--support`, or a folder of `tune` as `--ckpt_path`")
    elif any(value is not None for value in (options.backbone, options.size, options.prompt)):
        parser.error("`--ckpt_path` has its own backbone, so leave `--backbone`, `--size` and `--prompt` out")
    return options
