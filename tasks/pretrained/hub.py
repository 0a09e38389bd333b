"""Resolves a model's name to a local folder, and turns errors in downloading and loading it into clear messages."""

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
    """Where a model's files are.

    Attributes:
        folder: The local folder that holds them.
        revision: The commit on the Hub, or `None` if the user gave a folder.
    """

    folder: Path
    revision: str | None

    def settings(self, name: str = "config.json") -> Any:
        """Returns the content of one of the model's JSON files, or `{}` if that file is absent."""
        try:
            return json.loads(bl.read_text(self.folder / name)) if (self.folder / name).is_file() else {}
        except json.JSONDecodeError as error:
            raise bl.BilevelError(f"{self.folder / name} is damaged ({error}). Save or download it again.") from None


def locate(name: str, revision: str | None = None, extra: str = "pretrained") -> Location:
    """Returns the location of a model that is given as a folder or as a name on the Hub.

    A model on the Hub is downloaded into the Hub's cache, whose file locks make each node download it once.
    """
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
    except Exception as error:  # the client also lets the errors of its HTTP library through
        raise bl.BilevelError(_download_error_message(error, name, revision)) from None
    return Location(folder, folder.name)


@contextmanager
def _without_progress_bars() -> Iterator[None]:
    """Hides the Hub client's progress bars outside a terminal. It draws several even if every file is cached."""
    utils = imported("huggingface_hub.utils", "text")  # the package does not import this submodule itself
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
    """Raises if loading the model would need code from its repository."""
    config, modules = location.settings(), location.settings("modules.json")
    unknown = "auto_map" in config and config.get("model_type") not in imported("transformers", "text").CONFIG_MAPPING
    if unknown or any(not module["type"].startswith("sentence_transformers.") for module in modules):
        raise bl.BilevelError(
            f"{name} needs remote code of its own, which is never run here. Choose another model, or load it yourself "
            "with `trust_remote_code=True` and pass that module."
        )


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Silences the model libraries' progress bars, and their page-long report of unused weights."""
    if (transformers := sys.modules.get("transformers")) is not None:
        transformers.utils.logging.disable_progress_bar()
    with bl.quiet("transformers", "sentence_transformers", "timm"):
        yield


@contextmanager
def loading(name: str, what: str, remedy: str) -> Iterator[None]:
    """Loads quietly, and turns any error into a `BilevelError` that names the model and the remedy."""
    try:
        with quiet_libraries():
            yield
    except bl.BilevelError:
        raise
    except Exception as error:  # each file reader raises its own exception type
        raise bl.BilevelError(f"{name} holds no {what} that loads ({first_line(error)}). {remedy}.") from None


def checksum(tensors: Iterable[Tensor]) -> str:
    """Returns the CRC-32 of the tensors' bytes."""
    value = 0
    for tensor in tensors:
        value = zlib.crc32(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data, value)
    return f"{value:08x}"
