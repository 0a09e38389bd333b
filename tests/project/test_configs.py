"""Every bundled config trains and passes its check."""

import csv
import math
from pathlib import Path

import pytest
from support.commands import checkpoint, results
from support.configs import METHODS, SMALL, SOLVERS, arguments
from support.files import write_classes

from bilevel_lightning.checks import probe
from bilevel_lightning.cli.configs import load
from bilevel_lightning.cli.plugins import bundled_configs

PRETRAINED = ("pretrained", "texts", "cifar-fs-dinov2", "selection", "scores")
VARIANTS = {"fc100", "cifar-fs", "omniglot-long"}  # of another config, with other data or sizes
DRAWN = {"toy", "sinusoid", "cleaning", "class-weights", "bome"}  # one for each kind of report


@pytest.mark.filterwarnings("ignore:`lower_lr` is too large")  # the baselines' step sizes are for MNIST
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.extended] * (name in VARIANTS) + [pytest.mark.draws] * (name in DRAWN))
        for name in sorted(bundled_configs().keys() - {"wandb", "sharded", "lora", *SOLVERS - {"bome"}})
    ],
)  # tests/runs has `wandb` and `sharded`, and tests/tasks/pretrained has `lora`
@pytest.mark.slow
def test_every_bundled_config_trains(name, cli, request):
    configs = ["--config=glyphs"] * (name in METHODS) + [f"--config={name}"]
    cli("fit", *configs, *arguments(name, request), "--trainer.max_steps=2", "--trainer.default_root_dir=run")
    assert results("run")["progress/steps"] == 2
    assert math.isfinite(results("run")["val/upper_loss"])
    solver = checkpoint("run")["bilevel_lightning"]["config"]["model"]["init_args"]["solver"]["init_args"]
    if name not in ("toy", "protonet", "mixture", "mixture-pretrained", "cifar-fs-conv4", *PRETRAINED, *SOLVERS):
        assert solver["period"] > 1
        assert solver["large_batch"] > solver["small_batch"]


@pytest.mark.parametrize("name", sorted(bundled_configs().keys() - {"wandb", "sharded", "lora", *VARIANTS, *SOLVERS}))
@pytest.mark.extended
def test_every_bundled_config_passes_its_check(name, cli, request, monkeypatch):
    monkeypatch.setattr(probe, "_SECONDS", 0.1)  # so that layers are checked in groups
    configs = ["--config=glyphs"] * (name in METHODS) + [f"--config={name}"]
    output = cli("check", *configs, *arguments(name, request)).output
    assert "against finite differences" in output
    lines = [line for line in output.splitlines() if "WANDB offline" not in line]  # transformers prints that
    assert all(line.startswith("ok") for line in lines), output
    assert not Path("runs").exists()


@pytest.mark.parametrize("task", ["class-weights", "cleaning", "weight-decay"])
@pytest.mark.slow
def test_every_solvers_config_trains_with_its_sizes_for_each_task(task, cli, request):
    cli("compare", f"--config={task}", *arguments(task, request), "--evaluations=1", "--seeds=1", "--solvers", *SOLVERS)
    rows = {
        row["solver"]: row
        for row in csv.DictReader(Path(f"runs/compare-{task}/comparison.csv").read_text().splitlines())
    }
    assert all(math.isfinite(float(rows[name]["val/upper_loss"])) for name in SOLVERS)
    assert float(rows["bome"]["upper_lr"]) == load("bome").tuned[task]["upper_lr"]


@pytest.mark.parametrize("scale", [0.3, 10])
@pytest.mark.parametrize("task", ["cleaning", "weight-decay"])
@pytest.mark.slow
def test_the_shared_configs_train_at_any_scale_of_the_pixels(task, scale, cli, request):
    cli("fit", f"--config={task}", *arguments(task, request), f"--data.scale={scale}", "--trainer.max_steps=20")
    assert results(f"runs/{task}")["test/accuracy"] == 1
    assert results(f"runs/{task}")["val/upper_loss"] < 1


def test_prepare_decodes_without_training(cli):
    cli(
        "prepare",
        "--config=images",
        *SMALL,
        f"--data.root={write_classes(Path('data'), list('abcdefghij'))}",
        "--data.cache_dir=cache",
    )
    assert len(list(Path("cache").glob("*.pixels"))) == 1
    assert not Path("runs").exists()
