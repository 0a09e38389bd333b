"""Reading the documents in a corpus file: text, JSON, JSON Lines or Parquet, with or without compression."""

import itertools
import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import bilevel_lightning as bl

from ...extras import first_line, imported

MAX_LINE = 2**26  # characters in one line of a JSONL file
_MAX_JSON = 2**28  # characters in a file that is one JSON value
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSION_MODULES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zst": _ZSTD, ".zstd": _ZSTD}
SUFFIXES = (".txt", ".md", ".jsonl", ".ndjson", ".json", ".parquet")


def name_and_suffix(file: Path) -> tuple[str, str]:
    """Returns the file's stem and lower-case suffix, after removing any suffix of compression."""
    inner = Path(file.stem) if file.suffix.lower() in _COMPRESSION_MODULES else file
    return inner.stem, inner.suffix.lower()


def _damaged(file: Path, error: Exception) -> bl.BilevelError:
    return bl.BilevelError(f"{file} is damaged or cut short ({first_line(error)}). Get it again.")


def _stream_text(file: Path) -> Iterator[str]:
    if (module := _COMPRESSION_MODULES.get(file.suffix.lower())) is None:
        yield from bl.stream_text(file)
        return
    library = imported(module, "text")
    try:
        yield from bl.stream_text(file, library.open)
    except bl.BilevelError:
        raise
    except Exception as error:  # each library raises its own type of error
        raise _damaged(file, error) from None


def _newline_terminated(chunks: Iterable[str]) -> Iterator[str]:
    """Yields the chunks, and then a newline if the text is not empty and does not end in one."""
    last = "\n"
    for chunk in filter(None, chunks):
        yield (last := chunk)
    if not last.endswith("\n"):
        yield "\n"


def _lines(file: Path) -> Iterator[str]:
    rest = ""
    for chunk in _newline_terminated(_stream_text(file)):
        *lines, rest = (rest + chunk).split("\n")
        yield from lines
        if len(rest) > MAX_LINE:
            raise bl.BilevelError(
                f"{file} has a line of over {MAX_LINE:,} characters. Put each document on a line of its own."
            )


def _json_lines(file: Path, field: str) -> Iterator[tuple[str, object]]:
    for number, line in enumerate(_lines(file), 1):
        if line := line.lstrip("\ufeff").strip():  # concatenated files keep their byte-order marks
            yield f"line {number}", _parse_json(line, f"Line {number} of {file}", field)


def _parse_json(text: str, location: str, field: str) -> object:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise _json_error(location, getattr(error, "msg", "too deep"), field) from None


def _json_error(location: str, cause: str, field: str) -> bl.BilevelError:
    return bl.BilevelError(f'{location} is no JSON text ({cause}). Give one {{"{field}": "…"}} on each line.')


def _json(file: Path, field: str) -> Iterator[tuple[str, object]]:
    """Yields the location and the content of each record in a `.json` file.

    The file may hold one record on each line, one list of records, or one column after another as pandas writes it.
    """
    first, *others = [*itertools.islice(filter(str.strip, _lines(file)), 2)] or [""]
    if not first or (others and first.strip().startswith("{") and first.strip().endswith("}")):
        yield from _json_lines(file, field)
        return
    chunks, size = [], 0
    for chunk in _stream_text(file):
        chunks.append(chunk)
        if (size := size + len(chunk)) > _MAX_JSON:
            raise bl.BilevelError(f"{file} is one JSON value of over {_MAX_JSON:,} characters. Give it as JSON Lines.")
    content: Any = _parse_json("".join(chunks), str(file), field)
    if isinstance(content, dict) and isinstance(inner := content.get(field, content.get("data")), list | dict):
        content = [*inner.values()] if isinstance(inner, dict) else inner
    yield from (
        (f"record {number}", record)
        for number, record in enumerate(content if isinstance(content, list) else [content], 1)
    )


def _parquet(file: Path, field: str) -> Iterator[tuple[str, object]]:
    library = imported("pyarrow.parquet", "text")
    try:
        with library.ParquetFile(file) as table:
            if field not in (names := table.schema_arrow.names):
                raise bl.BilevelError(f"{file} has no column {field!r}, but {', '.join(names[:8])}. Set `data.field`.")
            cells = (cell for batch in table.iter_batches(256, columns=[field]) for cell in batch[0].to_pylist())
            yield from ((f"row {number}", {field: cell}) for number, cell in enumerate(cells, 1))
    except bl.BilevelError:
        raise
    except Exception as error:  # Arrow raises many types of error
        raise _damaged(file, error) from None


def is_metadata(file: Path, field: str) -> bool:
    """Returns whether the file only accompanies a corpus, as a README or a small JSON file of settings does."""
    name, suffix = name_and_suffix(file)
    if suffix == ".md":
        return name.upper() in ("README", "LICENSE", "CHANGELOG")
    if file.suffix.lower() != ".json" or not file.is_file() or file.stat().st_size > 2**20:
        return False
    try:
        content = json.loads(bl.read_text(file))
    except (ValueError, RecursionError, bl.BilevelError):  # the error is reported when the file is read as data
        return False
    return not content or (isinstance(content, dict) and not content.keys() & {field, "data"})


def documents(file: Path, field: str) -> Iterator[str]:
    """Yields the text of the file's documents in chunks. Each document ends in a newline, and null counts as empty."""
    if (suffix := name_and_suffix(file)[1]) in (".txt", ".md"):
        yield from _newline_terminated(_stream_text(file))
        return
    for location, record in {".parquet": _parquet, ".json": _json}.get(suffix, _json_lines)(file, field):
        text = record.get(field, record) if isinstance(record, dict) else record
        if text is None or text != text:  # pandas writes an empty cell as null or NaN
            continue
        if not isinstance(text, str):
            keys = f", which has {', '.join(map(repr, list(record)[:8]))}" if isinstance(record, dict) else ""
            raise bl.BilevelError(
                f"There is no text under {field!r} in {location} of {file}{keys}. Mend it, or set `data.field`."
            )
        try:
            text.encode()
        except UnicodeError:
            raise _json_error(f"{location.capitalize()} of {file}", "it has half a character", field) from None
        yield from _newline_terminated([text.replace("\r\n", "\n").replace("\r", "\n")])
