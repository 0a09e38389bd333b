"""Names a test that has just ended by its protocol, and writes its rows to the run folder."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_warn

from ...core.errors import BilevelError
from ...episodic.data import EpisodicData
from ...episodic.outcomes import Outcome, Row, outcomes_of
from ...storage.checkpoint_format import ConfigDict
from ...storage.files import atomic_write
from ...storage.text import write_csv
from ...training.data import StepData
from ..folder import RunFolder, numbered
from ..recognition import guard_of_test
from ..settings import differences, setting, short_form
from .stored import (
    CLASSES,
    EPISODES,
    RESULT,
    Protocol,
    StoredResult,
    data_arguments,
    data_source,
    episode_sizes,
    scores_of,
    training_stamp,
)

_MAX_NAME_LENGTH = 60  # W&B makes an artifact's name of it, with the run's id, and allows those 128 characters.
_NAMED_APART = ("test_episodes", "varying", "ways", "shots")  # A protocol has the values that the test has used.


class Tested(NamedTuple):
    """A test on one data set. Its `name` is that of its folder, and of its section in W&B."""

    name: str
    result: StoredResult
    outcome: Outcome


class Setup(NamedTuple):
    """What was tested.

    Attributes:
        config: The settings of the test, if the command ran it.
        trained: The settings with which the weights were trained.
        training: The `training_stamp` of their run.
        checkpoint: The name of their file.
    """

    config: ConfigDict | None
    trained: ConfigDict | None
    training: list[float] | None
    checkpoint: str = "best.ckpt"

    def data_changes(self) -> dict[str, str]:
        """Returns the data's settings that differ from those in training, apart from its place and its seed."""
        changes = differences("data", data_arguments(self.trained or self.config), data_arguments(self.config))
        return {key.removeprefix("data."): str(new) for key, _, new, _ in changes if key != "data.seed"}

    def has_other_data(self) -> bool:
        """Returns whether the data has another class or root than in training."""
        return data_source(self.config) != data_source(self.trained or self.config)

    def variant(self) -> list[str]:
        """Returns how the tested model differs from the one that its run has tested."""
        before, now = (setting(config, "model") for config in (self.trained or self.config, self.config))
        changes = (change for change in differences("model", before, now) if not change.key.startswith("model.solver"))
        labels = [short_form(change.key, change.new, is_class=change.is_class) for change in changes]
        return labels + ([] if self.checkpoint == "best.ckpt" else [self.checkpoint])

    def name(self, key: str, settings: Protocol) -> str:
        """Returns a name for the test of the set `key`: its ways and shots, and whatever differs from training."""
        source, changes = data_source(self.config, key), self.data_changes()
        parts = [source.get("root") or source["data"]] if key != "test" or self.has_other_data() else []
        if {"ways", "shots"} <= settings.keys():
            parts.append(f"{settings['ways']}way-{settings['shots']}shot")
            changes = {name: value for name, value in changes.items() if name not in ("ways", "shots")}
        parts += [*(f"{name}={value}" for name, value in changes.items()), *self.variant()]
        return re.sub(r"[^\w=-]+", "_", "-".join(parts) or "default")[:_MAX_NAME_LENGTH]


def tested_sets(trainer: Trainer, data: StepData, results: dict[str, float], setup: Setup) -> list[Tested]:
    """Returns each set of episodes in the test that gave `results`, on rank 0. It is a collective call."""
    outcomes = outcomes_of(data, results, trainer.world_size) if isinstance(data, EpisodicData) else []
    return [_tested(outcome, results, setup) for outcome in outcomes] if trainer.is_global_zero else []


def _tested(outcome: Outcome, results: dict[str, float], setup: Setup) -> Tested:
    rows = outcome.episode_rows
    given = {name: value for name, value in outcome.data.episode_settings().items() if value is not None}
    own = {"episodes": len(rows)} | episode_sizes(setup.config) | given
    changes = {key: value for key, value in setup.data_changes().items() if key not in _NAMED_APART}
    result = StoredResult(
        data_source(setup.config, outcome.key) | changes | own,
        scores_of(results, outcome.key),
        setup.variant(),
        setup.training,
        outcome.data.seed,
        hashlib.sha256("".join(row["checksum"] for row in rows).encode()).hexdigest()[:16],
        {name: [row[name] for row in rows] for name in ("accuracy", "upper_loss") if name in rows[0]},
        {row["class"]: row["accuracy"] for row in outcome.class_rows if row["queries"]},
        is_own=not (setup.variant() or setup.data_changes() or setup.has_other_data()),
    )
    return Tested(setup.name(outcome.key, own), result, outcome)


def write_own_test(
    trainer: Trainer, data: StepData, folder: RunFolder, config: ConfigDict | None, results: dict[str, float]
) -> list[Tested]:
    """Writes the test with which a run ends, given the content of its `metrics.json`. It is a collective call."""
    return write_tests(folder, tested_sets(trainer, data, results, Setup(config, config, training_stamp(results))))


def write_tests(folder: RunFolder, tests: Sequence[Tested]) -> list[Tested]:
    """Writes each test to a folder of its own, and returns those that were written, with their folders' names.

    The name gets a number if it is taken by another test of the same weights, or by a file of the user's. A run folder
    that cannot be written gives a warning, since its checkpoint can be tested all the same.
    """
    written = []
    try:
        for test in tests:
            folder.tests.mkdir(exist_ok=True)
            place = next(path for path in numbered(folder.tests / test.name) if _is_free(path, test.result))
            place.mkdir(exist_ok=True)
            with guard_of_test(place).recording():
                _write_rows(place / EPISODES, test.outcome.episode_rows)
                _write_rows(place / CLASSES, test.outcome.class_rows)
                with atomic_write(place / RESULT) as file:
                    file.write(test.result.as_json())
            written.append(test._replace(name=place.name))
    except OSError as error:
        rank_zero_warn(
            f"The test's rows are not kept, since {folder.tests} cannot be written: {error.strerror}. Make that a "
            "folder that you can write, or copy the run, and test again."
        )
    return written


def _is_free(place: Path, result: StoredResult) -> bool:
    """Returns whether writing the result there would replace no more than the same test, or an outdated one."""
    if not (place.exists() or place.is_symlink()):
        return True
    with suppress(BilevelError):
        for name in (RESULT, EPISODES, CLASSES):
            guard_of_test(place).check(place / name)
        if not (place / RESULT).exists():
            return place.is_dir()
        if (stored := StoredResult.read(place / RESULT)) is None:
            return False
        identities = [(own.protocol, own.variant, own.checksum) for own in (stored, result)]
        return identities[0] == identities[1] or stored.training != result.training
    return False


def _write_rows(path: Path, rows: Sequence[Row]) -> None:
    if rows:
        write_csv(path, [list(rows[0]), *(list(row.values()) for row in rows)])
