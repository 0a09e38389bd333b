"""Runs several solvers on one config's problem at the same budget, and writes a table and a figure."""

import argparse
import copy
import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Trainer, seed_everything

from ..core.errors import BilevelError, Checks
from ..episodic.module import EpisodicModule
from ..runs.cluster import check_launch
from ..runs.comparison import standings
from ..runs.comparison.search import Contender, Sizes, compare
from ..runs.comparison.trials import Curve, Terms, run_trial
from ..runs.folder import heartbeat_lock, numbered
from ..runs.run import Run
from ..runtime.logging import is_first_worker, quiet
from ..storage.ownership import OutputGuard
from ..storage.text import read_text
from ..training.data import StepData
from ..training.module import SolverModule
from .auto_settings import precision_for
from .configs import compose, load, normalised
from .keys import Keys
from .parser import Parser, as_list, build_trainer, explain_parse_errors, rank_zero_print, tune_allocator_for
from .plugins import bundled_configs

OWN = "own"
"""The name in `--solvers` for the solver that the task's config has."""


class ComparedProblem:
    """The problem that configs and flags describe. Each trial gets a new module, and trials of one seed share data."""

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
        """Returns the parsed settings with this solver, whose config applies after the others and before the flags."""
        end = max((i + 2 for i, word in enumerate(self._arguments) if word in ("--config", "-c")), default=0)
        words = [*self._arguments[:end], *_solver_arguments(solver), *self._arguments[end:]]
        keys = Keys.of(composed := compose(words))
        keys.require_values()
        with explain_parse_errors(keys):
            return self._parser.parse_args(composed.arguments)

    def _instantiate(self, settings: Any, key: str) -> Any:
        return self._parser.instantiate(type(settings)({key: settings[key]}))[key]

    def build(self, settings: Any, seed: int) -> tuple[SolverModule, StepData]:
        """Returns a new module, and a data module that is set up for it."""
        seed_everything(seed, verbose=False)
        model, key = self._instantiate(settings, "model"), (settings.data, seed)
        if self._data[0] != key:
            self._data = None, None  # This frees the previous data before the next is read.
            self._data = key, self._instantiate(settings, "data")
        data = self._data[1]
        data.prepare_for(model)
        data.prepare_data()
        data.setup("fit")
        return model, data

    def contender(self, solver: str) -> Contender:
        """Returns a solver's entry in the comparison, with the step sizes that the search may change."""
        settings = self.settings_with(solver)
        model, _ = self.build(settings, self._data[0][1] if self._data[0] else 0)
        names = ["upper_lr"] if isinstance(model, EpisodicModule) else ["upper_lr", "lower_lr"]
        sizes = {name: size for name in names if (size := getattr(model.solver, name)) not in ("auto", 0)}
        return Contender(partial(self._run, settings), sizes)

    def _run(self, settings: Any, sizes: Sizes, seed: int, curve: Curve) -> None:
        model, data = self.build(settings, seed)
        model.solver = copy.copy(model.solver)
        vars(model.solver).update(sizes)

        def make_trainer(callbacks: list[Any], **overrides: Any) -> Trainer:
            section = copy.deepcopy(settings.trainer)
            section.logger, section.precision = False, section.precision and precision_for(section, model)
            trainer_settings = vars(self._instantiate(type(settings)(trainer=section), "trainer"))
            callbacks = [*as_list(trainer_settings["callbacks"]), *callbacks]
            trainer = build_trainer(Trainer, trainer_settings, overrides | {"callbacks": callbacks})
            check_launch(trainer)
            tune_allocator_for(trainer, model)
            return trainer

        with quiet():
            run_trial(make_trainer, model, data, curve)


def _solver_arguments(solver: str) -> list[str]:
    """Returns the arguments that choose a solver, given a bundled config's name, a file or a class path."""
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


