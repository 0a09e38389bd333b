"""Downloads a model from the Hugging Face Hub into its client's cache, and falls back on a whole cached one."""

import errno
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from json import JSONDecodeError
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

import bilevel_lightning as bl

from ..extras import first_line, imported
from .model_files import Use, first_files, is_cut_short, lacking_files, read_settings, wanted_files

_COMMIT = re.compile("[0-9a-f]{40}")
_SECONDS_IF_CACHED, _SECONDS = 10, 120  # How long the Hub may take to name a commit or to list its files.
_LISTING_TRIES = 6  # The client makes this many in each round of a download.


class _Absent(Exception):
    """The repository lacks the file that this exception names."""


class Repository:
    """A model on the Hub, and its entry in the cache.

    Args:
        name: The model's name.
        use: What is loaded from it, which decides the files.
    """

    def __init__(self, name: str, use: Use) -> None:
        self._name, self._use = name, use
        self._hub, self._errors = imported("huggingface_hub", "text"), imported("huggingface_hub.errors", "text")
        cache = imported("huggingface_hub.constants", "text").HF_HUB_CACHE
        self._entry = Path(cache, "--".join(["models", *name.split("/")])).expanduser()

    def snapshot(self, revision: str | None) -> Path:
        """Returns a folder with the whole model, whose name is its commit.

        It is the Hub's present commit of the revision, or a cached one if the Hub fails in any way.
        """
        is_cached = self._cached(revision) is not None
        try:
            with _limited_client(is_cached):
                folder = self._update(revision or "main") if is_cached else self._download(revision)
        except Exception as error:  # The client lets through the errors of its HTTP library and of parsing.
            # The attempt may have brought the list of files, which can show that the cached model is only a part.
            if (cached := self._cached(revision)) is None:
                raise bl.BilevelError(self._explanation(error, revision)) from None
            rank_zero_info(
                f"The Hugging Face Hub did not give {self._name} ({_cause(error)}), so its cached commit "
                f"{cached.name} is used."
            )
            folder = cached
        if self._may_lack_pooling(folder):
            rank_zero_warn(
                f"The cache does not tell whether {self._name} has a pooling of its own, so it gets the mean over its "
                "tokens. Load it once where the Hugging Face Hub can be reached."
            )
        return folder

    def _update(self, revision: str) -> Path:
        """Downloads the revision's present commit, and only then points the cache's reference to it.

        The client would move the reference first, and a failure would leave it at a part of the model.
        """
        if _COMMIT.fullmatch(revision) and self._sizes(self._entry / "snapshots" / revision):
            return self._download(revision)  # A commit never changes, so this asks only for files that are missing.
        commit = self._hub.model_info(self._name, revision=revision).sha
        if not _COMMIT.fullmatch(str(commit)):
            raise ValueError("its answer names no commit")
        folder, reference = self._download(commit), self._entry / "refs" / revision
        if commit not in (revision, self._references().get(revision)):
            with suppress(OSError):  # The cache may be read-only.
                reference.parent.mkdir(parents=True, exist_ok=True)
                with bl.atomic_write(reference, shared=True) as file:
                    file.write(commit.encode())
        return folder

    def _download(self, revision: str | None) -> Path:
        """Downloads the files of one commit in rounds, since the content of some decides which others are read."""
        asked = set(first_files(self._use))
        folder = Path(self._hub.snapshot_download(self._name, revision=revision, allow_patterns=sorted(asked)))
        while patterns := self._next_patterns(folder, asked):
            self._hub.snapshot_download(self._name, revision=folder.name, allow_patterns=sorted(patterns))
            asked |= patterns
        sizes = self._sizes(folder) or {}
        for name in list(lacking_files(folder, self._use, sizes)):
            if is_cut_short(folder / name, sizes.get(name, 0)):
                self._hub.hf_hub_download(self._name, name, revision=folder.name, force_download=True)
        if lacking := self._lacking(folder):
            # Without a list of the files, the client has met an error and has passed over it.
            raise _Absent(lacking) if sizes and lacking not in sizes else OSError(f"{lacking} did not arrive")
        return folder

    def _next_patterns(self, folder: Path, asked: set[str]) -> set[str]:
        """Returns a pattern for each wanted file. A file with several possible paths tries one in each round."""
        patterns = set[str]()
        for wanted in wanted_files(folder, self._use):
            if len(wanted.patterns) == 1 or not wanted.found_in(folder):
                patterns.update([pattern for pattern in wanted.patterns if pattern not in asked][:1])
        return patterns

    def _cached(self, revision: str | None) -> Path | None:
        """Returns the revision's snapshot if it is whole.

        Another program's failed update can leave `main` at a part of a commit. It then gets the newest whole snapshot
        that belongs to no other branch or tag.
        """
        revision, references, snapshots = revision or "main", self._references(), self._entry / "snapshots"
        candidates = [snapshots / references.get(revision, revision)]
        if revision == "main":
            others = (folder for folder in snapshots.glob("*") if folder.name not in references.values())
            candidates += sorted(others, key=lambda folder: -folder.stat().st_mtime)
        for folder in candidates:
            with suppress(bl.BilevelError):  # A damaged file makes the snapshot a part.
                if _COMMIT.fullmatch(folder.name) and folder.is_dir() and not self._lacking(folder):
                    return folder
        return None

    def _references(self) -> dict[str, str]:
        """Returns the cached commit of each branch and tag."""
        folder = self._entry / "refs"
        files = (file for file in folder.rglob("[!.]*") if file.is_file() and file.suffix != ".tmp")
        return {file.relative_to(folder).as_posix(): file.read_text().strip() for file in files}

    def _sizes(self, snapshot: Path) -> dict[str, int] | None:
        """Returns the size of each file in the repository, if the client has cached that list."""
        try:
            return {file.path: file.size for file in self._hub.get_cached_repo_tree(self._name, revision=snapshot.name)}
        except self._errors.CachedRepoTreeNotFoundError:
            return None

    def _lacking(self, snapshot: Path) -> str | None:
        return next(lacking_files(snapshot, self._use, self._sizes(snapshot)), None)

    def _may_lack_pooling(self, snapshot: Path) -> bool:
        """Returns whether transformers has cached a bare text encoder, whose repository may hold more."""
        known_absent = self._entry / ".no_exist" / snapshot.name
        architecture = "".join(read_settings(snapshot / "config.json").get("architectures") or ())
        return (
            self._use == "backbone"
            and self._sizes(snapshot) is None
            and (snapshot / "tokenizer_config.json").exists()
            and not any((folder / "modules.json").exists() for folder in (snapshot, known_absent))
            and not re.search("For[A-Z]|LMHead", architecture)  # sentence-transformers saves no model with a head.
        )

    def _explanation(self, error: BaseException, revision: str | None) -> str:
        """Returns the cause and the remedy of a failed download, for a model that is not whole in the cache."""
        name, errors, response = self._name, self._errors, _response(error)
        status, path = (response.status_code, response.request.url.path) if response is not None else (None, "")
        if any(isinstance(part, errors.GatedRepoError) for part in (error, error.__cause__)):
            return f"{name} is gated. Accept its terms on its page at the Hugging Face Hub, and run `hf auth login`."
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EACCES, errno.EROFS, errno.EDQUOT):
            return f"{name} cannot be stored ({error}). Make room, or set `HF_HOME` to another folder."
        is_refused_later = "/resolve/" in path or ("/tree/" in path and not revision)  # The Hub has named the commit.
        if isinstance(error, errors.RevisionNotFoundError) and (revision or not is_refused_later):
            return f"{name} has no revision {revision or 'main'!r}. Give a branch, a tag or a commit that it has."
        if isinstance(error, _Absent):
            return f"{name} has no {error}. Give a model that transformers, timm or sentence-transformers has saved."
        elsewhere = f"run `hf download {name} --local-dir FOLDER` elsewhere and give that folder"
        has_part = any(self._entry.glob("snapshots/*/*"))
        state = f"{'only partly' if has_part else 'not'} in this machine's cache"
        if status in (401, 403, 404) and (has_part or is_refused_later):
            return (
                f"{name} is {state}, and the Hugging Face Hub or a proxy refuses its files (HTTP {status}). Try "
                f"again, run `hf auth login` for a private model, or {elsewhere}."
            )
        if isinstance(error, errors.HFValidationError) or status in (401, 403, 404):
            return (
                f"{name} is no folder, and the Hugging Face Hub gives no model of that name. Check the spelling, which "
                "is OWNER/MODEL. For a private model, run `hf auth login`."
            )
        return (
            f"{name} is {state}, and the Hugging Face Hub cannot be reached ({_cause(error)}). Connect, or {elsewhere}."
        )


