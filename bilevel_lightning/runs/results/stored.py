"""The result of one test as a run folder stores it, and the reading of all of a run's results."""

import dataclasses
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...core.errors import BilevelError
from ...runtime.logging import warn
from ...storage.checkpoint_format import ConfigDict
from ...storage.text import read_text
from ..folder import RunFolder

RESULT, EPISODES, CLASSES = "result.json", "episodes.csv", "classes.csv"

Protocol = dict[str, Any]
"""What a test's episodes depend on: the class of the `data`, its `root`, their number, and settings such as `ways`."""


@dataclass(frozen=True)
class StoredResult:
    """The scores of one test on one data set, which are the content of `result.json`.

    Attributes:
        scores: The means and their intervals, such as `accuracy` and `accuracy_ci95`, and `transductive`.
        variant: How the tested model differs from the run's own, such as by its checkpoint.
        training: The `training_stamp` of the run when it was tested.
        seed: The seed of the run's training episodes.
        checksum: A checksum of all episodes. Only results with the same one are paired.
        by_episode: Each episode's value of `accuracy` and of `upper_loss`.
        by_class: The accuracy of each class that had a query.
        is_own: Whether it is the test with which the run has ended, or a repetition of that.
    """

    protocol: Protocol
    scores: dict[str, float]
    variant: list[str] = field(default_factory=list)
    training: list[float] | None = None
    seed: int | None = None
    checksum: str | None = None
    by_episode: dict[str, list[float]] = field(default_factory=dict)
    by_class: dict[str, float] = field(default_factory=dict)
    is_own: bool = False

    def as_json(self) -> bytes:
        return json.dumps(dataclasses.asdict(self), indent=1).encode() + b"\n"

    @classmethod
    def read(cls, path: Path) -> "StoredResult | None":
        """Returns the file's result, or `None` if it is something else."""
        with suppress(BilevelError, ValueError, TypeError):
            return cls(**json.loads(read_text(path)))
        return None


def training_stamp(results: Mapping[str, float] | None) -> list[float] | None:
    """Returns what tells a finished run from any other training in its folder, given its `metrics.json`."""
    return None if results is None else [results["progress/steps"], results.get("progress/seconds", 0.0)]


def scores_of(results: Mapping[str, float | None], key: str) -> dict[str, float]:
    """Returns the scores of the set `key`, which is "test" or "test/NAME", without that prefix."""
    named = ((*name.rpartition("/")[::2], value) for name, value in results.items())
    return {score: float("nan") if value is None else value for prefix, score, value in named if prefix == key}


def data_arguments(config: ConfigDict | None) -> dict[str, Any]:
    return ((config or {}).get("data") or {}).get("init_args") or {}


def data_source(config: ConfigDict | None, key: str = "test") -> Protocol:
    """Returns the names of the data's class and of its root, which is that of the set `key` if it has several."""
    class_path, root = ((config or {}).get("data") or {}).get("class_path", ""), data_arguments(config).get("root")
    roots = [Path(str(path)).name for path in (root if isinstance(root, list) else [root]) if path]
    source = {"data": class_path.rpartition(".")[2], "root": key.partition("/")[2] or " and ".join(roots)}
    return {name: value for name, value in source.items() if value}


def episode_sizes(config: ConfigDict | None) -> Protocol:
    """Returns the sizes of the test's episodes, as far as the data's arguments have them under the usual names."""
    arguments = data_arguments(config)
    names = ("varying", "query_skew") if arguments.get("varying") else ("ways", "shots", "queries", "query_skew")
    return {name: arguments[name] for name in names if isinstance(arguments.get(name), int | float)}


def command_config_of(folder: RunFolder) -> ConfigDict | None:
    """Returns the run's config if the command wrote it. That of a run from Python may hold anything."""
    config = folder.read_config()
    return config if config and {"seed_everything", "trainer", "model", "data"} <= config.keys() else None


def results_of(folder: RunFolder) -> list[StoredResult]:
    """Returns the tests of a finished run's final weights, the latest first if one was repeated.

    The run's own test comes from `metrics.json` if it has no rows, as in other tasks and in earlier releases.
    """
    if (final := folder.read_results()) is None:
        return []
    paths = sorted(folder.tests.glob(f"*/{RESULT}"), key=lambda path: -path.stat().st_mtime_ns)
    results = []
    for path, result in zip(paths, map(StoredResult.read, paths), strict=True):
        if result is None:
            warn(f"{path} is left out, since it is damaged or was not written by a test.")
        elif result.training == training_stamp(final):
            results.append(result)
        else:
            warn(f"{path.parent} is left out, since the run was trained after that test. Test it again.")
    if any(result.is_own for result in results):
        return results
    config = command_config_of(folder)
    sets = [name.rpartition("/")[0] for name in final if name.startswith("test/") and name.endswith("/upper_loss")]
    for key in [key for key in sets if key != "test"] or sets:
        scores = scores_of(final, key)
        episodes = {"episodes": int(scores["episodes"])} | episode_sizes(config) if "episodes" in scores else {}
        results.append(StoredResult(data_source(config, key) | episodes, scores))
    return results
