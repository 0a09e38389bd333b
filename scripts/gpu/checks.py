"""What must hold on a real device. A check raises where it fails, and returns a line for the report."""

import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from benchmarks import steps, throughput
from benchmarks.common import flags
from benchmarks.loops import Contest, Timing
from support import scenarios
from support.commands import assert_same_run, checkpoint, finish, results, start
from support.problems import mishap, trainer

from bilevel_lightning.runtime.installation import OLDEST_TORCH_FOR_SHARDS

from . import made_up
from .made_up import Inputs


class Skipped(Exception):
    """This machine cannot make the check."""


def _arguments(inputs: Inputs, name: str, device: str, folder: str, **trainer_settings: Any) -> list[str]:
    configs, settings = inputs.job(name)
    given = {"accelerator": device, "devices": 1, "default_root_dir": folder, "enable_progress_bar": False}
    settings |= {f"trainer.{key}": value for key, value in (given | trainer_settings).items()}
    return ["fit", *(f"--config={config}" for config in configs), *flags(settings)]


def _require_shards() -> None:
    if torch.__version__ < OLDEST_TORCH_FOR_SHARDS:
        raise Skipped(f"torch {torch.__version__} cannot shard")


def config_trains(inputs: Inputs, name: str, device: str, **trainer_settings: Any) -> str:
    if name == "sharded":
        _require_shards()
    count = 1 if name == "scores" else 3
    steps.command(*_arguments(inputs, name, device, "run", max_steps=count, **trainer_settings))
    found, precision = results("run"), checkpoint("run")["bilevel_lightning"]["config"]["trainer"]["precision"]
    assert found["progress/steps"] == count and math.isfinite(found["val/upper_loss"]), found
    return f"{precision or '32-true'}, with a peak of {found['system/peak_memory_mb']:,.0f} MB"


def float16_trains(inputs: Inputs, device: str) -> str:
    if device == "cpu":
        raise Skipped("a CPU does not take it")
    return config_trains(inputs, "cifar-fs", device, precision="16-mixed")


def scenarios_agree(names: list[str], device: str) -> str:
    """Trains in float64 on the device and on the CPU. The two draw different dropout masks, so that is off."""
    worst = 0.0
    for name in names:
        ends = []
        for place in ("cpu", device):
            torch.manual_seed(0)
            model, data = scenarios.SCENARIOS[name]()
            for layer in model.modules():
                if isinstance(layer, torch.nn.Dropout):
                    layer.p = 0.0
            trainer(4, accelerator=place, devices=1, precision="64-true").fit(model, datamodule=data)
            ends.append(torch.nn.utils.parameters_to_vector(model.parameters()).detach().cpu())
        torch.testing.assert_close(*ends, atol=1e-7, rtol=0, msg=f"{name}: {{}}".format)
        worst = max(worst, float((ends[0] - ends[1]).abs().max()))
    return f"{len(names)} scenarios differ by at most {worst:.1e}"


def run_is_as_on_the_cpu(inputs: Inputs, device: str) -> str:
    """Compares the first step's loss of a config in its default precision with that in float32 on the CPU."""
    steps.command(*_arguments(inputs, "glyphs", device, "device", max_steps=1))
    steps.command(*_arguments(inputs, "glyphs", "cpu", "host", max_steps=1, precision="32-true"))
    found, wanted = (
        checkpoint(folder)["bilevel_lightning"]["training"]["diagnostics"]["latest"]["train/upper_loss"]
        for folder in ("device", "host")
    )
    assert math.isclose(found, wanted, rel_tol=0.03), (found, wanted)
    return f"a loss of {found:.4f} against {wanted:.4f}"


def _launched(arguments: list[str]) -> tuple[int, str]:
    return finish(start(arguments, [sys.executable, "-m", "bilevel_lightning"]))


def run_resumes(inputs: Inputs, name: str, device: str) -> str:
    """Stops a run by a signal, and lets another process go on with it."""
    settings = {"max_steps": 6, "deterministic": True}
    status, output = _launched([*_arguments(inputs, name, device, "stopped", **settings), mishap(2, "SIGTERM")])
    assert status == 143 and checkpoint("stopped")["global_step"] < 6, output
    for folder in ("stopped", "whole"):
        steps.command(*_arguments(inputs, name, device, folder, **settings))
    assert_same_run("stopped", "whole")
    return "bit for bit"


class NoteBackend(lightning.Callback):
    def on_train_end(self, *_: object) -> None:
        Path("backend").write_text(torch.distributed.get_backend())


def workers_agree(inputs: Inputs, device: str, *, sharded: bool) -> str:
    """Runs on up to two devices through the process group, and then on one without it."""
    if sharded:
        _require_shards()
    count = 2 if device == "cpu" else min(torch.cuda.device_count(), 2)
    settings = {"max_steps": 2, "precision": "64-true"}
    strategy = "--config=sharded" if sharded else "--trainer.strategy=ddp"
    words = _arguments(inputs, "mixture", device, "group", devices=count, **settings)
    status, output = _launched([*words, strategy, f"--trainer.callbacks+={__name__}.NoteBackend"])
    assert status == 0, output
    backend = Path("backend").read_text()
    assert backend == ("gloo" if device == "cpu" else "nccl"), backend
    steps.command(*_arguments(inputs, "mixture", device, "alone", **settings))
    assert_same_run("group", "alone", 1e-5)
    return f"{backend} with a world size of {count}"


def step_timing(inputs: Inputs, name: str, device: str, wait_for_quiet: Callable[[], object]) -> Timing:
    return steps.timing_of(*inputs.job(name), _contest(inputs, device, wait_for_quiet))


def predict_timing(inputs: Inputs, kind: str, device: str, wait_for_quiet: Callable[[], object]) -> Timing:
    if kind == "texts":
        model, items = "encoder", made_up.texts(64 if inputs.small else 16_384)
    else:
        sizes = (4, (640, 480)) if inputs.small else (512, throughput.CAMERA)
        model, items = "vision", throughput.write_photographs(Path("photographs"), *sizes)
    return throughput.timing_of(str(inputs.folder / model), items, _contest(inputs, device, wait_for_quiet))


def _contest(inputs: Inputs, device: str, wait_for_quiet: Callable[[], object]) -> Contest:
    torch.set_num_threads(1 if inputs.small else min(len(os.sched_getaffinity(0)), 8))
    return Contest(device, 0.0 if inputs.small else 3.0, not inputs.small, wait_for_quiet)
