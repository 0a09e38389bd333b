"""Telling a run's own files by their content, where the folder's record of outputs cannot.

Checkpoints and `metrics.csv` change too often to be recorded, and earlier releases kept no record.
"""

import filecmp
import json
import re
from contextlib import suppress
from pathlib import Path

import yaml

from ..core.errors import BilevelError
from ..engine.state.folder_store import is_state
from ..storage.checkpoint_folder import is_part
from ..storage.checkpoint_format import ConfigDict, DamagedCheckpointError, load_file, package_entry, verify_file
from ..storage.checkpoints import PATTERN
from ..storage.ownership import OutputGuard
from ..storage.text import read_text

TESTS = "test-results"

_OWN_COLUMN = re.compile(r"[,;]'?(progress/|lr-|\w+/upper_loss)")
_EARLIER_OUTPUTS = re.compile(
    r"(report|episode|suspects)\.png|(weights|mixture|scores)\.csv|selected\.\w+|highlights\.json"
    r"|model/((adapter_)?model(-\d+-of-\d+)?\.safetensors(\.index\.json)?|(adapter_|generation_|tokenizer_)?config\.json"
    r"|tokenizer\.(json|model)|(vocab|special_tokens_map|added_tokens)\.json|merges\.txt|chat_template\.jinja)"
)


def is_run_file(guard: OutputGuard, file: Path) -> bool:
    """Returns whether a run wrote this file in the guard's folder. A copy in a folder without a run is the user's."""
    folder, name = guard.folder, file.relative_to(guard.folder).parts[0]
    if name in ("last.ckpt", "previous.ckpt", "best.ckpt") or Path(name).match(PATTERN):
        is_checkpoint = _is_checkpoint(file) if file == folder / name else is_part(file)
        return is_checkpoint and (name != "best.ckpt" or _has_run(guard))
    if name == TESTS:
        return guard_of_test(file.parent).is_ours(file)
    match name:
        case "metrics.csv":
            return _is_history(file) or (not file.stat().st_size and _has_run(guard))
        case "config.yaml":
            return not file.is_symlink() and _has_run(guard) and _is_config(file)
        case "metrics.json":
            return results_in(file) is not None
        case ".options.json":
            return _has_run(guard)
        case "wandb-id.txt":
            return _has_run(guard) and len(file.read_bytes().split()) == 1
        case "states":
            return is_state(file)
    return "metrics.json" not in guard.recorded() and _is_earlier_output(folder, file)


def guard_of_test(place: Path) -> OutputGuard:
    """Returns the guard of one test's folder. Each has a record of its own, so a copy of the folder stays ours."""
    return OutputGuard(place, "`test`", "Move it away, and test again.")


def results_in(file: Path) -> dict[str, float] | None:
    """Returns the content of a run's `metrics.json`, or `None` if the file is something else."""
    with suppress(json.JSONDecodeError):
        results = json.loads(read_text(file))
        if isinstance(results, dict) and "progress/steps" in results:
            return results
    return None


def config_text(config: ConfigDict) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _has_run(guard: OutputGuard) -> bool:
    """Returns whether a run has started in the folder. One that was stopped in its first step has no checkpoint."""
    folder = guard.folder
    if any((folder / name).exists() for name in ("last.ckpt", "previous.ckpt")) or "config.yaml" in guard.recorded():
        return True
    with suppress(OSError):
        if b'"bundled_digest":' in (folder / ".options.json").read_bytes():
            return True
    return _is_history(folder / "metrics.csv") or is_state(folder / "states" / "identity.pt")


def _is_checkpoint(file: Path) -> bool:
    """Returns whether the file is a checkpoint of this package, or what damage has left of a checkpoint."""
    with suppress(BilevelError):
        package_entry(load_file(file, verify=False, mmap=True))
        return True
    try:
        verify_file(file)
    except DamagedCheckpointError:
        with file.open("rb") as content:
            # A run gets past a damaged `last.ckpt` only if it has a whole `previous.ckpt`.
            return file.name == "last.ckpt" or content.read(4).strip(b"\0") in (b"PK\3\4", b"")
    return False


def _is_history(file: Path) -> bool:
    with suppress(BilevelError):
        header = read_text(file).partition("\n")[0]
        return header.startswith(("step,", "step;")) and _OWN_COLUMN.search(header) is not None
    return False


def _is_config(file: Path) -> bool:
    """Returns whether the file is all the settings of a run as a run writes them, and so without a user's comments."""
    with suppress(BilevelError, yaml.YAMLError):
        config = yaml.safe_load(text := read_text(file))
        if not isinstance(config, dict) or text != config_text(config):
            return False
        if {"seed_everything", "trainer", "model", "data", "run"} == config.keys():
            return True
        return config == package_entry(load_file(file.with_name("last.ckpt"), verify=False, mmap=True))["config"]
    return False


def _is_earlier_output(folder: Path, file: Path) -> bool:
    """Returns whether a run of an earlier release wrote the file when it finished, here or in a copy that it kept."""
    name = file.relative_to(folder)
    for end in (folder, *folder.glob("finished-*")):
        with suppress(OSError, BilevelError):
            is_kept = results_in(end / "metrics.json") and (end == folder or filecmp.cmp(file, end / name, False))
            if is_kept and _was_written_at_the_end(end, name):
                return True
    return False


def _was_written_at_the_end(folder: Path, name: Path) -> bool:
    """Judges by the time, since outputs come between the best weights and the report, or else by the name."""
    with suppress(OSError):
        names = "last.ckpt", "best.ckpt", name, "report.png", "metrics.json"
        last, best, output, report, results = ((folder / part).stat().st_mtime for part in names)
        if last <= best < report <= results:  # A copy of the folder may have lost the times.
            return best <= output <= report
    return _EARLIER_OUTPUTS.fullmatch(name.as_posix()) is not None
