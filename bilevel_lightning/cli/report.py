"""The `report` command, which draws run folders in one figure, and makes tables of their tests."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

from ..core.errors import BilevelError
from ..runs.folder import RunFolder, run_names
from ..runs.monitoring import summary
from ..runs.results.formats import SUFFIXES, class_grids, markdown, score_grids, write_table
from ..runs.results.tables import Table, table_of
from ..storage.ownership import OutputGuard

_DEFAULT = Path("report.png")
_REMEDY = "Give `--output` another name."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "bilevel-lightning report",
        description="Compares runs in one figure, and in tables that group their seeds and pair their episodes.",
    )
    parser.add_argument("runs", nargs="+", type=RunFolder, metavar="RUN", help="a run folder, or a folder of them")
    parser.add_argument(
        "--output",
        type=Path,
        help=f"the figure, as PNG, PDF or SVG, with the tables in NAME-tables beside it; the default is {_DEFAULT}. "
        "A name that ends in .md, .tex or .csv gets only the table of the scores",
    )
    parser.add_argument(
        "--baseline",
        type=RunFolder,
        metavar="RUN",
        help="a run of the method that all others must be paired with; the default is the first",
    )
    parser.add_argument("--metric", help="the test score in the tables; the default is accuracy, or else upper_loss")
    return parser


def main(arguments: Sequence[str]) -> None:
    """Runs the `report` command."""
    options = _parser().parse_args(arguments)
    runs, output = [run for given in options.runs for run in _runs_in(given)], (options.output or _DEFAULT).expanduser()
    inputs = [path for run in runs for path in (run.history, run.results, run.highlights, run.config)]
    inputs += [path for run in runs for path in run.tests.glob("*/*")]
    guard = OutputGuard(output.parent, "`report`", _REMEDY, inputs, named=options.output is not None)
    guard.check(output)
    table = table_of(runs, options.metric, options.baseline)
    if output.suffix.lower() in SUFFIXES:
        if not table.columns:
            raise BilevelError(
                "None of these folders has a finished run with a test. Give run folders that `fit` wrote."
            )
        with _writing(output):
            write_table(table, output)
        written = f"The table is {output}"
    else:
        written = _write_all(runs, table, output, guard)
    for name, folder in zip(run_names(runs), runs, strict=True):
        results = folder.read_results()
        print(name, *(summary(results) if results else "unfinished").splitlines(), sep="\n  ")
    for text in [*map(markdown, score_grids(table)), *table.unpaired] if table.columns else ():
        print(f"\n{text}")
    print(f"\n{written}")


def _runs_in(folder: RunFolder) -> list[RunFolder]:
    """Returns the run itself, or the runs below a folder that is none, such as the elements of a job array."""
    if folder.history.exists() or folder.results.exists() or not folder.path.is_dir():
        return [folder]
    below = (
        run for path in sorted(folder.path.iterdir()) if not path.is_symlink() for run in _runs_in(RunFolder(path))
    )
    return [run for run in below if run.history.exists()] or [folder]


def _write_all(runs: Sequence[RunFolder], table: Table, figure: Path, guard: OutputGuard) -> str:
    """Writes the figure and, in a folder beside it, the tables. Returns a sentence on where they are."""
    from ..runs.report import draw_report  # matplotlib is slow to import

    folder = figure.with_name(f"{figure.stem}-tables")
    has_tables = table.columns and (figure.is_file() or not figure.exists())  # Nothing is put beside a pipe.
    tables = [folder / f"{name}{suffix}" for name in ("scores", "classes") for suffix in SUFFIXES if has_tables]
    if not any(class_grids(table)):
        tables = [path for path in tables if path.stem == "scores" or path.exists()]
    tables_guard = OutputGuard(folder, "`report`", _REMEDY, guard.inputs)
    for path in tables:
        tables_guard.check(path)
    with guard.recording() if figure.name == _DEFAULT.name else nullcontext():
        draw_report(runs, figure)
    for path in tables:
        with _writing(path), tables_guard.recording():
            write_table(table, path, by_class=path.stem == "classes")
    return f"The figure is {figure}" + (f", and the tables are in {folder}" if tables else "")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise BilevelError(f"{path} cannot be written: {error.strerror}. {_REMEDY}") from None
