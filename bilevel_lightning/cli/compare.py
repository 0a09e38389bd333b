"""Runs solvers in turn on one config's problem, at one budget, and writes one table and one figure."""

import argparse
import copy
import itertools
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Trainer, seed_everything
from lightning.pytorch.utilities import rank_zero_only

from ..core.errors import BilevelError, Checks
from ..episodic.module import EpisodicModule
from ..runs.cluster import check_launch
from ..runs.comparison import standings
from ..runs.comparison.search import Contender, Sizes, compare
from ..runs.comparison.trials import Curve, Terms, run_trial
from ..runs.run import Run
from ..runtime.logging import quiet
from ..training.data import StepData
from ..training.module import SolverModule
from .auto_settings import precision_for
from .configs import bundled_configs, compose, load, normalised
from .keys import Keys
from .parser import Parser, build_trainer, explained_by, tune_for

OWN = "own"
_say = rank_zero_only(partial(print, flush=True))


class ComparedProblem:
    """Configs and flags, from which each trial gets a new module. Trials of one seed share their data."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._arguments = normalised(arguments)
        self._parser = parser = Parser(prog="bilevel-lightning compare")
        parser.add_argument("-c", "--config", action="config")
        parser.add_argument("--seed_everything", type=int | bool, default=0)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.add_lightning_class_args(SolverModule, "model", subclass_mode=True)
        parser.add_lightning_class_args(StepData, "data", subclass_mode=True)
        parser.add_argument("--run", type=Run, default=Run())
        self.names = compose(self._arguments).names
        self._data: tuple[Any, Any] = None, None

    def settings_with(self, solver: str) -> Any:
        """The solver's config comes after the others, and flags still have the last word."""
        end = max((i + 2 for i, word in enumerate(self._arguments) if word in ("--config", "-c")), default=0)
        words = [*self._arguments[:end], *_choosing(solver), *self._arguments[end:]]
        keys = Keys.of(composed := compose(words))
        keys.require_values()
        with explained_by(keys):
            return self._parser.parse_args(composed.arguments)

    def _built(self, settings: Any, key: str) -> Any:
        return self._parser.instantiate(type(settings)({key: settings[key]}))[key]

    def build(self, settings: Any, seed: int) -> tuple[Any, Any]:
        seed_everything(seed, verbose=False)
        model, key = self._built(settings, "model"), (settings.data, seed)
        if self._data[0] != key:
            self._data = None, None  # frees the former first
            self._data = key, self._built(settings, "data")
        data = self._data[1]
        data.prepare_for(model)
        data.prepare_data()
        data.setup("fit")
        return model, data

    def contender(self, solver: str) -> Contender:
        settings = self.settings_with(solver)
        model, _ = self.build(settings, self._data[0][1] if self._data[0] else 0)
        names = ["upper_lr"] if isinstance(model, EpisodicModule) else ["upper_lr", "lower_lr"]
        sizes = {name: size for name in names if (size := getattr(model.solver, name)) not in ("auto", 0)}
        return Contender(partial(self._run, settings), sizes)

    def _run(self, settings: Any, sizes: Sizes, seed: int, curve: Curve) -> None:
        model, data = self.build(settings, seed)
        model.solver = copy.copy(model.solver)
        vars(model.solver).update(sizes)

        def trainer(callbacks: list[Any], **fixed: Any) -> Trainer:
            given = copy.deepcopy(settings.trainer)
            given.logger, given.precision = False, given.precision and precision_for(given, model)
            trainer_settings = vars(self._built(type(settings)(trainer=given), "trainer"))
            listed = (
                trainer_settings["callbacks"]
                if isinstance(trainer_settings["callbacks"], list)
                else filter(None, [trainer_settings["callbacks"]])
            )
            built = build_trainer(Trainer, trainer_settings, fixed | {"callbacks": [*listed, *callbacks]})
            check_launch(built)
            tune_for(built, model)
            return built

        with quiet():
            run_trial(trainer, model, data, curve)


