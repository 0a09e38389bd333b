"""Writes and reads the folder of a saved `Labeller`, which is the output of `tune`."""

import json
import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import bilevel_lightning as bl

from ..extras import first_line, imported
from ..pretrained.backbone import Pretrained
from ..pretrained.batches import PRECISIONS
from ..pretrained.hub import loading
from .head import FittedHead
from .kernel import Kernel
from .tuning import AccuracyEstimate

FORMAT = 2  # a head of format 1 has no kernel
ABOUT, _HEAD, _BACKBONE = "labeller.json", "head.safetensors", "backbone"


def require_replaceable(folder: Path) -> None:
    """Raises unless the folder can be created, is empty, or holds only files that `write` has put there."""
    if not folder.exists():
        parent = next(parent for parent in folder.absolute().parents if parent.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise bl.BilevelError(f"{folder} cannot be made in {parent}. Choose another `--output`.")
        return
    if not folder.is_dir() or folder.resolve() == Path.cwd():
        raise bl.BilevelError(f"{folder} is a file or the current folder. Give `--output` a new folder's name.")
    written = set()
    with suppress(bl.BilevelError, ValueError, LookupError, TypeError):
        written = {ABOUT, *json.loads(bl.read_text(folder / ABOUT))["files"]}
    if foreign := sorted(set(_files_in(folder)) - written):
        raise bl.BilevelError(
            f"{folder} holds {foreign[0]}, which `tune` did not write, so it is not overwritten. Choose another "
            "`--output`, or move that away."
        )


def _files_in(folder: Path) -> list[str]:
    files = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in files if path.name != ".DS_Store")


def write(
    folder: Path, backbone: Pretrained, labels: list[str], head: FittedHead, estimate: AccuracyEstimate | None
) -> None:
    """Saves the backbone, the head and their metadata, and replaces the folder atomically."""
    require_replaceable(folder)
    try:
        folder.resolve().parent.mkdir(parents=True, exist_ok=True)
        with bl.atomic_folder(folder.resolve()) as temporary:
            backbone.save(temporary / _BACKBONE)
            tensors = {"matrix": head.matrix} | ({"anchors": head.kernel.anchors} if head.kernel else {})
            imported("safetensors.torch").save_file(tensors, temporary / _HEAD)
            metadata = {
                "format": FORMAT,
                "base": backbone.base.identity(),
                "labels": labels,
                "files": _files_in(temporary),
            }
            metadata |= {"penalty": head.penalty, "scale": head.scale, "estimate": estimate and asdict(estimate)}
            metadata |= {"sharpness": head.kernel and head.kernel.sharpness, "knee": head.knee}
            metadata |= {"range": backbone.image_range, "precision": PRECISIONS[backbone.autocast]}
            (temporary / ABOUT).write_text(json.dumps(metadata, indent=2))
    except bl.BilevelError:
        raise
    except Exception as error:  # safetensors raises its own exception type for a full disk
        raise bl.BilevelError(f"{folder} cannot be written: {first_line(error)}. Choose another `--output`.") from None


def read(folder: Path) -> tuple[Pretrained, list[str], FittedHead, AccuracyEstimate | None]:
    """Returns the backbone, the labels, the head and the accuracy estimate that `write` has saved."""
    if not (folder / ABOUT).is_file():
        raise bl.BilevelError(f"{folder} has no {ABOUT}. Give a folder that `tune` has written.")
    with loading(str(folder), "result of `tune`", "Run `tune` again"):
        metadata = json.loads(bl.read_text(folder / ABOUT))
        if metadata["format"] > FORMAT:
            raise bl.BilevelError(
                f"{folder} has format {metadata['format']}, which is newer than this package. Upgrade it."
            )
        tensors = imported("safetensors.torch").load_file(folder / _HEAD)
        kernel = Kernel(tensors["anchors"], metadata["sharpness"]) if metadata.get("sharpness") else None
        head = FittedHead(tensors["matrix"], metadata["penalty"], metadata["scale"], kernel, metadata.get("knee"))
        backbone = Pretrained(str(folder.absolute() / _BACKBONE), train="none")
        backbone.image_range = metadata["range"]
        backbone.autocast = {name: dtype for dtype, name in PRECISIONS.items()}[metadata.get("precision", "32-true")]
        return backbone, metadata["labels"], head, metadata["estimate"] and AccuracyEstimate(**metadata["estimate"])
