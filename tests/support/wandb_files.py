"""Reads the files of offline W&B runs."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7
WHOLE, LAST = 1, 4


def records(folder):
    """Reads a `.wandb` file, which is a log in blocks whose records may span several blocks."""
    content, place, message = next(folder.glob("*.wandb")).read_bytes(), HEADER, b""
    while place + HEADER <= len(content):
        if -place % BLOCK < HEADER:
            place += -place % BLOCK
        _, size, kind = struct.unpack_from("<IHB", content, place)
        message += content[place + HEADER : place + HEADER + size]
        place += HEADER + size
        if kind in (WHOLE, LAST):
            yield Record.FromString(message)
            message = b""


def as_dict(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def read_run(folder):
    found = {"history": [], "config": {}, "metric": [], "artifact": [], "run": [], "exit": [], "preempting": []}
    for record in records(folder):
        kind = record.WhichOneof("record_type")
        if kind == "history":
            found[kind].append(as_dict(record.history.item))
        elif kind == "config":
            found[kind] |= as_dict(record.config.update)
        elif kind in found:
            found[kind].append(getattr(record, kind))
    return found


def column(run, name):
    return {row["trainer/global_step"]: row[name] for row in run["history"] if name in row}


def table(folder, key):
    """The rows of the table that the run logged last under this key."""
    *_, path = column(read_run(folder), f"{key}.path").values()
    content = json.loads((folder / "files" / path).read_text())
    return [dict(zip(content["columns"], row, strict=True)) for row in content["data"]]
