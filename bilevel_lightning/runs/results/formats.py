"""A table of results in Markdown, LaTeX and CSV. Names stay text in each, and transductive scores are marked."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...storage.files import atomic_write
from ...storage.text import write_csv
from .intervals import Estimate
from .tables import Cell, Column, Table

SUFFIXES = (".md", ".tex", ".csv")

_LATEX = {character: rf"\{character}" for character in "&%$#_{}"}
_LATEX |= {character: f"{{{character}}}" for character in "[]*"}  # After a row's end they would be its options.
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\textasciigrave{}"}
_LATEX |= {"±": r"$\pm$", "†": r"$^\dagger$", "‡": r"$^\ddagger$", "−": "$-$"}
_NOTES = {
    "†": "† Transductive: a query's prediction used the other queries.",
    "‡": "‡ One seed: the interval is over episodes.",
}


class Grid(NamedTuple):
    """A table of plain texts, whose first row is the header. Its first `labels` columns are aligned to the left."""

    caption: str
    rows: list[list[str]]
    labels: int = 1


def _number(value: float, metric: str, sign: str = "") -> str:
    return (f"{100 * value:{sign}.2f}" if metric == "accuracy" else f"{value:{sign}.4g}").replace("-", "−", value < 0)


def _interval(half_width: float | None, metric: str) -> str:
    return "" if half_width is None else f"± {_number(half_width, metric)}"


def _estimate(estimate: Estimate | None, metric: str, *, transductive: bool, marks: str = "") -> str:
    if estimate is None:
        return ""
    parts = _number(estimate.mean, metric), _interval(estimate.half_width, metric), "†" * transductive + marks
    return " ".join(filter(None, parts))


def _score(cell: Cell, usual_seeds: int) -> str:
    estimate, seeds, marks = cell.over_seeds, len(cell.results), ""
    if seeds == 1 and cell.over_episodes is not None:
        estimate, marks = Estimate(estimate.mean, cell.over_episodes), "‡"
    text = _estimate(estimate, cell.metric, transductive=cell.transductive, marks=marks)
    return text if seeds == usual_seeds else f"{text} (n = {seeds})"


def _unit(metric: str) -> str:
    return "accuracy (%)" if metric == "accuracy" else metric.replace("_", " ")


def score_grids(table: Table) -> list[Grid]:
    """Returns the table of the scores, and that of the paired differences if there are any."""
    metrics = list(dict.fromkeys(column.metric for column in table.columns))
    titles = [column.title + (f": {_unit(column.metric)}" if len(metrics) > 1 else "") for column in table.columns]
    scores = [["Method", "Seeds", *titles]]
    for method in table.methods:
        cells = [column.cells.get(method) for column in table.columns]
        seeds = max(len(cell.results) for cell in cells if cell)
        scores.append([method, str(seeds), *(_score(cell, seeds) if cell else "" for cell in cells)])
    units = " and ".join(map(_unit, metrics))
    grids = [Grid(f"Test {units}: the mean over seeds, with its 95% interval.", scores)]
    differences = [["Method", "Minus", "Test", "Difference", "Over episodes", "Over seeds"]]
    for column, title in zip(table.columns, titles, strict=True):
        for method, (baseline, over_episodes, over_seeds, _) in column.differences.items():
            if over_episodes and over_seeds:
                mark = " †" * (column.cells[method].transductive or column.cells[baseline].transductive)
                intervals = (_interval(own.half_width, column.metric) for own in (over_episodes, over_seeds))
                differences.append(
                    [method, baseline, title, _number(over_episodes.mean, column.metric, "+") + mark, *intervals]
                )
    caption = f"Paired differences in {units} on the same episodes, with 95% intervals."
    return grids + ([Grid(caption, differences, 3)] if len(differences) > 1 else [])


def _class_names(column: Column) -> list[str]:
    return sorted({name for cell in column.cells.values() for result in cell.results for name in result.by_class})


def class_grids(table: Table) -> Iterator[Grid]:
    """Yields a table of the accuracy by class for each protocol that has one."""
    for column in table.columns:
        cells = column.cells.values()
        rows = [
            [
                name,
                *(_estimate(cell.class_accuracy(name), "accuracy", transductive=cell.transductive) for cell in cells),
            ]
            for name in _class_names(column)
        ]
        if rows:
            caption = f"Accuracy (%) by class on {column.title}: the mean over seeds, with its 95% interval."
            yield Grid(caption, [["Class", *column.cells], *rows])


def _caption(grid: Grid) -> str:
    numbers = "".join(cell for row in grid.rows[1:] for cell in row[grid.labels :])
    return " ".join([grid.caption, *(note for mark, note in _NOTES.items() if mark in numbers)])


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _in_markdown(text: str) -> str:
    """Escapes what Markdown would interpret. An underscore within a word is not."""
    return re.sub(r"[\\`*\[\]|<>&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def _in_latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text))
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # TeX would join these pairs into dashes and quotes.


def markdown(grid: Grid) -> str:
    rows = [[*map(_in_markdown, row)] for row in grid.rows]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * (width - 1) + ("-" if index < grid.labels else ":") for index, width in enumerate(widths)]
    lines = (" | ".join(map(str.ljust, row, widths)) for row in (rows[0], rule, *rows[1:]))
    return "\n".join([_in_markdown(_caption(grid)), "", *(f"| {line} |" for line in lines)])


def _latex(grid: Grid, *, long: bool) -> str:
    """Returns a `table` for the package booktabs, or a `longtable`, which may span pages."""
    header, *rows = (" & ".join(map(_in_latex, row)) + r" \\" for row in grid.rows)
    alignment = "{" + "l" * grid.labels + "r" * (len(grid.rows[0]) - grid.labels) + "}"
    caption, head = rf"\caption{{{_in_latex(_caption(grid))}}}", [r"\toprule", header, r"\midrule"]
    if long:
        start = [r"\begin{longtable}" + alignment, caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"]
        return "\n".join([*start, *rows, r"\bottomrule", r"\end{longtable}"])
    start = [r"\begin{table}", r"\centering", caption, r"\begin{tabular}" + alignment, *head]
    return "\n".join([*start, *rows, r"\bottomrule", r"\end{tabular}", r"\end{table}"])


def _score_rows(table: Table) -> Iterator[Sequence[object]]:
    yield (
        *("method", "test", "metric", "seeds", "mean", "ci95_seeds", "ci95_episodes", "transductive", "baseline"),
        *("baseline_transductive", "difference", "difference_ci95_episodes", "difference_ci95_seeds", "not_paired"),
    )
    for column in table.columns:
        for method, cell in column.cells.items():
            paired: list[object] = [None] * 6
            if method in column.differences:
                baseline, over_episodes, over_seeds, obstacle = column.differences[method]
                numbers = [*over_episodes, over_seeds.half_width] if over_episodes and over_seeds else [None] * 3
                paired = [baseline, column.cells[baseline].transductive, *numbers, obstacle]
            own = len(cell.results), *cell.over_seeds, cell.over_episodes, cell.transductive
            yield method, column.title, column.metric, *own, *paired


def _class_rows(table: Table) -> Iterator[Sequence[object]]:
    yield "class", "method", "test", "accuracy", "ci95_seeds", "transductive"
    for column in table.columns:
        for name in _class_names(column):
            for method, cell in column.cells.items():
                if estimate := cell.class_accuracy(name):
                    yield name, method, column.title, *estimate, cell.transductive


def write_table(table: Table, path: Path, *, by_class: bool = False) -> None:
    """Writes the scores with their differences, or the accuracy by class, in the format of the path's suffix."""
    if (suffix := path.suffix.lower()) == ".csv":
        write_csv(path, (_class_rows if by_class else _score_rows)(table))
        return
    grids, notes = ([*class_grids(table)], []) if by_class else (score_grids(table), table.unpaired)
    if suffix == ".md":
        parts = [*map(markdown, grids), *map(_in_markdown, notes)]
    else:
        parts = [*(_latex(grid, long=by_class) for grid in grids), *(f"% {_one_line(note)}" for note in notes)]
    with atomic_write(path) as file:
        file.write(("\n\n".join(parts) + "\n").encode())
