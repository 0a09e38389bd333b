"""A step of each headline config as the command takes it, beside the quickest bare loop.

The bare loop has a copy of the same network, fused AdamW, and as many inputs, which are ready on the device. Behind a
cached trunk it gets the cached outputs too. Our time is all from one step's end to the next, with drawing, augmenting
and logging. The two take their steps in turn, so that a drift in the machine's speed meets both.

For `lora` the unit is a step of y, and our time includes its share of the hypergradient. A CPU takes it on
windows of 128 tokens, and `cifar-fs` with a quarter of its batches, which raises the share of our fixed costs.
"""

import copy
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, NoReturn

import lightning
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.profiler import profile

import bilevel_lightning as bl
from bilevel_lightning import cli
from bilevel_lightning.episodic.inputs import map_inputs, tensors

from .common import Clock, Options, flags, in_new_process, recorded, table
from .loops import HEADER, Contest, Timing, Variant, costliest

Loop = Callable[[int], None]
"""Takes a bare step on so many episodes or windows."""

_QUICK_STEP = 0.5  # seconds, below which a whole period is spent on warming up
_SLOW_STEP = 20.0  # above which one step is enough for that on a CPU, and none is profiled


def _stepper(weights: list[Tensor], losses: Callable[[int], Sequence[Callable[[], Tensor]]]) -> Loop:
    optimizer = torch.optim.AdamW([weight for weight in weights if weight.requires_grad], 1e-5, fused=True)

    def step(count: int) -> None:
        for loss in losses(count):
            loss().backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def _episodic_loop(model: Any, data: Any, variant: Variant, at_once: int) -> Loop:
    """Trains a linear classifier on the backbone, with the inputs of `at_once` episodes in each pass."""
    network, device = copy.deepcopy(model.backbone), model.device
    episodes = [data.samplers["train"](np.random.default_rng(seed)) for seed in range(at_once)]
    inputs = map_inputs(lambda *parts: torch.cat(parts).to(device), *(part for one in episodes for part in one[::2]))
    inputs = map_inputs(lambda part: part.float() if part.is_floating_point() else part, inputs)
    targets = torch.cat([part for one in episodes for part in one[1::2]]).to(device)
    assert len(targets) == len(tensors(inputs)[0])
    head, forward = nn.Linear(network(inputs).shape[1], int(targets.max()) + 1).to(device), variant.wrapped(network)

    def loss() -> Tensor:
        with variant.autocast(device.type):
            return F.cross_entropy(head(forward(inputs)), targets)

    return _stepper([*network.parameters(), *head.parameters()], lambda count: [loss] * (count // at_once))


def language_loop(model: Any, data: Any, variant: Variant) -> Loop:
    """Trains a language model in the solver's micro-batches. Its frozen weights have the variant's type."""
    network, device = copy.deepcopy(model.lower), model.device
    for weight in network.parameters():
        if not weight.requires_grad:
            weight.data = weight.data.to(torch.bfloat16 if variant.bfloat16 else torch.float32)
    keys = data.mixed.draw(model.solver.plain_batch, 0, 0)
    tokens = data.mixed.windows(keys, np.ones(len(data.texts))).clamp_min(0).to(device)

    @variant.wrapped
    def loss(part: Tensor) -> Tensor:
        with variant.autocast(device.type):
            scores = network(input_ids=part[:, :-1], use_cache=False).logits
            return F.cross_entropy(scores.flatten(0, 1), part[:, 1:].flatten())

    parts = [part.clone() for part in tokens.tensor_split(-(-len(tokens) // model.micro_batch))]
    return _stepper(list(network.parameters()), lambda _: [partial(loss, part) for part in parts])


class _Timed(BaseException):
    """Ends the command once the timing is known."""


class Race(lightning.Callback):
    """Takes a bare step after each of the run's own. The command builds it, so its settings stand in the class."""

    contest: ClassVar[Contest]
    timing: ClassVar[Timing]

    def __init__(self) -> None:
        self._times: list[tuple[float, float, float]] = []  # ours, the bare one, and that of a plain step
        self._plain_began = 0.0
        self._clock, self._loop, self._name = Clock(self.contest.device), None, ""
        self._profiler: profile | None = None

    def on_train_batch_end(self, trainer: Any, model: Any, *_: object) -> None:
        ours, solver, step = self._clock(), model.solver, trainer.global_step
        if self._profiler is not None:
            self._profiler.stop()
            self._finish(trainer.precision, solver.lower_steps, costliest(self._profiler, self.contest.device))
        if self._loop is not None:
            loop = partial(self._loop, solver.batch_size(step - 1))
            bare = np.mean([self.contest.timed(loop) for _ in range(min(solver.lower_steps, 4))])
            plain = (ours - self._plain_began) / max(solver.lower_steps - 1, 1)
            self._times.append((ours / solver.lower_steps, bare, plain))
            spent = solver.lower_steps * sum(own for own, *_ in self._times)
            if len(self._times) % solver.period == 0 and (spent > self.contest.seconds or step > trainer.max_steps / 2):
                if ours > _SLOW_STEP and self.contest.device == "cpu":
                    self._finish(trainer.precision, solver.lower_steps)
                self._profiler = profile()
                self._profiler.start()
        elif (ours > _SLOW_STEP and self.contest.device == "cpu") or step > (
            2 if ours > _QUICK_STEP else solver.period + 1
        ):
            self._choose(model, trainer.datamodule, solver.batch_size(1))
        self._clock, self._plain_began = Clock(self.contest.device), 0.0

    def _finish(self, precision: str, lower_steps: int, profiled: str = "") -> NoReturn:
        own, bare, plain = np.mean(self._times, 0)
        note = f"{precision}, {len(self._times)} steps"
        note += f"; a plain step alone takes {plain / bare:.2f}" if lower_steps > 1 else ""
        Race.timing = Timing(own, bare, self._name, note, profiled)
        raise _Timed

    def _choose(self, model: Any, data: Any, count: int) -> None:
        def build(variant: Variant) -> dict[str, Any]:
            if not isinstance(model, bl.EpisodicModule):
                return {str(variant): partial(language_loop(model, data, variant), count)}
            return {
                f"{variant}, {at_once} at once": partial(_episodic_loop(model, data, variant, at_once), count)
                for at_once in ({count} if variant.compiled else {1, count})
            }

        loops: dict[str, Any] = self.contest.loops(build)
        self._name = self.contest.quickest(loops)
        self._loop = loops[self._name].func
        if model.solver.lower_steps > 1:
            model.plain_loss = partial(self._noting_the_first, model.plain_loss)

    def _noting_the_first(self, plain_loss: Callable[[Any], Tensor], batch: Any) -> Tensor:
        self._plain_began = self._plain_began or self._clock()
        return plain_loss(batch)


def command(*arguments: object) -> None:
    """Runs the command in this process."""
    sys.argv = ["bilevel-lightning", *map(str, arguments)]
    cli.run()


def timing_of(configs: Sequence[str], settings: dict[str, Any], contest: Contest) -> Timing:
    """The run keeps its config's budget, from which it decides whether to compile, and is ended early."""
    Race.contest = contest
    with tempfile.TemporaryDirectory() as folder, suppress(_Timed):
        places = {"trainer.accelerator": contest.device, "trainer.devices": 1, "trainer.default_root_dir": folder}
        quiet = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
        words = [f"--config={name}" for name in configs] + flags(settings | places | quiet)
        command("fit", *words, f"--trainer.callbacks+={__name__}.Race")
    return Race.timing


def _jobs(options: Options) -> dict[str, tuple[list[str], dict[str, Any]]]:
    cifar = {"data.root": options.data / "cifar100"}
    quarter = {"model.solver.large_batch": 4, "model.solver.small_batch": 2}
    few = {f"data.{part}_per_class": 6 for part in ("train", "val", "test")}
    language = {"data.root": options.data / "text", "model.pretrained": "distilbert/distilgpt2"}
    return {
        "omniglot": (["omniglot"], {"data.root": options.data / "omniglot"}),
        "cifar-fs-conv4": (["cifar-fs-conv4"], cifar),
        "cifar-fs": (["cifar-fs"], cifar | (quarter if options.device == "cpu" else {})),
        "pretrained": (["pretrained"], {"data": "bilevel_tasks.CifarFS"} | cifar | few),
        "lora": (["mixture-pretrained", "lora"], language | ({"data.context": 128} if options.device == "cpu" else {})),
    }


def on_all_cores(configs: list[str], settings: dict[str, Any], device: str, seconds: float) -> Timing:
    torch.set_num_threads(os.cpu_count() or 1)
    return timing_of(configs, settings, Contest(device, seconds))


def run(options: Options) -> str:
    rows = []
    for name, job in _jobs(options).items():
        measure = partial(in_new_process, on_all_cores, *job, options.device, 20 * options.scale)
        if found := recorded(options, f"steps of {name}.", measure):
            rows.append([f"`{name}`", *Timing(*found).cells()])
    return table(HEADER, rows)
