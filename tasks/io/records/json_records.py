"""The reader of JSON and JSON Lines, and of a list of dicts."""

import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import bilevel_lightning as bl

from .columns import Column
from .formats import IN_MEMORY, Columns, Reader, Record
from .lines import lines_of, name_and_suffix, text_of
from .writing import write_json

SUFFIXES = (".jsonl", ".ndjson", ".json")
_MAX_JSON = 2**28  # characters in a file that is one JSON value


class Objects(Reader):
    """The reader of a list of dicts, each of which is a row."""

    def __init__(self, objects: Iterable[tuple[int, Any]], source: object = IN_MEMORY) -> None:
        self._objects, self._source = objects, source
        self.header = next((record.names for record in self.records()), ())

    def records(self, needed: Sequence[str] | None = None) -> Iterator[Record]:
        for number, content in self._objects:
            if not isinstance(content, Mapping):
                raise bl.BilevelError(
                    f"{self.unit} {number} of {self._source} is not an object. Give each row its cells by their names."
                )
            yield Record(number, [*map(str, content)], [*content.values()])


class Json(Objects):
    """The reader of a file of JSON or JSON Lines."""

    def __init__(self, path: Path, column: Column) -> None:
        self._values = JsonValues(path, column)
        self.unit = self._values.unit
        super().__init__(self._values, path)

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        objects = (content for index, (_, content) in enumerate(self._values) if index in indices)
        write_json(path, objects, as_list=self.unit == "Record")


class JsonValues:
    """An iterable over the number and the content of each record in a file.

    JSON Lines are streamed. A file that is one JSON value is held in memory. That may be a list of records, also under
    a key such as `data`, or any of the layouts that pandas writes. `column` tells these apart.
    """

    def __init__(self, path: Path, column: Column) -> None:
        self._path, self._column = path, column
        first, *others = [line.strip() for line in itertools.islice(filter(str.strip, lines_of(path)), 2)] or [""]
        is_json = name_and_suffix(path)[1] == ".json" and not (others and first[:1] + first[-1:] == "{}")
        self._records = self._rows_in(self._whole()) if first and (is_json or first.startswith("[")) else None
        self.unit = "Line" if self._records is None else "Record"

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        if self._records is not None:
            yield from enumerate(self._records, 1)
            return
        for number, line in enumerate(lines_of(self._path), 1):
            if line := line.lstrip("\ufeff").strip():  # concatenated files keep their byte-order marks
                yield number, self._parse(line, number)

    def _whole(self) -> Any:
        chunks, size = [], 0
        for chunk in text_of(self._path):
            chunks.append(chunk)
            if (size := size + len(chunk)) > _MAX_JSON:
                raise bl.BilevelError(
                    f"{self._path} is one JSON value of over {_MAX_JSON:,} characters. Give it as JSON Lines."
                )
        return self._parse("".join(chunks), None)

    def _parse(self, text: str, line: int | None) -> Any:
        try:
            return json.loads(text, strict=False)
        except json.JSONDecodeError as error:
            line, cause = line or error.lineno, error.msg
        except (ValueError, RecursionError):
            line, cause = line or 1, "it is nested too deeply, or has too long a number"
        raise bl.BilevelError(
            f"Line {line} of {self._path} is no JSON ({cause}). Give one object on each line, or one list of objects."
        )

    def _rows_in(self, content: Any) -> list[Any]:
        if not isinstance(content, dict):
            return content if isinstance(content, list) else [content]
        parts = {key: part for key, part in content.items() if isinstance(part, list | dict)}
        lists = [key for key, part in parts.items() if part and isinstance(part, list) and isinstance(part[0], dict)]
        if (index := self._column.index_in([*content], self._path)) is not None:
            name = [*content][index]
            if name not in parts or (name in lists and self._column.nested):
                return [content]
            if name in lists:
                return content[name]
            columns = {key: cells for key, cells in parts.items() if len(cells) == len(parts[name])}
            return [dict(zip(columns, row, strict=True)) for *_, row in Columns(columns, columns.values()).records()]
        if {"columns", "data"} <= parts.keys() and "data" not in lists:
            return [dict(zip(parts["columns"], row, strict=False)) for row in parts["data"]]
        if "data" in parts or len(lists) == 1:
            rows = parts["data" if "data" in parts else lists[0]]
            return [*rows.values()] if isinstance(rows, dict) else rows
        is_by_index = all(isinstance(row, dict) and self._column.is_in([*row]) for row in content.values())
        return [*content.values()] if is_by_index else [content]
