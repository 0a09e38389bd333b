"""The results of a comparison, as tables and as a figure."""

import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...storage.files import atomic_write
from ...storage.text import write_csv
from ..monitoring import TRAINING_GROUPS
from .search import Contender, format_step_sizes
from .trials import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TABLE, FIGURE = "comparison.csv", "comparison.png"
_COUNTS = ("seconds", "evaluations", "hessian_products")


def spread(values: Sequence[float], form: str = ".4g") -> str:
    """Formats the mean and the range over seeds. Trials without a finite value are counted separately."""
    finite = [value for value in values if math.isfinite(value)]
    missing = "never" if math.inf in values else "diverged"
    if not finite:
        return missing
    text = f"{statistics.mean(finite):{form}}" + (
        f" ({min(finite):{form}} to {max(finite):{form}})" if len(finite) > 1 else ""
    )
    return text + (f"; {missing} in {len(values) - len(finite)} of {len(values)}" if len(finite) < len(values) else "")


def _columns(contenders: Mapping[str, Contender]) -> dict[str, dict[str, list[float]]]:
    """Returns the values of all seeds, by column name and then by solver."""
    curves = [curve for contender in contenders.values() for curve in contender.curves]
    first = next((curve for curve in curves if curve.measurements), curves[0])
    target = first.terms.target

    def final_value(curve: Curve, name: str) -> float:
        return math.nan if curve.failure else curve.measurements[-1].results.get(name, math.nan)

    columns = {
        first.metric or "result": {name: [c.final for c in contender.curves] for name, contender in contenders.items()}
    }
    if target is not None:
        spent = {
            name: [curve.spent_until(target) for curve in contender.curves] for name, contender in contenders.items()
        }
        columns[f"{first.terms.unit} to {target:g}"] = spent
    others = [name for name in (first.measurements[-1].results if first.measurements else ()) if name not in columns]
    for metric in (*(n for n in others if not n.startswith(TRAINING_GROUPS)), *(f"progress/{n}" for n in _COUNTS)):
        columns[metric] = {
            name: [final_value(curve, metric) for curve in contender.curves] for name, contender in contenders.items()
        }
    return columns


def in_words(contenders: Mapping[str, Contender]) -> str:
    """Returns a Markdown table of each solver's final metric, budget spent to reach the target, and step sizes."""
    has_target = next(iter(contenders.values())).curves[0].terms.target is not None
    columns = dict(list(_columns(contenders).items())[: 1 + has_target])
    rows = [["Solver", *columns, "Step sizes"], ["---"] * (len(columns) + 2)]
    rows += [
        [name, *(spread(column[name]) for column in columns.values()), format_step_sizes(contender.sizes)]
        for name, contender in contenders.items()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_table(contenders: Mapping[str, Contender], path: Path) -> None:
    """Writes a CSV file with one row for each solver and seed.

    A trial that diverged, or never reached the target, has empty cells.
    """
    columns = _columns(contenders)
    sizes = list(dict.fromkeys(size for contender in contenders.values() for size in contender.sizes))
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
    """Saves a PNG figure with the learning curve of each solver and seed."""
    import matplotlib  # slow to import
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    from ..report import STYLE, line_style

    curves = [curve for contender in contenders.values() for curve in contender.curves if curve.measurements]
    with matplotlib.rc_context(STYLE | {"text.parse_math": False}):
        figure = Figure(figsize=(8, 4.4), layout="constrained")
        axes = figure.subplots()
        for index, contender in enumerate(contenders.values()):
            for curve in contender.curves:
                spent = [measurement.spent for measurement in curve.measurements]
                values = [measurement.value for measurement in curve.measurements]
                axes.plot(spent, values, linewidth=1, marker="." if len(spent) < 3 else "", **line_style(index))
        if curves:
            _format_axes(axes, curves)
        handles = [Line2D([], [], **line_style(index)) for index in range(len(contenders))]
        figure.legend(handles, list(contenders), loc="outside right center")
        with atomic_write(path) as file:
            figure.savefig(file, format="png")


def _format_axes(axes: "Axes", curves: Sequence[Curve]) -> None:
    terms, sign = curves[0].terms, curves[0].sign
    label = "training time (s)" if terms.seconds else "evaluations of a sample"
    axes.set(title=f"{curves[0].metric}: one line for each seed", xlabel=label, xlim=(0, None))
    if terms.target is not None:
        axes.axhline(terms.target, color="0.5", linestyle=":", linewidth=1)
    values = [
        measurement.value for curve in curves for measurement in curve.measurements if math.isfinite(measurement.value)
    ]
    starts = [curve.measurements[0].value for curve in curves if math.isfinite(curve.measurements[0].value)]
    if sign > 0 and starts:  # a diverging trial must not squash the other curves
        low, high = min(values), min(max(values), 2 * abs(statistics.median(starts)))
        if low > 0 and high > 20 * low:
            axes.set(yscale="log", ylim=(low / 1.5, 1.5 * high))
            axes.yaxis.set_major_formatter("{x:g}")
        elif high > low:
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
