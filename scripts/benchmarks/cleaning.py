"""MNIST cleaning on one thread: the time to a validation loss of 0.75. The clock stops for validation."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from . import cleaning_peers as peers
from .common import TUNING_SEED, Clock, Options, bare_trainer, bundled, grid, plot, spread, table

TARGET = 0.75
LIMIT_SECONDS = 6
PRODUCT, PERIOD_1 = "AdaVSPAG", "AdaVSPAG, period 1"
PEERS: dict[str, Callable[..., Iterator[Tensor]]] = {
    "SOBA": peers.soba,
    "Betty": peers.betty,
    "BOAT": peers.boat,
}

# The product's settings change the `cleaning` config. SOBA's upper step is for each sample of its batch.
GRIDS = {
    PRODUCT: grid(period=(4, 8), small_batch=(1250, 2000), upper_lr=(2.5, 3.5, 5.0)),
    PERIOD_1: grid(period=(1,), large_batch=(1000, 2500), lower_lr=(0.3, 0.6), upper_lr=(2.5, 3.5, 5.0)),
    "SOBA": grid(batch=(1000, 2500), lr=(0.4, 0.8), upper_lr=(15, 30, 50)),
    "Betty": [
        *grid(type=("darts",), batch=(1000, 2500), lr=(0.1, 0.4), upper_lr=(2.0, 3.5)),
        *grid(type=("cg",), cg_iterations=(1, 2), batch=(1000, 2500), lr=(0.4,), upper_lr=(3.5,)),
        *grid(type=("neumann",), neumann_alpha=(0.4,), batch=(1000, 2500), lr=(0.4,), upper_lr=(3.5,)),
    ],
    "BOAT": grid(iterations=(2,), batch=(1000, 2500), lr=(0.3, 0.6), upper_lr=(2.5, 3.5, 5.0)),
}
# What `--tune` found best.
CHOSEN: dict[str, dict[str, Any]] = {
    PRODUCT: {},
    PERIOD_1: {"period": 1, "large_batch": 2500, "lower_lr": 0.6, "upper_lr": 3.5},
    "SOBA": {"batch": 1000, "lr": 0.8, "upper_lr": 15},
    "Betty": {"type": "darts", "batch": 2500, "lr": 0.4, "upper_lr": 3.5},
    "BOAT": {"iterations": 2, "batch": 2500, "lr": 0.6, "upper_lr": 5.0},
}


class _Curve(lightning.Callback):
    """Validation losses at times that grow by 5%, until the target or the limit."""

    def __init__(self, options: Options, held_out: list[Tensor]) -> None:
        self.points: list[tuple[float, float]] = []
        self._options, self._held_out = options, held_out
        self.clock = Clock(options.device)

    def ended(self, weight: Tensor) -> bool:
        seconds = self.clock()
        if self.points and seconds < 1.05 * self.points[-1][0]:
            return False
        with self.clock.paused(), torch.no_grad():
            self.points.append((seconds, peers.upper_loss(weight, self._held_out).item()))
        return self.points[-1][1] <= TARGET or seconds > LIMIT_SECONDS * self._options.scale

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.clock = Clock(self._options.device)  # the peers' set-up is off the clock too

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        trainer.should_stop = self.ended(module.lower.weight)

    @property
    def seconds(self) -> float:
        return self.points[-1][0] if self.points[-1][1] <= TARGET else math.inf


def _measure(name: str, options: Options, seed: int, settings: dict[str, Any]) -> _Curve:
    overrides = {} if name in PEERS else {f"model.solver.{key}": value for key, value in settings.items()}
    model, data = bundled("cleaning", seed, {"data.root": options.data / "mnist"} | overrides)
    lower, upper = ([tensor.to(options.device) for tensor in data.sets[part].tensors] for part in ("lower", "upper"))
    curve = _Curve(options, upper)
    if name in PEERS:
        steps = PEERS[name](lower, upper, **settings)
        next(steps)
        curve.clock = Clock(options.device)
        any(curve.ended(weight) for weight in steps)
    else:
        bare_trainer(options.device, max_steps=10**6, callbacks=[curve]).fit(model, datamodule=data)
    return curve


def tune(options: Options) -> None:
    for name, candidates in GRIDS.items():
        for settings in candidates if options.tunes(name) else []:
            curve = _measure(name, options, TUNING_SEED, settings)
            least = min(loss for _, loss in curve.points)
            print(f"{name} {settings}: {curve.seconds:.2f} s, least loss {least:.3f}", flush=True)


def run(options: Options) -> str:
    curves: dict[str, list[_Curve]] = {name: [] for name in GRIDS}
    notes = {}
    for seed in range(-1, options.seeds):  # the first round warms up, and is not counted
        for name, settings in CHOSEN.items():
            try:
                curve = _measure(name, options, max(seed, 0), settings)
                curves[name] += [curve] * (seed >= 0)
            except ImportError as error:
                notes[name] = f"\n\n{name} did not run: {error}."
    curves = {name: runs for name, runs in curves.items() if runs}
    with plot(options.output / "cleaning.png") as axes:
        for index, (name, runs) in enumerate(curves.items()):
            for curve in runs:
                label = name if curve is runs[0] else None
                axes.plot(*zip(*curve.points, strict=True), color=f"C{index}", linewidth=1, label=label)
        axes.axhline(TARGET, color="0.5", linestyle=":", linewidth=1)
        axes.set(xlim=(0, None), ylim=(0.7, 1.2), title="MNIST cleaning: one line for each seed")
        axes.set(xlabel="training time on one thread (s)", ylabel="validation loss")
        axes.legend()
    seconds = {name: [curve.seconds for curve in runs] for name, runs in curves.items()}
    own = statistics.mean(seconds[PRODUCT])
    rows = [[name, spread(times, 2), f"{statistics.mean(times) / own:.1f}"] for name, times in seconds.items()]
    return table(["", f"Seconds to a validation loss of {TARGET}", "Against ours"], rows) + "".join(notes.values())
