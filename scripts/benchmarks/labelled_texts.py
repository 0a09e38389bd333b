"""CSV files of texts and their labels."""

import csv
from pathlib import Path
from typing import Any


def write_rows(path: Path, rows: Any, header: tuple[str, str] = ("text", "label")) -> str:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return str(path)


def by_label(path: Path) -> dict[str, list[str]]:
    texts: dict[str, list[str]] = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            texts.setdefault(row["label"], []).append(row["text"])
    return texts
