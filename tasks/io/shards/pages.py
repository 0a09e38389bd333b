"""Finds where the values of a Parquet column lie in the file, so that one image can be read without its row group.

pyarrow reads nothing smaller than a row group, which is from a hundred images to a whole file. A column's chunk in a
row group is a series of *pages*, which are compressed separately. Snappy, the usual codec, in turn compresses each
64 KB of a page separately. So an image lies in a span of the file that is little larger than itself.
"""

import bisect
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from ...extras import imported
from .scan import CODECS, Place

_SNAPPY, _SNAPPY_BLOCK = CODECS.index("snappy"), 2**16
_DICTIONARY_PAGE = 2


def decompressed(span: bytes, codec: int, size: int) -> bytes:
    """Returns the `size` bytes in a span. A span of Snappy lacks the length with which a stream starts."""
    if codec == _SNAPPY:
        groups = [size >> shift & 127 for shift in range(0, max(size.bit_length(), 1), 7)]
        span = bytes([*(group | 128 for group in groups[:-1]), groups[-1]]) + span
    return imported("pyarrow", "data").Codec(CODECS[codec]).decompress(span, size, asbytes=True)


@dataclass
class _Page:
    """A page's content, and the positions at which its blocks start in the content and in the file, with their ends."""

    content: bytes
    codec: int
    starts: list[int]
    offsets: list[int]

    def place(self, start: int, size: int) -> Place:
        if not self.codec:
            return Place(self.offsets[0] + start, size)
        first, end = bisect.bisect_right(self.starts, start) - 1, bisect.bisect_left(self.starts, start + size)
        packed, unpacked = self.offsets[end] - self.offsets[first], self.starts[end] - self.starts[first]
        return Place(self.offsets[first], size, self.codec, packed, unpacked, start - self.starts[first])


def places_in(file: BinaryIO, chunk: Any, values: Iterable[bytes | None]) -> Iterator[Place]:
    """Yields the place of each of the `values`, which pyarrow has read from the column chunk with this metadata."""
    pages, dictionary = _pages(file, chunk), dict[bytes, Place]()
    page, position = _Page(b"", 0, [], []), 0
    for value in values:
        if not value:
            yield Place(0, 0)
            continue
        while not (place := dictionary.get(value) if dictionary else None):
            follows = page.content.startswith(value, position + 4)  # after its length, as a rule
            if (start := position + 4 if follows else page.content.find(value, position)) >= 0:
                place, position = page.place(start, len(value)), start + len(value)
                break
            if (following := next(pages, None)) is None:
                raise NotImplementedError(f"the encodings {chunk.encodings}")
            (page, is_dictionary), position = following, 0
            if is_dictionary:
                dictionary, position = dict(_entries(page)), len(page.content)
        yield place


def _entries(page: _Page) -> Iterator[tuple[bytes, Place]]:
    """Yields the values of a dictionary page, each of which follows its length."""
    end = 0
    while (start := end + 4) <= len(page.content):
        end = start + int.from_bytes(page.content[start - 4 : start], "little")
        if end > start:
            yield page.content[start:end], page.place(start, end - start)


def _pages(file: BinaryIO, chunk: Any) -> Iterator[tuple[_Page, bool]]:
    """Yields each page of a column chunk, and whether it is the dictionary."""
    name = {"UNCOMPRESSED": "", "LZ4": "lz4_raw"}.get(chunk.compression, chunk.compression.lower())
    if name not in CODECS:
        raise NotImplementedError(f"the compression {chunk.compression}")
    position = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    end = position + chunk.total_compressed_size
    while position < end:
        file.seek(position)
        header = _thrift_struct(file)  # `PageHeader` in parquet.thrift, by the numbers of its fields
        version_2 = header.get(8, {})
        levels = version_2.get(5, 0) + version_2.get(6, 0)  # these come first, and are not compressed
        offset, position = file.seek(levels, 1), file.tell() - levels + header[3]
        packed, size = file.read(position - offset), header[2] - levels
        codec = CODECS.index(name) if size and version_2.get(7, True) else 0
        yield _page(packed, offset, codec, size), header[1] == _DICTIONARY_PAGE


def _page(packed: bytes, offset: int, codec: int, size: int) -> _Page:
    def in_blocks(starts: list[int], cuts: list[int]) -> _Page:
        blocks = itertools.pairwise(zip(starts, cuts, strict=True))
        parts = (decompressed(packed[cut:stop], codec, end - start) for (start, cut), (end, stop) in blocks)
        return _Page(b"".join(parts) if codec else packed, codec, starts, [offset + cut for cut in cuts])

    if codec != _SNAPPY:
        return in_blocks([0, size], [0, len(packed)])
    starts, cuts = _snappy_blocks(packed, size)
    try:
        return in_blocks(starts, cuts)
    except OSError:  # The format allows an encoder to refer to an earlier block, though the usual ones do not.
        return in_blocks([0, size], [cuts[0], len(packed)])


def _snappy_blocks(packed: bytes, size: int) -> tuple[list[int], list[int]]:
    """Returns the positions of a Snappy stream's blocks in the content and in the stream, each followed by the end."""
    position, written = next(index for index, byte in enumerate(packed) if byte < 128) + 1, 0
    starts, cuts = [], []
    while written < size:
        if not written % _SNAPPY_BLOCK:
            starts.append(written)
            cuts.append(position)
        kind, length = packed[position] & 3, packed[position] >> 2
        if kind == 0:  # a literal, whose length stands in the next bytes if it is long
            extra = max(length - 59, 0)
            length = int.from_bytes(packed[position + 1 : position + 1 + extra], "little") if extra else length
            position, written = position + extra + length + 2, written + length + 1
        elif kind == 1:  # a copy with an offset of one byte
            position, written = position + 2, written + (length & 7) + 4
        else:  # a copy with an offset of two or four bytes
            position, written = position + 2 * kind - 1, written + length + 1
    return [*starts, size], [*cuts, len(packed)]


def _varint(file: BinaryIO) -> int:
    value = shift = 0
    while (byte := file.read(1)[0]) >= 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _thrift_struct(file: BinaryIO) -> dict[int, Any]:
    """Reads a struct in Thrift's compact protocol, with the types that a page's header has. No number is negative."""
    fields, number = dict[int, Any](), 0
    while byte := file.read(1)[0]:
        number, kind = number + (byte >> 4) if byte >> 4 else _varint(file) >> 1, byte & 15
        if kind in (1, 2):
            fields[number] = kind == 1
        elif kind in (4, 5, 6):
            fields[number] = _varint(file) >> 1
        elif kind == 8:
            file.seek(_varint(file), 1)
        elif kind == 12:
            fields[number] = _thrift_struct(file)
        else:
            raise ValueError(f"a page's header has a field of the type {kind}")
    return fields
