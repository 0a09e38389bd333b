"""The documents in one file of a corpus."""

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
_PACKINGS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_PACKINGS |= dict.fromkeys((".zst", ".zstd"), "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
SUFFIXES = (".txt", ".md", ".jsonl", ".ndjson", ".json", ".parquet")


def name_and_suffix(file: Path) -> tuple[str, str]:
    """Both without that of any compression."""
    inner = Path(file.stem) if file.suffix.lower() in _PACKINGS else file
    return inner.stem, inner.suffix.lower()


def _text(file: Path) -> Iterator[str]:
    if (packing := _PACKINGS.get(file.suffix.lower())) is None:
        yield from bl.stream_text(file)
        return
    library = imported(packing, "text")
    try:
        yield from bl.stream_text(file, library.open)
    except bl.BilevelError:
        raise
    except Exception as error:  # each library has a type of its own
        raise bl.BilevelError(f"{file} is damaged or cut short ({first_line(error)}). Get it again.") from None


def _ended(parts: Iterable[str]) -> Iterator[str]:
    last = "\n"
    for part in filter(None, parts):
        yield (last := part)
    if not last.endswith("\n"):
        yield "\n"


def _lines(file: Path) -> Iterator[str]:
    rest = ""
    for part in _ended(_text(file)):
        *lines, rest = (rest + part).split("\n")
        yield from lines
        if len(rest) > MAX_LINE:
            raise bl.BilevelError(f"{file} has a line of over {MAX_LINE:,} characters. Give one document to a line.")


def _json_lines(file: Path, field: str) -> Iterator[tuple[str, object]]:
    for number, line in enumerate(_lines(file), 1):
        if line := line.lstrip("\ufeff").strip():  # files that were joined keep their marks
            yield f"line {number}", _parsed(line, f"Line {number} of {file}", field)


def _parsed(text: str, place: str, field: str) -> object:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise _no_json(place, getattr(error, "msg", "too deep"), field) from None


def _no_json(place: str, cause: str, field: str) -> bl.BilevelError:
    return bl.BilevelError(f'{place} is no JSON text ({cause}). Give one {{"{field}": "…"}} to a line.')


def _json(file: Path, field: str) -> Iterator[tuple[str, object]]:
    """A record on each line, one list of records, or as pandas writes it, one column after another."""
    first, *others = [*itertools.islice(filter(str.strip, _lines(file)), 2)] or [""]
    if not first or (others and first.strip().startswith("{") and first.strip().endswith("}")):
        yield from _json_lines(file, field)
        return
    parts, size = [], 0
    for part in _text(file):
        parts.append(part)
        if (size := size + len(part)) > _MAX_JSON:
            raise bl.BilevelError(f"{file} is one JSON value of over {_MAX_JSON:,} characters. Give it as JSON Lines.")
    whole: Any = _parsed("".join(parts), str(file), field)
    if isinstance(whole, dict) and isinstance(inner := whole.get(field, whole.get("data")), list | dict):
        whole = [*inner.values()] if isinstance(inner, dict) else inner
    yield from (
        (f"record {number}", one) for number, one in enumerate(whole if isinstance(whole, list) else [whole], 1)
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
    except Exception as error:  # Arrow has many types
        raise bl.BilevelError(f"{file} is damaged or cut short ({first_line(error)}). Get it again.") from None


def is_metadata(file: Path, field: str) -> bool:
    """Whether it is one of the files that come with a corpus, and are no part of it."""
    name, suffix = name_and_suffix(file)
    if suffix == ".md":
        return name.upper() in ("README", "LICENSE", "CHANGELOG")
    if file.suffix.lower() != ".json" or not file.is_file() or file.stat().st_size > 2**20:
        return False
    try:
        content = json.loads(bl.read_text(file))
    except (ValueError, RecursionError, bl.BilevelError):  # it is named when it is read
        return False
    return not content or (isinstance(content, dict) and not content.keys() & {field, "data"})


def documents(file: Path, field: str) -> Iterator[str]:
    """In parts. Each document ends in a newline. One that is null counts as empty."""
    if (suffix := name_and_suffix(file)[1]) in (".txt", ".md"):
        yield from _ended(_text(file))
        return
    for place, record in {".parquet": _parquet, ".json": _json}.get(suffix, _json_lines)(file, field):
        text = record.get(field, record) if isinstance(record, dict) else record
        if text is None or text != text:  # pandas writes an empty cell as either
            continue
        if not isinstance(text, str):
            keys = f", which has {', '.join(map(repr, list(record)[:8]))}" if isinstance(record, dict) else ""
            raise bl.BilevelError(
                f"There is no text under {field!r} in {place} of {file}{keys}. Mend it, or set `data.field`."
            )
        try:
            text.encode()
        except UnicodeError:
            raise _no_json(f"{place.capitalize()} of {file}", "it has half a character", field) from None
        yield from _ended([text.replace("\r\n", "\n").replace("\r", "\n")])
