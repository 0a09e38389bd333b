"""The scores of groups of runs under each protocol, and their paired differences."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.errors import BilevelError
from ..folder import RunFolder
from .groups import RunGroup, groups_of
from .intervals import Estimate, mean_of, paired_difference, unpaired_difference
from .stored import Protocol, StoredResult


@dataclass
class Cell:
    """The results of one method's seeds under one protocol, and the name of the score that the table gives."""

    metric: str
    results: list[StoredResult] = field(default_factory=list)

    @property
    def values(self) -> list[float]:
        return [result.scores[self.metric] for result in self.results]

    @property
    def transductive(self) -> bool:
        return any(result.scores.get("transductive") for result in self.results)

    @property
    def by_episode(self) -> list[list[float]]:
        """Each seed's score in each episode. It is empty unless all seeds have those for the same episodes."""
        is_same = len({result.checksum for result in self.results}) == 1
        has_all = is_same and all(self.metric in result.by_episode for result in self.results)
        return [result.by_episode[self.metric] for result in self.results] if has_all else []

    @property
    def over_seeds(self) -> Estimate:
        return mean_of(self.values)

    @property
    def over_episodes(self) -> float | None:
        """The half-width of the interval over episodes, in the way in which `test` prints it for one run."""
        if len(self.results) == 1:
            return self.results[0].scores.get(f"{self.metric}_ci95")
        return mean_of(np.mean(self.by_episode, 0).tolist()).half_width if self.by_episode else None

    def class_accuracy(self, name: str) -> Estimate | None:
        values = [result.by_class[name] for result in self.results if name in result.by_class]
        return mean_of(values) if values else None


class Difference(NamedTuple):
    """A method's score minus the baseline's. It has either the two estimates, or the reason why it has none."""

    baseline: str
    over_episodes: Estimate | None = None
    over_seeds: Estimate | None = None
    obstacle: str | None = None


@dataclass
class Column:
    """The results under one protocol, by method."""

    protocol: Protocol
    title: str = ""
    metric: str = ""
    results: dict[str, dict[str, StoredResult]] = field(default_factory=dict)  # by method, and then by run
    cells: dict[str, Cell] = field(default_factory=dict)
    differences: dict[str, Difference] = field(default_factory=dict)

    @property
    def checksums(self) -> set[str | None]:
        return {result.checksum for runs in self.results.values() for result in runs.values()}


class Table(NamedTuple):
    """A row for each method, and a column for each protocol. `unpaired` says which runs were not paired, and why."""

    methods: list[str]
    columns: list[Column]
    unpaired: list[str]


def table_of(folders: Sequence[RunFolder], metric: str | None = None, baseline: RunFolder | None = None) -> Table:
    """Returns the table of these runs' tests.

    Args:
        folders: The runs.
        metric: The score. The default is a protocol's accuracy if all runs have one, and otherwise its upper loss.
        baseline: A run of the method that the others are compared with, each of which must then have its episodes.
            The default is the first method of each protocol.
    """
    groups, columns, methods = groups_of(folders), list[Column](), dict[str, None]()
    entries = [(group, run.name, result) for group in groups for run in group.runs for result in run.results]
    for group, _, result in sorted(entries, key=lambda entry: (groups.index(entry[0]), entry[2].variant)):
        methods[_method(group, result)] = None
    # The runs' own tests, and then the most common episodes, found the columns and so give them their titles.
    counts = Counter(result.checksum for _, _, result in entries if result.checksum)
    for group, run, result in sorted(
        entries, key=lambda entry: (not entry[2].is_own, -counts[entry[2].checksum or ""])
    ):
        _place(columns, _method(group, result), run, result)
    columns.sort(key=lambda column: _order(column.protocol))
    for column, title in zip(columns, _titles([column.protocol for column in columns]), strict=True):
        column.title, column.metric = title, _metric(column, metric)
        results = {method: [*column.results[method].values()] for method in methods if method in column.results}
        column.cells = {method: Cell(column.metric, own) for method, own in results.items()}
    base = None if baseline is None else _name_of(baseline, groups)
    for column in columns:
        if (first := base or next(iter(column.cells))) in column.cells:
            others = [method for method in column.cells if method != first]
            column.differences = {
                method: _difference(column.cells[method], column.cells[first], first) for method in others
            }
    table = Table([*methods], columns, _unpaired([*methods], columns, base))
    if base is not None and table.unpaired:
        raise BilevelError(
            "\n".join(table.unpaired) + "\nTest these runs on the same data with the same flags, or leave `--baseline` "
            "out for a table with only those differences that can be paired."
        )
    return table


def _method(group: RunGroup, result: StoredResult) -> str:
    return ", ".join([group.name, *result.variant])


