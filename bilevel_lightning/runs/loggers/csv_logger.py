"""Writing and reading a run's `metrics.csv`."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from ...core.errors import BilevelError
from ...storage.text import read_text, write_csv


class HistoryLogger(Logger):
    """A CSV logger that appends to its file when a run resumes, whereas Lightning's `CSVLogger` deletes it."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._columns: list[str] = []

    @property
    def name(self) -> str:
        return ""  # so that a `ModelCheckpoint` writes to the run folder's `checkpoints`

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """Does nothing, since the run folder has the hyperparameters in `config.yaml`."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {"step": step or 0} | {name: v if isinstance(v, int) else float(v) for name, v in metrics.items()}
        columns, self._columns = self._columns, []  # if this write fails, the next one rewrites the whole file
        if row.keys() <= set(columns):
            with self._path.open("a", newline="") as file:
                csv.writer(file).writerow([row.get(name, "") for name in columns])
        else:
            rows = [*(_read_rows(self._path) if self._path.exists() else []), row]
            columns = list(dict.fromkeys(name for old in rows for name in old))
            write_csv(self._path, [columns, *([old.get(name, "") for name in columns] for old in rows)])
        self._columns = columns


def _read_rows(path: Path) -> list[dict[str, Any]]:
    lines = read_text(path).split("\n")
    delimiter = ";" if lines[0].startswith("step;") else ","  # a spreadsheet may have saved it with semicolons
    header, *rows = [*csv.reader(lines, delimiter=delimiter)]
    if lines[-1] and delimiter == ",":  # a killed job left its last line incomplete
        rows = rows[:-1]
    names = [name.removeprefix("'") for name in header]
    try:
        return [
            {name: _number(cell) for name, cell in zip(names, row, strict=False) if cell} for row in rows if any(row)
        ]
    except ValueError as error:
        raise BilevelError(
            f"{path} has a cell that is not a number ({error}). Correct it, or delete its row."
        ) from None


def _number(cell: str) -> float:
    return int(cell) if cell.isdigit() else float(cell.replace(",", "."))


def read_history(path: Path) -> dict[str, list[dict[str, float]]]:
    """Returns the rows that have each metric, by its name. Of steps that were repeated, the latest rows count."""
    series: dict[str, list[dict[str, float]]] = {}
    for row in _read_rows(path):
        if "step" not in row:
            raise BilevelError(f"{path} has a row without a step. Give a run folder that `fit` wrote.")
        for name in row:
            rows = series.setdefault(name, [])
            while rows and rows[-1]["step"] >= row["step"]:
                rows.pop()
            rows.append(row)
    return series