def _choosing(solver: str) -> list[str]:
    """The arguments that put a solver in a config's place."""
    known = bundled_configs()
    if solver == OWN:
        return []
    if (name := solver.lower().replace("v-p", "vp")) in known and not Path(solver).is_file():
        if load(name).is_task:
            raise BilevelError(f"`{solver}` is a task. Give it as `--config`, and solvers' configs as `--solvers`.")
        return ["--config", name]
    if Path(solver).expanduser().is_file():
        return ["--config", solver]
    if "." in solver and all(map(str.isidentifier, solver.split("."))) and not solver.endswith((".yaml", ".yml")):
        return ["--model.solver", json.dumps({"class_path": solver})]
    choices = [name for name in known if load(name).kind in ("solver", "method")]
    raise BilevelError(
        f"There is no solver {solver!r}. Give a config's file, a class as `module.Class`, `{OWN}` for the "
        f"config's own, or one of: {', '.join(choices)}."
    )


def _options(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        "bilevel-lightning compare",
        description=__doc__,
        epilog="It also takes `fit`'s options, such as `--data.root` and `--trainer.devices`. A run ends with the "
        "first step past its budget, and one that is not finite counts as diverged. The search has a seed of its own. "
        "It starts from the configs' sizes, changes one at a time by a factor, and goes on while that helps.",
        usage="%(prog)s --config TASK --solvers SOLVER [SOLVER ...] [options]",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--solvers", nargs="+", required=True, help=f"bundled or your own configs, classes, or `{OWN}` for the task's")
    add("--seconds", type=float, help="each run's training time; the default is 10")
    add("--evaluations", type=int, help="or its samples, each counted for every point at which it is seen")
    add("--seeds", type=int, default=3, help="runs of each solver, with seeds from `--seed_everything` on")
    add("--search", type=int, default=0, metavar="RUNS", help="of each solver, to choose its step sizes")
    add("--metric", help="the default is the config's `run.monitor`")
    add("--mode", choices=("min", "max"), help="the default is min for a loss")
    add("--target", type=float, help="also measures the time to this value, and the search then lowers that")
    add("--output", type=Path, help="a folder; the default is a new one under `runs`")
    options, others = parser.parse_known_args(arguments)
    with Checks("compare") as check:
        check.count(seeds=options.seeds)
        check.count(least=0, search=options.search)
    return options, others


def main(arguments: Sequence[str]) -> None:
    options, others = _options(arguments)
    if not {"--config", "-c"} & set(normalised(others)):
        raise BilevelError("`compare` needs `--config`, with a task such as `cleaning`, or your own file.")
    problem = ComparedProblem(others)
    solvers = [
        name for given in options.solvers for name in ([given] if Path(given).is_file() else given.split(",")) if name
    ]
    settings = problem.settings_with(solvers[0] if solvers else "")
    run, first = settings.run, 0 if isinstance(settings.seed_everything, bool) else settings.seed_everything
    seconds = 10.0 if options.seconds is None and options.evaluations is None else options.seconds
    mode = options.mode or (run.mode if options.metric in (None, run.monitor) else None)
    terms = Terms(seconds, options.evaluations, options.metric or run.monitor, mode, options.target)
    contenders = {name: problem.contender(name) for name in solvers}
    folder = _prepared(options.output, "-".join(["compare", *problem.names]))
    compare(contenders, terms, range(first, first + options.seeds), options.search, _say)
    if folder is not None:  # the first worker
        _publish(contenders, folder)


@rank_zero_only
def _prepared(output: Path | None, name: str) -> Path:
    """Before the runs, so that they are not lost for want of a folder."""
    numbered = (Path("runs", name + (f"-{number}" if number > 1 else "")) for number in itertools.count(1))
    folder = output.expanduser() if output else next(path for path in numbered if not (path / standings.TABLE).exists())
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BilevelError(f"{folder} cannot be written: {error.strerror}. Choose another `--output`.") from None
    return folder


def _publish(contenders: dict[str, Contender], folder: Path) -> None:
    print(f"\n{standings.in_words(contenders)}\n")
    try:
        standings.write_table(contenders, folder / standings.TABLE)
        standings.draw(contenders, folder / standings.FIGURE)
    except OSError as error:
        raise BilevelError(f"{folder} cannot be written: {error.strerror}. Choose another `--output`.") from None
    print(f"The table and the figure are in {folder}")
