"""The `report` command, which draws run folders in one figure and prints their results."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..runs.folder import RunFolder
from ..runs.monitoring import summary


def main(arguments: Sequence[str]) -> None:
    """Runs the `report` command."""
    parser = argparse.ArgumentParser("bilevel-lightning report", description="Compares runs in one figure.")
    parser.add_argument("runs", nargs="+", type=RunFolder, metavar="RUN", help="a run folder")
    parser.add_argument("--output", type=Path, default=Path("report.png"), help="a PNG, PDF or SVG file")
    options = parser.parse_args(arguments)
    from ..runs.report import draw_report, run_names  # matplotlib is slow to import

    draw_report(options.runs, options.output.expanduser())
    for name, folder in zip(run_names(options.runs), options.runs, strict=True):
        results = folder.read_results()
        print(name, *(summary(results) if results else "unfinished").splitlines(), sep="\n  ")
    print(f"The figure is {options.output}")
