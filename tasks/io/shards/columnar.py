"""Shards with a column of images: Parquet files, and the Arrow files of a saved Hugging Face data set."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import bilevel_lightning as bl

from ...extras import first_line, imported
from ..listing import canonical
from ..records.columns import Column
from ..records.formats import Arrow
from .pages import places_in
from .scan import Label, Place, Scan, damaged, label_of

_IMAGE = Column(("image", "img", "jpg", "png", "bytes"), "--data.file_column")
_BATCH_ROWS = 256
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except bl.BilevelError:
        raise
    except NotImplementedError as error:
        raise bl.BilevelError(f"{path} uses {error}, which cannot be indexed. Write it again with pyarrow.") from None
    except (imported("pyarrow", "data").ArrowException, OSError, ValueError, LookupError) as error:
        raise damaged(path, first_line(error)) from None


def _binary_columns(schema: Any) -> list[str]:
    """Returns the columns of bytes, and those of Hugging Face's images, which are structs of `bytes` and `path`."""
    types = imported("pyarrow", "data").types

    def is_binary(kind: Any) -> bool:
        if types.is_struct(kind):
            return any(field.name == "bytes" and is_binary(field.type) for field in kind)
        return types.is_binary(kind) or types.is_large_binary(kind) or types.is_binary_view(kind)

    return [field.name for field in schema if is_binary(field.type)]


def lists_files(path: Path) -> bool:
    """Returns whether this is a Parquet file without bytes, which can only be a table of the images' file names."""
    if path.suffix.lower() != ".parquet":
        return False
    with _reading(path):
        return not _binary_columns(imported("pyarrow.parquet", "data").read_schema(path))


def _columns(schema: Any, path: Path, image: str | None, label: Column) -> tuple[str, str]:
    binary = _binary_columns(schema)
    if image or len(binary) != 1:
        image = schema.names[_IMAGE.named(image).required_in(schema.names, path)]
    if (image := image or binary[0]) not in binary:
        raise bl.BilevelError(f"The column {image!r} of {path} holds no image files. Check `--data.file_column`.")
    return image, schema.names[label.required_in(schema.names, path)]


def _labels(table: Any, column: str, path: Path) -> list[Label]:
    """Returns a column's labels. A `ClassLabel` gives its names, and marks a row without a label by -1."""
    values = table[column].to_pylist()
    if names := Arrow(table.schema, table).class_names.get(column):
        values = [*map(dict(enumerate(names)).get, values)]
    return [label_of(value, path) for value in values]


def _contents(images: Any) -> Any:
    return images.flatten()[images.type.get_field_index("bytes")] if images.type.num_fields else images


def _keys(images: Any) -> list[bytes]:
    if not images.type.num_fields or images.type.get_field_index("path") < 0:
        return [b""] * len(images)
    return [canonical(name or "").rpartition(".")[0].encode() for name in images.field("path").to_pylist()]


def scan_parquet(path: Path, image: str | None, label: Column) -> Scan:
    """Finds the images of a Parquet file, which is read once for that, a few pages at a time."""
    parquet, keys, places = imported("pyarrow.parquet", "data"), list[bytes](), list[Place]()
    with (
        _reading(path),
        parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as shard,
        path.open("rb") as file,
    ):
        image, label_name = _columns(shard.schema_arrow, path, image, label)
        leaves = [shard.schema.column(index).path for index in range(shard.metadata.num_columns)]
        leaf = leaves.index(image if image in leaves else f"{image}.bytes")

        def values(group: int) -> Iterator[bytes | None]:
            for batch in shard.iter_batches(_BATCH_ROWS, [group], [image], use_threads=False):
                keys.extend(_keys(batch[0]))
                yield from _contents(batch[0]).to_pylist()

        for group in range(shard.num_row_groups):
            places += places_in(file, shard.metadata.row_group(group).column(leaf), values(group))
        return Scan.of(_labels(shard.read([label_name], use_threads=False), label_name, path), keys, places)


def _mapped(path: Path) -> tuple[Any, Any]:
    """Returns the table in an Arrow stream, and the memory-mapped file in which its arrays lie."""
    arrow = imported("pyarrow", "data")
    with arrow.memory_map(str(path)) as file:
        mapped = file.read_buffer()
    if mapped[-len(_END_OF_STREAM) :].to_pybytes() != _END_OF_STREAM:
        raise damaged(path, "it does not end as a file of `save_to_disk` does")
    return arrow.ipc.open_stream(mapped).read_all(), mapped


def arrow_table(path: Path) -> Any:
    with _reading(path):
        return _mapped(path)[0]


def scan_arrow(path: Path, image: str | None, label: Column) -> Scan:
    """Finds the images of an Arrow file by their addresses in its memory map, without reading them."""
    keys, places = list[bytes](), list[Place]()
    with _reading(path):
        table, mapped = _mapped(path)
        image, label_name = _columns(table.schema, path, image, label)
        for images in filter(len, table[image].chunks):
            contents = _contents(images)
            (_, offsets, data), is_large = contents.buffers(), contents.type == "large_binary"
            if not 0 <= (start := data.address - mapped.address if data else 0) < mapped.size:
                raise NotImplementedError("compression")
            ends = np.frombuffer(offsets, "i8" if is_large else "i4", len(images) + 1).astype(np.int64)
            keys += _keys(images)
            places += map(Place, (start + ends[:-1]).tolist(), np.diff(ends).tolist())
        return Scan.of(_labels(table, label_name, path), keys, places)