def _parse_options(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        "bilevel-lightning compare",
        description=__doc__,
        epilog="It also takes `fit`'s options, such as `--data.root` and `--trainer.devices`. A run ends with the "
        "first step past its budget, and one that is not finite counts as diverged. The search has a seed of its own. "
        "It starts from the configs' step sizes, changes one at a time by a factor, and goes on while that helps.",
        usage="%(prog)s --config TASK --solvers SOLVER [SOLVER ...] [options]",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--solvers", nargs="+", required=True, help=f"bundled or your own configs, classes, or `{OWN}` for the task's")
    add("--seconds", type=float, help="each run's training time; the default is 10")
    add("--evaluations", type=int, help="a budget in samples; each counts once for every point at which it is used")
    add(
        "--seeds", type=int, default=3, help="the number of runs of each solver, with seeds from `--seed_everything` on"
    )
    add("--search", type=int, default=0, metavar="RUNS", help="the number of runs that search each solver's step sizes")
    add("--metric", help="the metric to compare; the default is the config's `run.monitor`")
    add(
        "--mode", choices=("min", "max"), help="whether a low or a high metric is better; the default is min for a loss"
    )
    add("--target", type=float, help="also measures the time to this value, which the search then minimizes")
    add("--output", type=Path, help="the folder to write; the default is a new one under `runs`")
    options, others = parser.parse_known_args(arguments)
    with Checks("compare") as check:
        check.count(seeds=options.seeds)
        check.count(least=0, search=options.search)
    return options, others


def main(arguments: Sequence[str]) -> None:
    """Runs the `compare` command."""
    options, others = _parse_options(arguments)
    if not {"--config", "-c"} & set(normalised(others)):
        raise BilevelError("`compare` needs `--config`, with a task such as `cleaning`, or your own file.")
    problem = ComparedProblem(others)
    solvers = [
        name for given in options.solvers for name in ([given] if Path(given).is_file() else given.split(",")) if name
    ]
    settings = problem.settings_with(solvers[0] if solvers else "")
    run, first_seed = settings.run, 0 if isinstance(settings.seed_everything, bool) else settings.seed_everything
    seconds = 10.0 if options.seconds is None and options.evaluations is None else options.seconds
    mode = options.mode or (run.mode if options.metric in (None, run.monitor) else None)
    terms = Terms(seconds, options.evaluations, options.metric or run.monitor, mode, options.target)
    contenders = {name: problem.contender(name) for name in solvers}
    name = "-".join(["compare", *problem.names])
    with _output_folder(options.output, name) if is_first_worker() else nullcontext() as guard:
        compare(contenders, terms, range(first_seed, first_seed + options.seeds), options.search, rank_zero_print)
        if guard is not None:
            with guard.recording():
                _write_results(contenders, guard.folder)


@contextmanager
def _output_folder(output: Path | None, name: str) -> Iterator[OutputGuard]:
    """Creates, locks and checks the output folder before the runs, so that a bad path cannot lose their results."""
    folder, remedy = (output or Path("runs", name)).expanduser(), "Choose another `--output`."
    with ExitStack() as stack:
        try:
            folder = folder if output else _new_folder(folder)
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(heartbeat_lock(folder))
        except BlockingIOError:
            raise BilevelError(f"Another job is writing to {folder}. {remedy}") from None
        except OSError as error:
            raise BilevelError(f"{folder} cannot be written: {error.strerror}. {remedy}") from None
        guard = OutputGuard(folder, "`compare`", remedy)
        files = folder / standings.TABLE, folder / standings.FIGURE
        if standings.TABLE not in guard.recorded() and _is_table(files[0]):  # An earlier release kept no record.
            for file in files:
                guard.record(file)
        for file in files:
            guard.check(file)
        yield guard


def _new_folder(first: Path) -> Path:
    """Creates the first of the numbered folders that does not exist. Of two jobs, only one can create each."""
    first.parent.mkdir(parents=True, exist_ok=True)
    folders = numbered(first)
    while True:
        with suppress(FileExistsError):
            (folder := next(folders)).mkdir()
            return folder


def _is_table(path: Path) -> bool:
    with suppress(BilevelError):
        header = read_text(path).partition("\n")[0]
        return header.startswith("solver,run,") and header.endswith(",progress/hessian_products,failure")
    return False


def _write_results(contenders: dict[str, Contender], folder: Path) -> None:
    print(f"\n{standings.in_words(contenders)}\n")
    try:
        standings.write_table(contenders, folder / standings.TABLE)
        standings.draw(contenders, folder / standings.FIGURE)
    except OSError as error:
        raise BilevelError(f"{folder} cannot be written: {error.strerror}. Choose another `--output`.") from None
    print(f"The table and the figure are in {folder}")
