"""A comparison's table and figure."""

import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...storage.files import atomic_write, write_csv
from ..monitoring import TRAINING_GROUPS
from .search import Contender, described
from .trials import Curve

TABLE, FIGURE = "comparison.csv", "comparison.png"
_COUNTS = ("seconds", "evaluations", "hessian_products")


def spread(values: Sequence[float], form: str = ".4g") -> str:
    """The mean and the range over seeds. Runs without a finite value are counted apart."""
    finite = [value for value in values if math.isfinite(value)]
    lacking = "never" if math.inf in values else "diverged"
    if not finite:
        return lacking
    text = f"{statistics.mean(finite):{form}}" + (
        f" ({min(finite):{form}} to {max(finite):{form}})" if len(finite) > 1 else ""
    )
    return text + (f"; {lacking} in {len(values) - len(finite)} of {len(values)}" if len(finite) < len(values) else "")


def _measures(contenders: Mapping[str, Contender]) -> dict[str, dict[str, list[float]]]:
    """For each column, each contender's values over the seeds."""
    curves = [curve for contender in contenders.values() for curve in contender.curves]
    first = next((curve for curve in curves if curve.readings), curves[0])
    target = first.terms.target

    def last(curve: Curve, name: str) -> float:
        return math.nan if curve.failure else curve.readings[-1].results.get(name, math.nan)

    columns = {
        first.metric or "result": {name: [c.final for c in contender.curves] for name, contender in contenders.items()}
    }
    if target is not None:
        spent = {
            name: [curve.spent_until(target) for curve in contender.curves] for name, contender in contenders.items()
        }
        columns[f"{first.terms.unit} to {target:g}"] = spent
    others = [name for name in (first.readings[-1].results if first.readings else ()) if name not in columns]
    for metric in (*(n for n in others if not n.startswith(TRAINING_GROUPS)), *(f"progress/{n}" for n in _COUNTS)):
        columns[metric] = {
            name: [last(curve, metric) for curve in contender.curves] for name, contender in contenders.items()
        }
    return columns


def in_words(contenders: Mapping[str, Contender]) -> str:
    """The metric and the time to the target, in Markdown."""
    targeted = next(iter(contenders.values())).curves[0].terms.target is not None
    columns = dict(list(_measures(contenders).items())[: 1 + targeted])
    rows = [["Solver", *columns, "Step sizes"], ["---"] * (len(columns) + 2)]
    rows += [
        [name, *(spread(column[name]) for column in columns.values()), described(contender.sizes)]
        for name, contender in contenders.items()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_table(contenders: Mapping[str, Contender], path: Path) -> None:
    """One row for each solver and seed. A run that diverged, or never reached the target, has empty cells."""
    columns, sizes = (
        _measures(contenders),
        list(dict.fromkeys(n for contender in contenders.values() for n in contender.sizes)),
    )
    rows: list[list[object]] = [["solver", "run", *sizes, *columns, "failure"]]
    for name, contender in contenders.items():
        for run, curve in enumerate(contender.curves):
            values = [column[name][run] for column in columns.values()]
            cells = [
                *(contender.sizes.get(size, "") for size in sizes),
                *(v if math.isfinite(v) else "" for v in values),
            ]
            rows.append([name, run, *cells, curve.failure or ""])
    write_csv(path, rows)


def draw(contenders: Mapping[str, Contender], path: Path) -> None:
    import matplotlib  # slow to import
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    from ..report import STYLE, line_style

    curves = [curve for contender in contenders.values() for curve in contender.curves if curve.readings]
    with matplotlib.rc_context(STYLE | {"text.parse_math": False}):
        figure = Figure(figsize=(8, 4.4), layout="constrained")
        axes = figure.subplots()
        for index, contender in enumerate(contenders.values()):
            for curve in contender.curves:
                places, values = (
                    [contender.spent for contender in curve.readings],
                    [contender.value for contender in curve.readings],
                )
                axes.plot(places, values, linewidth=1, marker="." if len(places) < 3 else "", **line_style(index))
        if curves:
            _frame(axes, curves)
        handles = [Line2D([], [], **line_style(index)) for index in range(len(contenders))]
        figure.legend(handles, list(contenders), loc="outside right center")
        with atomic_write(path) as file:
            figure.savefig(file, format="png")


def _frame(axes: Any, curves: Sequence[Curve]) -> None:
    terms, sign = curves[0].terms, curves[0].sign
    label = "training time (s)" if terms.seconds else "evaluations of a sample"
    axes.set(title=f"{curves[0].metric}: one line for each seed", xlabel=label, xlim=(0, None))
    if terms.target is not None:
        axes.axhline(terms.target, color="0.5", linestyle=":", linewidth=1)
    values = [reading.value for curve in curves for reading in curve.readings if math.isfinite(reading.value)]
    starts = [curve.readings[0].value for curve in curves if math.isfinite(curve.readings[0].value)]
    if sign > 0 and starts:  # a run that diverges must not flatten the others
        low, high = min(values), min(max(values), 2 * abs(statistics.median(starts)))
        if low > 0 and high > 20 * low:
            axes.set(yscale="log", ylim=(low / 1.5, 1.5 * high))
            axes.yaxis.set_major_formatter("{x:g}")
        elif high > low:
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
