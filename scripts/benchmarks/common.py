"""What the parts share: options, a clock, quiet Trainers, bundled settings, tables and plots."""

import itertools
import json
import logging
import multiprocessing
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import matplotlib
import torch
from jsonargparse import ArgumentParser
from matplotlib.figure import Figure

from bilevel_lightning.cli.configs import load
from bilevel_lightning.runs.report import COLOURS, STYLE
from bilevel_lightning.runtime.allocator import tune_allocator
from bilevel_lightning.training.data import StepData
from bilevel_lightning.training.module import SolverModule

TUNING_SEED = 100


@dataclass(frozen=True, eq=False)  # so that a cache can take it as a key
class Options:
    data: Path
    output: Path
    device: str
    seeds: int
    scale: float
    tune: list[str] | None
    only: Sequence[str] = ()

    def tunes(self, name: str) -> bool:
        return not self.tune or any(word in name for word in self.tune)


def quiet_single_thread() -> None:
    torch.set_num_threads(1)
    tune_allocator()  # as the command does, and the peers get it too
    warnings.filterwarnings("ignore")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)


class Clock:
    """Wall time since it was made, less its pauses."""

    def __init__(self, device: str) -> None:
        self._cuda = device == "cuda"
        self._start = self._now()

    def _now(self) -> float:
        if self._cuda:
            torch.cuda.synchronize()
        return time.perf_counter()

    def __call__(self) -> float:
        return self._now() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self._now()
        yield
        self._start += self._now() - before


def bare_trainer(device: str, **settings: Any) -> lightning.Trainer:
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(
        accelerator=device, devices=1, enable_model_summary=False, limit_val_batches=0, **quiet, **settings
    )


def bundled(name: str, seed: int, overrides: dict[str, Any], *options: str) -> tuple[Any, Any]:
    """The module and the data of a bundled config and its `options`, with overrides as on the command line."""
    parser = ArgumentParser()
    parser.add_argument("--config", action="config")
    parser.add_subclass_arguments(SolverModule, "model")
    parser.add_subclass_arguments(StepData, "data")
    layers = [
        {key: own.settings[key] for key in ("model", "data") if key in own.settings}
        for own in [*load(name).chain(), *map(load, options)]
    ]
    arguments = [f"--config={json.dumps(layer)}" for layer in layers] + flags(overrides)
    lightning.seed_everything(seed, verbose=False)
    built = parser.instantiate(parser.parse_args(arguments))
    built.data.prepare_for(built.model)
    built.data.setup("fit")
    return built.model, built.data


def flags(settings: dict[str, Any]) -> list[str]:
    return [
        f"--{key}={value if isinstance(value, str | Path) else json.dumps(value)}" for key, value in settings.items()
    ]


def fit_command(folder: Path, config: str, settings: dict[str, Any]) -> dict[str, float]:
    """Runs the real command in a new folder, and gives its `metrics.json`."""
    settings = {"trainer.default_root_dir": folder, "trainer.enable_progress_bar": False} | settings
    command = [sys.executable, "-m", "bilevel_lightning", "fit", "--config", config, *flags(settings)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads((folder / "metrics.json").read_text())


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """A process's peak memory never falls, so each measurement of it needs its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quiet_single_thread) as pool:
        return pool.submit(function, *arguments).result()


def recorded(options: Options, name: str, measure: Callable[[], Any]) -> Any:
    """A long part keeps each measurement in the output folder, so that it can be run in pieces. `None` is not yet."""
    path = options.output / "records" / f"{name.replace('/', ' ')}.json"
    if not path.exists() and all(word in name for word in options.only):
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(measure()))
        print(name, path.read_text()[:200], flush=True)
    return json.loads(path.read_text()) if path.exists() else None


def cell(records: Sequence[Any], key: str, digits: int = 1) -> str:
    values = [record[key] for record in records if record is not None]
    return spread(values, digits) if values else "not measured"


def grid(**choices: Sequence[Any]) -> list[dict[str, Any]]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The mean, and the range over seeds."""
    mean = f"{statistics.mean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


@contextmanager
def plot(path: Path, panels: int = 1) -> Iterator[Any]:
    with matplotlib.rc_context(STYLE | {"axes.prop_cycle": matplotlib.cycler(color=COLOURS), "savefig.dpi": 150}):
        figure = Figure(figsize=(6.4 if panels == 1 else 4.8 * panels, 3.8), layout="constrained")
        yield figure.subplots(1, panels)
        figure.savefig(path)
