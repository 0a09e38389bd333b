"""Writes and reads the folder of a saved `Labeller`, which is the output of `tune`."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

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


def require_replaceable(folder: Path, inputs: Collection[Path] = ()) -> None:
    """Raises unless the folder can be created, is empty, or holds only files that `write` put there and no input."""
    written = set()
    with suppress(bl.BilevelError, ValueError, LookupError, TypeError):
        written = {folder / name for name in (ABOUT, *json.loads(bl.read_text(folder / ABOUT))["files"])}
    remedy = "Choose another `--output`."
    guard = bl.OutputGuard(folder.parent, "`tune`", remedy, inputs, recognises=written.__contains__)
    guard.check(folder, is_folder=True)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def write(
    folder: Path, backbone: Pretrained, labels: list[str], head: FittedHead, estimate: AccuracyEstimate | None
) -> None:
    """Saves the backbone, the head and their metadata, and replaces the folder atomically."""
    require_replaceable(folder)
    try:
        folder.resolve().parent.mkdir(parents=True, exist_ok=True)
        with bl.atomic_folder(folder) as temporary:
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
            require_replaceable(folder)  # A file may have been put there meanwhile.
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
        inputs: Any = int(metadata["base"].get("inputs") or 1)
        backbone = Pretrained(str(folder.absolute() / _BACKBONE), train="none", inputs=inputs)
        backbone.image_range = metadata["range"]
        backbone.autocast = {name: dtype for dtype, name in PRECISIONS.items()}[metadata.get("precision", "32-true")]
        return backbone, metadata["labels"], head, metadata["estimate"] and AccuracyEstimate(**metadata["estimate"])
