"""From a model's name to a folder on this machine, and the faults of loading it in plain words."""

import errno
import json
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..extras import first_line, imported

_CONFIG_FILES = ["*.json", "*.txt", "*.model", "*.jinja", "*.tiktoken"]
_OTHER_FORMATS = ["onnx/*", "openvino/*", "coreml/*", "original/*", "*.fp16.*", "consolidated*", "open_clip_*"]


class Location(NamedTuple):
    """
    Attributes:
        revision: The hub's commit, or `None` for a folder.
    """

    folder: Path
    revision: str | None

    def settings(self, name: str = "config.json") -> Any:
        """One of its JSON files, or `{}`."""
        try:
            return json.loads(bl.read_text(self.folder / name)) if (self.folder / name).is_file() else {}
        except json.JSONDecodeError as error:
            raise bl.BilevelError(f"{self.folder / name} is damaged ({error}). Save or download it again.") from None


def locate(name: str, revision: str | None = None, extra: str = "pretrained") -> Location:
    """A folder is taken as it is. A hub's model is fetched into its cache, under whose locks a node fetches it once."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        return Location(folder, None)
    if folder.exists() or name.startswith((".", "/", "~")) or name.count("/") > 1 or not name:
        raise bl.BilevelError(f"{name} is no folder. Give a model's folder, or a name on the Hugging Face Hub.")
    hub = imported("huggingface_hub", extra)
    name = name.removeprefix("hf_hub:").removeprefix("hf-hub:")
    try:
        for weights in ("*.safetensors", "*pytorch_model*.bin"):
            files = {"allow_patterns": [*_CONFIG_FILES, weights], "ignore_patterns": _OTHER_FORMATS}
            with _without_progress_bars():
                folder = Path(hub.snapshot_download(name, revision=revision, **files))
            if any(folder.rglob(weights)):
                break
    except Exception as error:  # the client passes on those of its HTTP library too
        raise bl.BilevelError(_download_error_message(error, name, revision)) from None
    return Location(folder, folder.name)


@contextmanager
def _without_progress_bars() -> Iterator[None]:
    """The client draws several even when all is in its cache."""
    utils = imported("huggingface_hub.utils", "text")  # the package does not import its parts by itself
    disable = not utils.are_progress_bars_disabled() and not sys.stderr.isatty()
    if disable:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        if disable:
            utils.enable_progress_bars()


def _download_error_message(error: BaseException, name: str, revision: str | None) -> str:
    errors, cause = imported("huggingface_hub.errors", "text"), error.__cause__ or error
    status = getattr(getattr(error, "response", None) or getattr(cause, "response", None), "status_code", None)
    if any(isinstance(part, errors.GatedRepoError) for part in (error, cause)):
        return f"{name} is gated. Accept its terms on its page at the Hugging Face Hub, and run `hf auth login`."
    if isinstance(error, errors.RevisionNotFoundError):
        return f"{name} has no revision {revision!r}. Give a branch, a tag or a commit of it, or leave `revision` out."
    if isinstance(error, errors.RepositoryNotFoundError | errors.HFValidationError) or status in (401, 403, 404):
        return (
            f"{name} is no folder, and the Hugging Face Hub gives no model of that name. Check the spelling, which is "
            "OWNER/MODEL. For a private model, run `hf auth login`."
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EACCES, errno.EROFS, errno.EDQUOT):
        return f"{name} cannot be stored ({error}). Make room, or set `HF_HOME` to another folder."
    return (
        f"{name} is not in this machine's cache, and the Hugging Face Hub cannot be reached ({first_line(cause)}). "
        f"Connect, or run `hf download {name} --local-dir FOLDER` elsewhere and give that folder."
    )


def refuse_remote_code(name: str, location: Location) -> None:
    config, modules = location.settings(), location.settings("modules.json")
    unknown = "auto_map" in config and config.get("model_type") not in imported("transformers", "text").CONFIG_MAPPING
    if unknown or any(not module["type"].startswith("sentence_transformers.") for module in modules):
        raise bl.BilevelError(
            f"{name} needs remote code of its own, which is never run here. Choose another model, or load it yourself "
            "with `trust_remote_code=True` and pass that module."
        )


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Their bars, and their report of unused weights, which is a page long."""
    if (transformers := sys.modules.get("transformers")) is not None:
        transformers.utils.logging.disable_progress_bar()
    with bl.quiet("transformers", "sentence_transformers", "timm"):
        yield


@contextmanager
def loading(name: str, what: str, remedy: str) -> Iterator[None]:
    try:
        with quiet_libraries():
            yield
    except bl.BilevelError:
        raise
    except Exception as error:  # each reader of a damaged file has a type of its own
        raise bl.BilevelError(f"{name} holds no {what} that loads ({first_line(error)}). {remedy}.") from None


def checksum(tensors: Iterable[Tensor]) -> str:
    value = 0
    for tensor in tensors:
        value = zlib.crc32(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
