"""Reading, verifying and merging checkpoints, whether they are files or sharded folders.

A run writes its frozen weights once, to a checkpoint of their own. Its other checkpoints hold a placeholder for each.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from torch import Tensor

from ..core.errors import BilevelError
from ..core.trees import map_nodes
from . import checkpoint_folder as folders
from .checkpoint_format import KEY, CheckpointDict, load_file, package_entry
from .files import atomic_write
from .ownership import OutputGuard
from .temporary import temporary_file

PATTERN = "frozen-*.ckpt"
_PLACEHOLDER = "__frozen__"
_MAPPED_BYTES = 2**20  # A larger tensor is merged in a memory-mapped file.


def without_frozen(checkpoint: CheckpointDict, weights: Mapping[str, Tensor], file_name: str) -> CheckpointDict:
    """Returns the checkpoint with a placeholder for each of `weights`, which are matched by identity."""
    placeholders = {id(weight): {_PLACEHOLDER: name} for name, weight in weights.items()}
    checkpoint = map_nodes(lambda value, _: placeholders.get(id(value)), checkpoint)
    checkpoint[KEY]["frozen"] = file_name
    return checkpoint


def frozen_file(checkpoint: object, path: str | Path) -> Path | None:
    """Returns the file of frozen weights that the checkpoint at `path` needs, or `None` if it needs none."""
    name = checkpoint.get(KEY, {}).get("frozen") if isinstance(checkpoint, dict) else None
    if name is None:
        return None
    for folder in (Path(path).absolute().parent, Path(path).resolve().parent):  # `path` may link into its run.
        if (file := folder / Path(name).name).exists():
            return file
    raise BilevelError(
        f"{path} needs the frozen weights in {name} beside it. Copy that from its run folder too, or run "
        "`bilevel-lightning merge` there for a checkpoint that stands alone."
    )


def with_frozen(checkpoint: CheckpointDict, path: str | Path, read: Callable[[Path], CheckpointDict]) -> CheckpointDict:
    """Returns the checkpoint with the frozen weights in place of their placeholders."""
    if (file := frozen_file(checkpoint, path)) is None:
        return checkpoint
    weights = read(file)["state_dict"]
    checkpoint = map_nodes(
        lambda value, _: weights[value[_PLACEHOLDER]] if isinstance(value, dict) and _PLACEHOLDER in value else None,
        checkpoint,
    )
    del checkpoint[KEY]["frozen"]
    return checkpoint


def open_checkpoint(path: str | Path, *, verify: bool = True, weights_only: bool = True) -> CheckpointDict:
    """Returns a checkpoint without loading its tensors: a file is memory-mapped, and a folder gives its outline."""
    path = Path(path).expanduser()
    if not path.exists() or (path / "config.yaml").exists():
        raise BilevelError(f"There is no checkpoint {path}. Give a run folder's `best.ckpt` or `last.ckpt`.")
    if path.is_dir():
        outline = folders.read_outline(path, weights_only=weights_only)
        checkpoint = outline["checkpoint"]
        if verify:
            folders.verify(path, outline["files"].items())
    else:
        checkpoint = load_file(path, verify=verify, mmap=True, weights_only=weights_only)
    package_entry(checkpoint, str(path))
    frozen_file(checkpoint, path)
    return checkpoint


def read_checkpoint(path: str | Path) -> CheckpointDict:
    """Reads a checkpoint of this package onto the CPU, and runs no code from its files.

    Choose it over `torch.load`, since it also consolidates shards and adds the frozen weights of the run.

    Args:
        path: The checkpoint's file, or the folder of a sharded one.

    Examples:
        >>> bl.read_checkpoint("runs/toy/last.ckpt")["global_step"]  # after `fit --config toy`
        300
    """
    path, checkpoint = Path(path).expanduser(), open_checkpoint(path)
    checkpoint = folders.consolidate(checkpoint, path, _in_memory) if path.is_dir() else load_file(path, verify=False)
    return with_frozen(checkpoint, path, read_checkpoint)


def _in_memory(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="cpu")


def merge_checkpoint(folder: str | Path, output: str | Path, *, weights_only: bool = False) -> None:
    """Writes a checkpoint as one ordinary, self-contained file, which may be larger than memory.

    Use it before you move a checkpoint away from its run, or read it with `torch.load`.

    Args:
        folder: A sharded checkpoint, or one whose frozen weights are in a file beside it.
        output: The file to write, which is none of those that are read. During the merge, its disk needs room for twice
            its size.
        weights_only: Whether to leave out what only resuming needs.

    Examples:
        >>> # after `fit --config toy --config sharded`
        >>> bl.merge_checkpoint("runs/toy-sharded/last.ckpt", "alone.ckpt")
        >>> sorted(torch.load("alone.ckpt")["state_dict"])
        ['lower.0', 'upper.0']
    """
    folder, output, checkpoint = Path(folder).expanduser(), Path(output).expanduser(), open_checkpoint(folder)
    if not folder.is_dir() and frozen_file(checkpoint, folder) is None:
        raise BilevelError(f"{folder} is one ordinary file already. Use it as it is.")
    if output.is_dir() or folder.resolve() in output.resolve().parents:
        raise BilevelError(f"{output} is a folder, or lies in the checkpoint. Give the name of a file elsewhere.")
    inputs = [*filter(None, (folder, frozen_file(checkpoint, folder)))]
    OutputGuard(output.parent, "`merge`", "Give the name of another file.", inputs, named=True).check(output)
    if weights_only:
        dropped = ("callbacks", "optimizer_states", "lr_schedulers")
        checkpoint = {name: value for name, value in checkpoint.items() if name not in dropped}
        checkpoint[KEY].pop("training", None)

    def on_disk(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        count = torch.Size(shape).numel()
        if count * dtype.itemsize <= _MAPPED_BYTES or not hasattr(os, "posix_fallocate"):
            return _in_memory(shape, dtype)
        with temporary_file(output) as (scratch, file):
            os.posix_fallocate(file.fileno(), 0, count * dtype.itemsize)  # Else a full disk raises SIGBUS.
            return torch.from_file(str(scratch), shared=True, size=count, dtype=dtype, device="cpu").view(shape)

    def standalone(path: Path, stored: CheckpointDict) -> CheckpointDict:
        stored = folders.consolidate(stored, path, on_disk) if path.is_dir() else stored
        return with_frozen(stored, path, lambda file: standalone(file, open_checkpoint(file)))

    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(output) as file:
            torch.save(standalone(folder, checkpoint), file)
    except (OSError, RuntimeError) as error:
        cause = error.__context__ or error
        raise BilevelError(f"{output} cannot be written: {cause}. Make room, or choose another place.") from None
