"""The report: a figure of the main learning curves of one run, or of several runs for comparison."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator

from ..core.errors import BilevelError
from ..storage.files import atomic_write
from .folder import RunFolder, run_names
from .loggers.csv_logger import read_history
from .monitoring import TRAINING_GROUPS, summary

# The Okabe-Ito palette, whose colours colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
_AXES = {"step": "step", "progress/samples": "{} drawn", "progress/seconds": "training time (s)"}
_TITLES = {
    "val/accuracy": "Validation accuracy (%)",
    "val/upper_loss": "Validation upper loss",
    "train/upper_loss": "Training upper loss",
    "train/plain_loss": "Training loss",
    "solver/gradient_mapping": "Norm of the gradient mapping",
    "projection/max_eigenvalue": "Extreme eigenvalues (least dotted)",
}
_MAX_TASK_PANELS = 6  # panels of a task's own metrics
_MAX_CELL_WIDTH = 58  # characters


def draw_report(folders: Sequence[RunFolder], output: Path, results: Sequence[Mapping[str, float]] = ()) -> None:
    """Saves the report of the runs in `folders` to `output`.

    `results` gives the final results of runs that have not written their `metrics.json` yet.
    """
    for folder in folders:
        if not folder.history.is_file():
            raise BilevelError(f"{folder.path} has no {folder.history.name}. Give a run folder that `fit` wrote.")
    histories = [read_history(folder.history) for folder in folders]
    episodic = {"val/episodes" in history or "test/episodes" in history for history in histories}
    sample_unit = " or ".join(word for word, kind in (("episodes", True), ("samples", False)) if kind in episodic)
    panels, scores = _panels(histories), results or [folder.read_results() or {} for folder in folders]
    with matplotlib.rc_context(STYLE | {"text.parse_math": False}):
        names = run_names(folders)
        mixtures = [(name, history) for name, history in zip(names, histories, strict=True) if _weight_metrics(history)]
        rows = -(-len(panels) // 3)
        tables = [pair for folder in folders for pair in folder.read_highlights().items()]
        figure = Figure(figsize=(10, 0.7 + 2.7 * (rows + len(mixtures) + len(tables))), layout="constrained")
        grid = figure.add_gridspec(rows + len(mixtures) + len(tables), 3)
        styles = [line_style(index) for index in range(len(folders))]
        for index, (name, title, axis) in enumerate(panels):
            axes = figure.add_subplot(grid[divmod(index, 3)])
            for history, style, run_results in zip(histories, styles, scores, strict=True):
                _draw_curve(axes, history.get(name, []), name, axis, style)
                if name == "projection/max_eigenvalue":
                    minimum = "projection/min_eigenvalue"
                    _draw_curve(axes, history.get(minimum, []), minimum, axis, style | {"linestyle": ":"})
                if index < len(_AXES) and any(key.startswith("untrained/") for key in run_results):
                    _mark_untrained(axes, history.get(name, []), name, style)
            _format_axes(axes, title, _AXES[axis].format(sample_unit), logarithmic=name != "val/accuracy")
        for row, (name, history) in enumerate(mixtures, rows):
            _draw_weights(figure.add_subplot(grid[row, :]), _weight_metrics(history), name)
        for row, (title, records) in enumerate(tables, rows + len(mixtures)):
            _draw_table(figure.add_subplot(grid[row, :]), title, records)
        if any(axes.collections for axes in figure.axes):
            figure.supxlabel("A band is the 95% interval of the mean over the validation episodes.", fontsize=9)
        labels = [": ".join(filter(None, pair)) for pair in zip(names, map(_test_score, scores), strict=True)]
        handles = [Line2D([], [], **style) for style in styles]
        figure.legend(handles, labels, loc="outside upper center", ncols=min(len(folders), 2))
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            with warnings.catch_warnings(), atomic_write(output) as file:
                warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # from users' texts
                figure.savefig(file, format=output.suffix[1:] or "png")
        except (OSError, ValueError) as error:
            raise BilevelError(f"{output} cannot be written: {error}. Choose another output.") from None


def _panels(histories: Sequence[Mapping[str, Any]]) -> list[tuple[str, str, str]]:
    """Returns the metric, the title and the x axis of each panel."""
    accuracy = all("val/accuracy" in history and "val/episodes" in history for history in histories)
    score = "val/accuracy" if accuracy else "val/upper_loss"
    task_metrics = [
        name
        for name in dict.fromkeys(name for history in histories for name in history)
        if name not in (score, "step")
        and not name.startswith((*TRAINING_GROUPS, "test/", "weights/", "lr-"))
        and not name.endswith(("_ci95", "/episodes", "/transductive", "epoch"))
    ]
    loss = "train/upper_loss" if any("train/upper_loss" in history for history in histories) else "train/plain_loss"
    others = [*task_metrics[:_MAX_TASK_PANELS], loss, "solver/gradient_mapping", "projection/max_eigenvalue"]
    return [(score, _TITLES[score], axis) for axis in _AXES] + [
        (name, _TITLES.get(name, name), "step") for name in others
    ]


def _test_score(results: Mapping[str, float]) -> str:
    """Formats the task's own test scores for the legend, or the test loss if the task reports none."""
    lines = summary({name: value for name, value in results.items() if name.startswith("test/")}).splitlines()
    scores = [line for line in lines if not line.startswith("test/upper_loss")] or lines
    scores.sort(key=lambda line: line.partition(":")[0].count("/"))  # the mean over several sets comes first
    text = ", ".join(line.replace("test/", "test ").replace(":", "").replace("_", " ") for line in scores[:2])
    name = "untrained/" + "".join(scores[:1]).partition(":")[0]
    if name in results:
        text = text.partition(", test ")[0] + f"; untrained {results[name]:{'.2%' if 'accuracy' in name else '.4g'}}"
    return text


