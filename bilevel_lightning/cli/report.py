"""The `report` command, which draws run folders in one figure and prints their results."""

import argparse
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from ..runs.folder import RunFolder
from ..runs.monitoring import summary
from ..storage.ownership import OutputGuard

_DEFAULT = Path("report.png")


def main(arguments: Sequence[str]) -> None:
    """Runs the `report` command."""
    parser = argparse.ArgumentParser("bilevel-lightning report", description="Compares runs in one figure.")
    parser.add_argument("runs", nargs="+", type=RunFolder, metavar="RUN", help="a run folder")
    parser.add_argument("--output", type=Path, help=f"a PNG, PDF or SVG file; the default is {_DEFAULT}")
    options = parser.parse_args(arguments)
    output, remedy = (options.output or _DEFAULT).expanduser(), "Give `--output` the name of the figure's file."
    inputs = [path for folder in options.runs for path in (folder.history, folder.results, folder.highlights)]
    guard = OutputGuard(output.parent, "`report`", remedy, inputs, named=options.output is not None)
    guard.check(output)
    from ..runs.report import draw_report, run_names  # matplotlib is slow to import

    with guard.recording() if output.name == _DEFAULT.name else nullcontext():
        draw_report(options.runs, output)
    for name, folder in zip(run_names(options.runs), options.runs, strict=True):
        results = folder.read_results()
        print(name, *(summary(results) if results else "unfinished").splitlines(), sep="\n  ")
    print(f"The figure is {output}")
