"""What `load_from_checkpoint` needs beyond Lightning's own: folders of shards, and the command's parts."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.cloud_io import _load

from ..storage.checkpoint_format import CheckpointDict, command_config
from ..storage.checkpoints import merge_checkpoint, open_checkpoint


@contextmanager
def as_file(source: Any, weights_only: bool | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """A checkpoint as something that Lightning loads, and its content."""
    if isinstance(source, str | Path) and Path(source).is_dir():
        with tempfile.TemporaryDirectory() as scratch:
            merge_checkpoint(source, file := Path(scratch, "merged.ckpt"), weights_only=True)
            yield file, open_checkpoint(file, verify=False)
        return
    place = source.tell() if hasattr(source, "tell") else None
    content = _load(source, map_location="meta", weights_only=weights_only)
    if place is not None:
        source.seek(place)
    yield source, content


def parts_in_config(checkpoint: CheckpointDict) -> dict[str, Any] | None:
    """For a checkpoint of the command that does not describe its parts itself."""
    if (config := command_config(checkpoint)) is None:
        return None
    arguments = config["model"].get("init_args", {})
    parts = {name: arguments[name] for name in ("method", "transductive") if name in arguments}
    if isinstance(method := parts.get("method"), dict):
        home, _, name = method["class_path"].rpartition(".")
        parts["method"] = {"__class__": (home, name), "arguments": ((), method.get("init_args", {}))}
    return parts
