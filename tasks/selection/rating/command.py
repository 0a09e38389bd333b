"""What `predict` does with the checkpoint of a rater: it rates the rows of the query."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_info

import bilevel_lightning as bl

from ...io.records.writing import writer_for
from .module import Rater, checkpoint_in
from .outputs import write_scores
from .pool import Pool
from .stored import KEY

_DEFAULT_OUTPUT = Path("scores.csv")


def holds_rater(path: str) -> bool:
    """Returns whether this is a rater's checkpoint, or its run folder."""
    return KEY in bl.read_checkpoint(checkpoint_in(path))["state_dict"]


def rate_query(options: Namespace) -> None:
    """Writes the table that a run writes as `scores.csv`, for the rows of `--query`."""
    output, query = (options.output or _DEFAULT_OUTPUT).expanduser(), Path(options.query).expanduser()
    writer_for(output)  # This refuses a format that is not written.
    rater, pool = Rater.load(options.ckpt_path, options.device), Pool(query, "--query")
    checkpoint = checkpoint_in(options.ckpt_path)
    inputs = [query, checkpoint, *checkpoint.parent.glob("frozen-*.ckpt"), Path(rater.description.model)]
    remedy = "Give `--output` the name of a file that is no part of the rater or the query."
    guard = bl.OutputGuard(output.parent, "`predict`", remedy, inputs, named=options.output is not None)
    guard.check(output)
    for line in pool.notes:
        rank_zero_info(line)
    rated = rater.rate(pool, options.precision)
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with guard.recording() if output.name == _DEFAULT_OUTPUT.name else nullcontext():
            write_scores(output, pool, rated)
    except OSError as error:
        raise bl.BilevelError(f"{output} cannot be written: {error.strerror}. Choose another `--output`.") from None
    print(f"The scores of {len(pool):,} rows are in {output}")
