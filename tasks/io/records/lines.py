"""Reading the text and the lines of a file, with or without compression."""

import sys
from collections.abc import Iterator
from pathlib import Path

import bilevel_lightning as bl

from ...extras import first_line, imported

_MAX_LINE = 2**26
_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_COMPRESSION_MODULES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zst": _ZSTD, ".zstd": _ZSTD}


def name_and_suffix(file: Path) -> tuple[str, str]:
    """Returns the file's stem and lower-case suffix, after removing any suffix of compression."""
    inner = Path(file.stem) if file.suffix.lower() in _COMPRESSION_MODULES else file
    return inner.stem, inner.suffix.lower()


def damaged(file: Path, error: Exception) -> bl.BilevelError:
    """Returns the error for a file that its library cannot read."""
    return bl.BilevelError(f"{file} is damaged or cut short ({first_line(error)}). Get it again.")


def text_of(file: Path) -> Iterator[str]:
    """Yields the text of a file in chunks."""
    if (module := _COMPRESSION_MODULES.get(file.suffix.lower())) is None:
        yield from bl.stream_text(file)
        return
    library = imported(module, "text")
    try:
        yield from bl.stream_text(file, library.open)
    except bl.BilevelError:
        raise
    except Exception as error:  # each library raises its own type of error
        raise damaged(file, error) from None


def lines_of(file: Path) -> Iterator[str]:
    """Yields the lines of a file, each with its line break."""
    rest = ""
    for chunk in text_of(file):
        *lines, rest = (rest + chunk).split("\n")
        yield from (f"{line}\n" for line in lines)
        if len(rest) > _MAX_LINE:
            raise bl.BilevelError(f"{file} has a line of over {_MAX_LINE:,} characters. Give each row its own line.")
    if rest:
        yield rest
