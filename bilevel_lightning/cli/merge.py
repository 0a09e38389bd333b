"""Merges a checkpoint that is sharded, or that has its frozen weights in another file, into one ordinary file."""

import argparse
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from ..storage.checkpoints import merge_checkpoint
from ..storage.ownership import OutputGuard


def main(arguments: Sequence[str]) -> None:
    """Runs the `merge` command."""
    parser = argparse.ArgumentParser("bilevel-lightning merge", description=__doc__)
    parser.add_argument("checkpoint", type=Path, help="the checkpoint to merge, such as RUN/best.ckpt")
    parser.add_argument("--output", type=Path, help="the file to write; the default is RUN/best-merged.ckpt")
    parser.add_argument("--weights_only", action="store_true", help="leaves out what only resuming needs")
    options = parser.parse_args(arguments)
    checkpoint = options.checkpoint.expanduser().absolute()
    output = options.output or checkpoint.with_name(f"{checkpoint.stem}-merged.ckpt")
    guard = OutputGuard(output.parent, "`merge`", "Give `--output` the name of the file to write.")
    if options.output is None:
        guard.check(output)
    with guard.recording() if options.output is None else nullcontext():
        merge_checkpoint(options.checkpoint, output, weights_only=options.weights_only)
    print(f"The checkpoint is {output}")