def _mark_untrained(axes: Axes, rows: list[dict[str, float]], name: str, style: dict[str, Any]) -> None:
    """Draws a horizontal line at the metric's value at step 0."""
    if rows and rows[0]["step"] == 0:
        value = rows[0][name] * (100 if name == "val/accuracy" else 1)
        axes.axhline(value, color=style["color"], linestyle=":", linewidth=1)
        axes.text(0.99, value, "untrained", transform=axes.get_yaxis_transform(), ha="right", va="bottom", size=8)


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": ("-", "--", "-.")[index // len(COLOURS) % 3]}


def _weight_metrics(history: dict[str, list[dict[str, float]]]) -> dict[str, list[dict[str, float]]]:
    """Returns the metrics under `weights/`, in descending order of their final values."""
    names = [name for name in history if name.startswith("weights/")]
    return {name: history[name] for name in sorted(names, key=lambda name: -history[name][-1][name])}


def _draw_weights(axes: Axes, weights: dict[str, list[dict[str, float]]], run: str) -> None:
    for index, (name, rows) in enumerate(weights.items()):
        style = {"color": COLOURS[index]} if index < len(COLOURS) else {"color": "0.75", "zorder": 1}
        axes.plot([row["step"] for row in rows], [row[name] for row in rows], **style)
    labels = [f"{name.partition('/')[2]}: {rows[-1][name]:.2g}" for name, rows in weights.items()]
    if len(labels) > len(COLOURS) + 1:
        labels[len(COLOURS) :] = [f"{len(labels) - len(COLOURS)} others"]
    _format_axes(axes, f"Weights in {run}", "step", logarithmic=False)
    axes.set_ylim(bottom=0)
    axes.legend(axes.lines[: len(labels)], labels, loc="upper left", ncols=4)
    axes.set_ylim(top=1.3 * axes.get_ylim()[1])  # room for the legend


def _draw_table(axes: Axes, title: str, records: Sequence[Mapping[str, Any]]) -> None:
    """Draws the records as text. A column is as wide as its longest cell, and overlong cells are truncated."""
    axes.set(title=title)
    axes.axis("off")
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in record.values()] for record in records]
    lines = [list(records[0]), *cells] if records else []
    widths = [min(max(map(len, column)), _MAX_CELL_WIDTH) for column in zip(*lines, strict=True)]
    text = "\n".join(
        "  ".join(cell[:width].ljust(width) for cell, width in zip(line, widths, strict=True)) for line in lines
    )
    axes.text(0, 1, text, family="monospace", size=8, va="top", linespacing=1.9, in_layout=False)


def _draw_curve(axes: Axes, rows: list[dict[str, float]], name: str, axis: str, style: dict[str, Any]) -> None:
    rows = [row for row in rows if axis in row]
    if not rows:
        return
    scale = 100 if name == "val/accuracy" else 1
    positions, values = [row[axis] for row in rows], scale * np.array([row[name] for row in rows])
    axes.plot(positions, values, marker="o" if len(rows) < 15 else None, markersize=3, **style)
    half_width = scale * np.array([row.get(f"{name}_ci95", 0) for row in rows])
    if half_width.any():
        axes.fill_between(
            positions, values - half_width, values + half_width, color=style["color"], alpha=0.15, linewidth=0
        )


def _format_axes(axes: Axes, title: str, label: str, *, logarithmic: bool) -> None:
    axes.set(title=title, xlabel=label)
    if not axes.lines:
        axes.text(0.5, 0.5, "not logged", ha="center", color="0.5", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if axes.get_xlim()[1] >= 10_000:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    low, high = axes.dataLim.intervaly
    if logarithmic and low > 0 and high > 20 * low:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
