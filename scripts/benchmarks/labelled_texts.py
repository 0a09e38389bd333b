"""CSV files of texts and their labels."""

import csv
from pathlib import Path
from typing import Any


def write_rows(path: Path, rows: Any, header: tuple[str, str] = ("text", "label")) -> str:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return str(path)


def read_rows(path: Path) -> list[tuple[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return [(row["text"], row["label"]) for row in csv.DictReader(file)]


def by_label(path: Path) -> dict[str, list[str]]:
    texts: dict[str, list[str]] = {}
    for text, label in read_rows(path):
        texts.setdefault(label, []).append(text)
    return texts
