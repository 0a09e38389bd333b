"""WebDataset's tar shards, in which the files of one sample have the same name with different extensions.

The headers are read here, since `tarfile` takes over ten times as long for each of millions of members.
"""

import json
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import bilevel_lightning as bl

from ..listing import canonical, is_image
from ..records.columns import TEXT, Column
from .scan import Place, Scan, damaged, label_of

BLOCK = 512
_END = bytes(BLOCK)
_LITTER = re.compile(r"(^|/)(\.[^./]|__MACOSX/)")
_EXTENDED_FIELD = re.compile(rb"\d+ (path|linkpath)=(.*)\n")
_WHOLE_NUMBER = re.compile(rb"\s*(0|-?[1-9]\d*)\s*")
_Members = dict[str, tuple[int, int]]
"""The offset and the size of each file in an archive, by its name."""


def name_in(header: bytes) -> bytes:
    """Returns the name in a member's header. An earlier header may hold a longer one."""
    name = header[:100].partition(b"\0")[0]
    has_prefix = header[345] and header[257:263] == b"ustar\0"
    return header[345:500].partition(b"\0")[0] + b"/" + name if has_prefix else name


def _members(file: BinaryIO, path: Path) -> _Members:
    members: _Members = {}
    descriptor, position, extended = file.fileno(), 0, dict[bytes, bytes]()
    if path.suffix.lower() != ".tar" or os.pread(descriptor, 2, 0) == b"\x1f\x8b":
        raise bl.BilevelError(f"{path} is compressed, so its files cannot be read in any order. Run `gunzip` on it.")
    while (header := os.pread(descriptor, BLOCK, position)) != _END:
        digits = header[124:136].strip(b"\0 ")
        if header[257:262] != b"ustar" or len(header) < BLOCK or digits.strip(b"01234567"):
            raise damaged(path, f"it has no tar header at byte {position:,}")
        kind, size, start = header[156], int(digits or b"0", 8), position + BLOCK
        position = start + size + -size % BLOCK
        if kind == ord("x"):
            extended |= dict(_EXTENDED_FIELD.findall(os.pread(descriptor, size, start)))
        elif kind in b"LK":
            extended[b"path" if kind == ord("L") else b"linkpath"] = os.pread(descriptor, size, start).rstrip(b"\0")
        else:
            name = (extended.get(b"path") or name_in(header)).decode(errors="replace")
            if kind in b"0\0":
                if name in members:
                    raise bl.BilevelError(f"{path} has {name} twice. Give each sample a name of its own.")
                members[name] = start, size
            elif kind == ord("1"):  # a hard link to an earlier member
                target = extended.get(b"linkpath") or header[157:257].partition(b"\0")[0]
                members[name] = members.get(target.decode(errors="replace"), (start, 0))
            extended = {}
    if os.pread(descriptor, 2**20, position).strip(b"\0") or os.fstat(descriptor).st_size - position > 2**24:
        raise damaged(path, f"it ends at byte {position:,}, before the file does")
    return {name: place for name, place in members.items() if not _LITTER.search(name)}


class _Shard:
    """The members of an open shard. An extension, or a key of the samples' JSON files, serves as a column."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self.path, self.members, self._file = path, _members(file, path), file
        self.extensions = sorted({name.rpartition(".")[2] for name in self.members})

    def _content(self, name: str) -> bytes:
        offset, size = self.members[name]
        return os.pread(self._file.fileno(), size, offset)

    def _record(self, name: str) -> dict[str, Any]:
        try:
            record = json.loads(self._content(name))
        except ValueError as error:
            raise damaged(self.path, f"{name} is no JSON: {error}") from None
        return record if isinstance(record, dict) else {}

    def sibling(self, name: str, extension: str) -> str | None:
        """Returns the name of the sample's file with this extension. WebDataset ends a key at its first dot."""
        if (found := f"{name.rpartition('.')[0]}.{extension}") in self.members:
            return found
        found = f"{name[: name.find('.', name.rfind('/') + 1)]}.{extension}"
        return found if found in self.members else None

    def column(self, column: Column) -> tuple[str, Callable[[str], Any]]:
        """Returns the extension of the files that hold the column, and a function from such a file to its value."""
        if (index := column.index_in(self.extensions, self.path)) is not None:
            return self.extensions[index], self._content
        first = next((name for name in self.members if name.endswith(".json")), None)
        names = [*(self._record(first) if first else ()), *self.extensions]
        key = names[column.required_in(names, self.path)]
        return "json", lambda name: self._record(name).get(key)


def _number_or_text(value: Any) -> Any:
    return int(value) if isinstance(value, bytes) and _WHOLE_NUMBER.fullmatch(value) else value


def scan_tar(path: Path, image: str | None, label: Column) -> Scan:
    """Finds the images of a shard, which are those with the extension `image` if that is given."""
    with path.open("rb") as file:
        shard = _Shard(file, path)
        images = [
            name
            for name in shard.members
            if (name.endswith(f".{image}") if image else is_image(name.rpartition("/")[2]))
        ]
        if shard.members and not images:
            raise bl.BilevelError(
                f"{path} has no {image or 'image'} files, only {', '.join(shard.extensions[:8])}. Name the images' "
                "extension with `--data.file_column`, or check `data.root`."
            )
        labels = _labels_by_name(shard, images, label) or _labels_beside(shard, images, label)
    keys = [canonical(name).rpartition(".")[0].encode() for name in images]
    return Scan.of([label_of(value, path) for value in labels], keys, [Place(*shard.members[name]) for name in images])


def _labels_by_name(shard: _Shard, images: list[str], label: Column) -> list[Any]:
    """Returns the labels of an archive without label files: of class folders, or of one class as ImageNet's are."""
    if len(label.names) == 1 or "json" in shard.extensions or label.index_in(shard.extensions, shard.path) is not None:
        return []
    folders = [name.rpartition("/")[0].rpartition("/")[2] for name in images]
    if len(set(folders)) > 1 and not {"", "."} & set(folders):
        return folders
    stem = shard.path.stem
    is_class = all(folder == stem or name.startswith(f"{stem}_") for folder, name in zip(folders, images, strict=True))
    return [stem] * len(images) if is_class else []


def _labels_beside(shard: _Shard, images: list[str], label: Column) -> list[Any]:
    if not images:
        return []
    (extension, value_of), labels, owners = shard.column(label), list[Any](), dict[str, str]()
    for name in images:
        if (file := shard.sibling(name, extension)) and owners.setdefault(file, name) != name:
            raise bl.BilevelError(
                f"{owners[file]} and {name} in {shard.path} are images of one sample. Name the extension of those to "
                "use with `--data.file_column`."
            )
        labels.append(file and _number_or_text(value_of(file)))
    return labels


def tar_texts(path: Path, text: Column, label: Column) -> Iterator[tuple[str, str, str]]:
    """Yields the name, the text and the label of each sample. A sample without a label has an empty one."""
    with path.open("rb") as file:
        if not (shard := _Shard(file, path)).members:
            return
        text_extension, text_of = shard.column(replace(text, names=(*TEXT, "txt")) if text.names == TEXT else text)
        extension, value_of = shard.column(label)
        for name in (name for name in shard.members if name.endswith(f".{text_extension}")):
            try:
                content = content.decode("utf-8-sig") if isinstance(content := text_of(name), bytes) else content
            except UnicodeDecodeError:
                raise bl.BilevelError(f"{name} in {path} is not UTF-8. Save it in that encoding.") from None
            found = label_of(value_of(other), path) if (other := shard.sibling(name, extension)) else None
            yield name, "" if content is None else str(content), "" if found is None else str(found)