@contextmanager
def _limited_client(is_cached: bool) -> Iterator[None]:
    """Limits how long the Hub's client waits, and hides its output outside a terminal.

    Its requests for a commit and for the list of files have no time limit, and it repeats others for half a minute.
    With a cached model to fall back on, the first such failure ends the attempt.
    """
    hub, utils = imported("huggingface_hub", "text"), imported("huggingface_hub.utils", "text")
    seconds, listings = _SECONDS_IF_CACHED if is_cached else _SECONDS, Counter[str]()

    def limit(request: Any) -> None:
        request.extensions["timeout"] = {step: own or seconds for step, own in request.extensions["timeout"].items()}
        if "/tree/" in request.url.path:
            listings[str(request.url)] += 1
            if listings[str(request.url)] > (1 if is_cached else _LISTING_TRIES):
                raise OSError("its list of files did not arrive")

    def refuse_busy(response: Any) -> None:
        if is_cached and (response.status_code in (408, 429) or response.is_server_error):
            raise OSError(f"HTTP {response.status_code}")

    with ExitStack() as undo:
        for kind, hook in (("request", limit), ("response", refuse_busy)):
            hooks = hub.get_session().event_hooks[kind]
            hooks.append(hook)
            undo.callback(hooks.remove, hook)
        undo.enter_context(bl.quiet("huggingface_hub"))
        if not utils.are_progress_bars_disabled() and not sys.stderr.isatty():
            utils.disable_progress_bars()
            undo.callback(utils.enable_progress_bars)
        yield


def _response(error: BaseException) -> Any:
    """Returns the Hub's response that caused the error, or `None` if there was none."""
    failed = imported("huggingface_hub.errors", "text").HfHubHTTPError
    causes: list[Any] = [error, error.__cause__]
    return next((cause.response for cause in causes if isinstance(cause, failed)), None)


def _cause(error: BaseException) -> str:
    if (response := _response(error)) is not None:
        return f"HTTP {response.status_code}"
    if isinstance(error, _Absent):
        return f"its present commit has no {error}"
    return "its answer is no JSON" if isinstance(error, JSONDecodeError) else first_line(error.__cause__ or error)
