"""Finds the shards that a folder or a pattern names, and checks that none is missing."""

import glob
import itertools
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import bilevel_lightning as bl

from ..listing import canonical, is_litter

_SUFFIXES = (".parquet", ".arrow", ".tar", ".tar.gz", ".tgz")  # the last two, so that they are refused by name
_WILDCARD = re.compile(r"[*?\[{]")
_BRACES = re.compile(r"\{([^{}]*)\}")
_NUMBERED = re.compile(r"(?P<start>.*?)(?P<number>\d+)(?P<end>(-of-(?P<total>\d+).*)?\.[a-z.]+)", re.IGNORECASE)
_MAX_LOOSE_FILES = 10  # more than a data set's card has, and fewer than the smallest set of class folders


def is_shard(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES) and not is_litter(path.name)


def is_pattern(path: Path) -> bool:
    return bool(_WILDCARD.search(str(path))) and not os.path.exists(path)


def find_shards(root: Path, is_loose: Callable[[str], bool]) -> list[Path]:
    """Returns the shards that a file, a folder or a pattern names, in the order of their names.

    A folder has none if it is a set of loose files, which `is_loose` tells by their names. An archive beside those is
    only a copy of them.
    """
    if is_pattern(root):
        return _matching(root)
    if not root.is_dir():
        return [root] if is_shard(root) else []
    shards, loose = list[Path](), 0
    for folder, subfolders, names in os.walk(root, followlinks=True):
        here = Path(folder)
        subfolders[:] = [name for name in subfolders if not (is_litter(name) or _is_loop(here / name))]
        if (loose := loose + sum(map(is_loose, names))) > _MAX_LOOSE_FILES:
            return []
        shards += _saved_files(here, names) or filter(is_shard, map(here.joinpath, names))
    return sorted(shards, key=lambda path: canonical(str(path)))


def _is_loop(folder: Path) -> bool:
    return folder.is_symlink() and any(map(folder.samefile, folder.parents))


def _saved_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """Returns the files of a set that `save_to_disk` wrote here. Other Arrow files beside them are caches of `map`."""
    if not {"state.json", "dataset_info.json"} <= set(names):
        return []
    try:
        return [folder / file["filename"] for file in json.loads(bl.read_text(folder / "state.json"))["_data_files"]]
    except (ValueError, LookupError, TypeError):
        raise bl.BilevelError(f"{folder / 'state.json'} is damaged. Save the data set again.") from None


def _matching(pattern: Path) -> list[Path]:
    paths = set[Path]()
    for name in _expanded(str(pattern)):
        paths.update(map(Path, glob.glob(name, recursive=True) if _WILDCARD.search(name) else [name]))
    if not (shards := sorted(filter(is_shard, paths), key=lambda path: canonical(str(path)))):
        raise bl.BilevelError(f"{pattern} matches no Parquet, Arrow or tar file. Check `data.root`.")
    return shards


def _expanded(pattern: str) -> list[str]:
    """Expands braces such as `{000..146}` and `{train,val}`, as WebDataset and the shell do."""
    if not (match := _BRACES.search(pattern)):
        return [pattern]
    words = match[1].split(",")
    if ends := re.fullmatch(r"(\d+)\.\.(\d+)", match[1]):
        words = [str(number).zfill(len(ends[1])) for number in range(int(ends[1]), int(ends[2]) + 1)]
    return [name for word in words for name in _expanded(pattern[: match.start()] + word + pattern[match.end() :])]


def require_complete(shards: Sequence[Path], root: Path) -> None:
    """Raises if a shard is missing. A file, or a pattern that picks certain numbers, may be a part of a series."""
    is_series = root.is_dir() or (is_pattern(root) and not re.search(r"[?\[{]|\d\*", root.name))
    missing = [path for path in shards if not path.is_file()] + (_gaps(shards) if is_series else [])
    if missing := sorted(set(missing)):
        others = f", like {len(missing) - 3:,} more" if len(missing) > 3 else ""
        raise bl.BilevelError(
            f"{', '.join(map(str, missing[:3]))} {'is' if len(missing) == 1 else 'are'} missing{others}. Restore the "
            "missing shards, or name the ones to use in `data.root`, as in 'shards/train-{0000..0009}.tar'."
        )


def _gaps(shards: Iterable[Path]) -> list[Path]:
    """Returns the names that are absent from a series of numbered files."""
    series: dict[tuple[Path, str, str, int], dict[int, str]] = {}
    for path in shards:
        if match := _NUMBERED.fullmatch(path.name):
            key = path.parent, match["start"], match["end"], int(match["total"] or 0)
            series.setdefault(key, {})[int(match["number"])] = match["number"]
    expected: dict[tuple[Path, str, int], set[int]] = {}
    for (folder, start, _, total), numbers in series.items():  # the ends of one series may differ by a hash
        expected.setdefault((folder, start, total), set()).update(numbers)
    gaps = list[Path]()
    for (folder, start, end, total), numbers in series.items():
        if not (present := expected.pop((folder, start, total), None)):
            continue
        first = int(total in present) if total else min(present)
        stop = first + total if total else max(present) + 1
        if total or stop - first <= 2 * len(present):  # sparse numbers are names, as ImageNet's synsets are
            absent = itertools.filterfalse(present.__contains__, range(first, stop))
            gaps += [folder / f"{start}{number:0{min(map(len, numbers.values()))}}{end}" for number in absent]
    return gaps
