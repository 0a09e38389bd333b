"""Lists of file names and labels, as spreadsheets save them."""

import csv
import io
import itertools
from pathlib import Path

import bilevel_lightning as bl

from .listing import canonical


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """Its index, the delimiter that it shows, and its columns. What is above it is a title."""
    for (index, line), delimiter in itertools.product(enumerate(lines[:20]), ",;\t|"):
        header = ["".join(filter(str.isalnum, cell)).lower() for cell in line.split(delimiter)]
        if {"filename", "label"} <= set(header):
            if header.count("filename") + header.count("label") > 2:
                raise bl.BilevelError(f"The header of {path} has `filename` or `label` twice. Keep one of each.")
            return index, delimiter, header
    raise bl.BilevelError(f"{path} has no header with `filename` and `label`. Start it with that line.")


def read_list(path: Path) -> list[tuple[int, str, str]]:
    """Each row's line, file name and label."""
    lines = bl.read_text(path).split("\n")
    start, delimiter, header = _find_header(lines, path)
    reader = csv.reader(io.StringIO("\n".join(lines[start + 1 :])), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            row = dict(zip(header, (canonical(cell.strip()) for cell in cells), strict=False))
            if any(row.values()):
                if not (row.get("filename") and row.get("label")) or any(map(str.strip, cells[len(header) :])):
                    raise csv.Error("it needs one file name and one label")
                rows.append((start + 1 + reader.line_num, row["filename"].replace("\\", "/"), row["label"]))
    except csv.Error as error:
        raise bl.BilevelError(f"Line {start + 1 + reader.line_num} of {path}: {error}. Correct it.") from None
    return rows