def _place(columns: list[Column], method: str, run: str, result: StoredResult) -> None:
    """Adds the result to the column with its episodes or else its protocol, unless it is an older copy of one there."""
    same_episodes = [column for column in columns if result.checksum and result.checksum in column.checksums]
    same_protocol = [column for column in columns if result.protocol == column.protocol]
    for column in (*same_episodes, *same_protocol):
        present = column.results.setdefault(method, {}).setdefault(run, result)
        if (present.protocol, present.checksum) == (result.protocol, result.checksum):
            return
    protocol = result.protocol | ({"checksum": result.checksum} if same_protocol else {})
    columns.append(Column(protocol, results={method: {run: result}}))


def _order(protocol: Protocol) -> tuple[object, ...]:
    return str(protocol.get("data")), protocol.get("root", ""), protocol.get("ways", 0), protocol.get("shots", 0)


def _titles(protocols: Sequence[Protocol]) -> list[str]:
    """Returns each protocol's data, ways and shots, followed by its other settings that not all of them share."""

    def head(protocol: Protocol) -> str:
        source = [protocol[key] for key in ("data", "root") if key in protocol and (key == "data" or has_roots)]
        sizes = [f"{protocol['ways']}-way {protocol['shots']}-shot"] if {"ways", "shots"} <= protocol.keys() else []
        return " ".join([*source, *sizes, *["varying ways and shots"] * ("varying" in protocol)]) or "Test"

    has_roots = len({protocol.get("root") for protocol in protocols}) > 1
    titles = []
    for protocol in protocols:
        alike = [other for other in protocols if head(other) == head(protocol)]
        rest = {key: value for key, value in protocol.items() if key not in ("data", "root", "ways", "shots")}
        shown = [key for key in rest if key == "query_skew" or any(other.get(key) != rest[key] for other in alike)]
        titles.append(", ".join([head(protocol), *(f"{key}={rest[key]}" for key in shown)]))
    return titles


def _metric(column: Column, wanted: str | None) -> str:
    scores = [result.scores.keys() for runs in column.results.values() for result in runs.values()]
    common = [name for name in scores[0] if all(name in other for other in scores)]
    if (name := (wanted or ("accuracy" if "accuracy" in common else "upper_loss")).removeprefix("test/")) not in common:
        known = ", ".join(name for name in common if not name.endswith(("_ci95", "episodes", "transductive")))
        raise BilevelError(f"Not every test on {column.title} has the score {name!r}. Give `--metric` one of {known}.")
    return name


def _name_of(baseline: RunFolder, groups: Sequence[RunGroup]) -> str:
    """Returns the name of the group that has this run, or has runs only in this folder."""
    path = baseline.path.resolve()
    names = [
        group.name for group in groups if any(run.folder.path.resolve().is_relative_to(path) for run in group.runs)
    ]
    if len(names) != 1:
        raise BilevelError(f"`--baseline` is {baseline.path}. Give it one of the finished runs that are compared.")
    return names[0]


def _difference(cell: Cell, base: Cell, baseline: str) -> Difference:
    if any(cell.metric not in result.by_episode for result in (*cell.results, *base.results)):
        return Difference(baseline, obstacle=f"a run has no {cell.metric} for each episode, which `test` writes")
    if len({result.checksum for result in (*cell.results, *base.results)}) > 1:
        return Difference(baseline, obstacle="their episodes differ")
    over_episodes = paired_difference(cell.by_episode, base.by_episode)
    return Difference(baseline, over_episodes, unpaired_difference(cell.values, base.values))


def _unpaired(methods: Sequence[str], columns: Sequence[Column], base: str | None) -> list[str]:
    """Returns a sentence for each refusal to pair. Tasks without episodes have none, unless a baseline was named."""
    episodic = [column for column in columns if base or "episodes" in column.protocol]
    lines = [
        f"{method} is not paired with {difference.baseline} on {column.title}, since {difference.obstacle}."
        for column in episodic
        for method, difference in column.differences.items()
        if difference.obstacle
    ]
    lines += [
        f"The seeds of {method} were tested on different episodes of {column.title}."
        for column in episodic
        for method, cell in column.cells.items()
        if len({result.checksum for result in cell.results} - {None}) > 1
    ]
    compared = {
        name for column in columns for pair in column.differences.items() for name in (pair[0], pair[1].baseline)
    }
    tested = [method for method in methods if any(method in column.cells for column in episodic)]
    first = base or "".join(tested[:1])
    alone = [method for method in tested if method != first and method not in compared]
    return lines + [
        f"{method} is not paired with {first}, since their episodes differ in every test." for method in alone
    ]
