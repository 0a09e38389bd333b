"""Writes and reads the folder of a saved `Labeller`, which is the output of `tune`."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..extras import first_line, imported
from ..fewshot.transduction import ClassMeans, Transduction
from ..pretrained.backbone import Pretrained
from ..pretrained.batches import PRECISIONS
from ..pretrained.hub import loading
from .folds import LabelledFeatures
from .head import FittedHead
from .kernel import Kernel
from .tuning import AccuracyEstimate
from .unlabelled import Refinement

FORMAT = 3  # A head of format 1 has no kernel, and one of format 2 has nothing for unlabelled rows or for rejection.
ABOUT, _HEAD, _BACKBONE, _FROZEN = "labeller.json", "head.safetensors", "backbone", "frozen"


@dataclass
class Contents:
    """What a folder holds. `Labeller` describes the first four attributes.

    Attributes:
        means: What learning from unlabelled rows needs of the examples.
        references: What rejection needs: the examples' features from a model that was not trained on them.
        frozen: That model, if it is not `backbone`. It stays in its folder until it is needed.
        refinement: What unlabelled rows have added.
    """

    backbone: Pretrained
    labels: list[str]
    head: FittedHead
    estimate: AccuracyEstimate | None = None
    means: ClassMeans | None = None
    references: LabelledFeatures | None = None
    frozen: Pretrained | Path | None = None
    refinement: Refinement | None = None

    def frozen_model(self) -> Pretrained | None:
        """Returns the model from before tuning, which runs where and how `backbone` does."""
        if isinstance(self.frozen, Path):
            self.frozen = Pretrained(str(self.frozen), train="none", inputs=cast(Any, self.backbone.inputs))
        if self.frozen is not None:
            self.frozen.image_range, self.frozen.autocast = self.backbone.image_range, self.backbone.autocast
            self.frozen.to(next(self.backbone.parameters()).device)
        return self.frozen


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


def _tensors(contents: Contents) -> dict[str, Tensor]:
    head, refinement = contents.head, contents.refinement
    tensors = {"matrix": head.matrix} | ({"anchors": head.kernel.anchors} if head.kernel else {})
    groups = {"means": contents.means, "references": contents.references}
    for name, group in (groups | {"transduction": refinement and refinement.transduction}).items():
        tensors |= (
            {f"{name}.{key}": value.clone().contiguous() for key, value in group._asdict().items()} if group else {}
        )
    return tensors | ({"digests": torch.tensor(refinement.digests, device="cpu")} if refinement else {})


def _group(kind: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """Returns the named tuple of tensors that `_tensors` has stored under this name, or `None`."""
    keys = [f"{name}.{field}" for field in kind._fields]
    return kind(*(tensors[key] for key in keys)) if keys[0] in tensors else None


def write(folder: Path, contents: Contents) -> None:
    """Saves the backbone, the head and their metadata, and replaces the folder atomically."""
    backbone, head, estimate, frozen = contents.backbone, contents.head, contents.estimate, contents.frozen_model()
    require_replaceable(folder)
    try:
        folder.resolve().parent.mkdir(parents=True, exist_ok=True)
        with bl.atomic_folder(folder) as temporary:
            backbone.save(temporary / _BACKBONE)
            if frozen is not None:
                frozen.save(temporary / _FROZEN)
            imported("safetensors.torch").save_file(_tensors(contents), temporary / _HEAD)
            metadata = {
                "format": FORMAT,
                "base": backbone.base.identity(),
                "labels": contents.labels,
                "files": _files_in(temporary),
            }
            metadata |= {"penalty": head.penalty, "scale": head.scale, "estimate": estimate and asdict(estimate)}
            metadata |= {"sharpness": head.kernel and head.kernel.sharpness, "knee": head.knee}
            metadata |= {"range": backbone.image_range, "precision": PRECISIONS[backbone.autocast]}
            metadata |= {"frozen": frozen is not None}
            (temporary / ABOUT).write_text(json.dumps(metadata, indent=2))
            require_replaceable(folder)  # A file may have been put there meanwhile.
    except bl.BilevelError:
        raise
    except Exception as error:  # safetensors raises its own exception type for a full disk
        raise bl.BilevelError(f"{folder} cannot be written: {first_line(error)}. Choose another `--output`.") from None


def read(folder: Path) -> Contents:
    """Returns what `write` has saved."""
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
        transduction = _group(Transduction, "transduction", tensors)
        return Contents(
            backbone,
            metadata["labels"],
            head,
            metadata["estimate"] and AccuracyEstimate(**metadata["estimate"]),
            _group(ClassMeans, "means", tensors),
            _group(LabelledFeatures, "references", tensors),
            folder.absolute() / _FROZEN if metadata.get("frozen") else None,
            transduction and Refinement(transduction, backbone.kind, tensors["digests"].numpy()),
        )
