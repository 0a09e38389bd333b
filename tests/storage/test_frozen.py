"""Frozen weights are written once for each run."""

import shutil
from pathlib import Path

import pytest
import torch
from support.commands import ROOT, assert_same_run, checkpoint, finish, launch, start, tiny
from support.problems import Blobs, WithFrozenPart, mishap, trainer

import bilevel_lightning as bl

FROZEN_BYTES = 4 * 200 * 200
BACKBONE = "--model.backbone=support.problems.WithFrozenPart"


def sizes(folder):
    return {
        path.name: sum(file.stat().st_size for file in [path, *path.glob("*")]) for path in Path(folder).glob("*.ckpt")
    }


def test_a_run_goes_on_and_every_reader_gets_the_whole_weights(cli, refused):
    cli(*tiny("episodic", "whole", BACKBONE))
    cli(*tiny("episodic", "run", BACKBONE, mishap(6, "SIGTERM")), ok=False)
    (frozen,) = Path("run").glob("frozen-*.ckpt")
    written = frozen.stat().st_mtime_ns
    cli(*tiny("episodic", "run", BACKBONE))
    assert_same_run("whole", "run")
    assert frozen.stat().st_mtime_ns == written
    assert [name for name, size in sizes("run").items() if size > FROZEN_BYTES] == [frozen.name]

    wanted = bl.load_model(checkpoint("run", "best.ckpt")).state_dict()
    loaded = bl.EpisodicModule.load_from_checkpoint("run/best.ckpt", backbone=WithFrozenPart())
    torch.testing.assert_close(loaded.state_dict(), wanted, rtol=0, atol=0, check_dtype=False)
    started = bl.EpisodicModule(WithFrozenPart(), backbone_weights="run/best.ckpt")
    trainer(1).fit(started, datamodule=Blobs())
    torch.testing.assert_close(started.backbone.frozen.weight.double(), wanted["backbone.frozen.weight"].double())
    loaded.backbone.frozen.reset_parameters()
    trainer(1).validate(loaded, datamodule=Blobs(), ckpt_path="run/best.ckpt", verbose=False)
    assert torch.equal(loaded.backbone.frozen.weight, started.backbone.frozen.weight)

    cli("merge", "run/best.ckpt", "--output=alone.ckpt")
    shutil.copy("run/best.ckpt", "moved.ckpt")
    shutil.rmtree("run")
    torch.testing.assert_close(torch.load("alone.ckpt")["state_dict"], wanted, rtol=0, atol=0)
    assert f"needs the frozen weights in {frozen.name}" in refused("test", "--ckpt_path=moved.ckpt")


def test_a_frozen_weight_that_changes_is_stored_as_it_is():
    class Teacher(bl.EpisodicModule):
        def on_train_batch_end(self, *_):
            self.backbone.frozen.weight.data.mul_(0.9)

    model = Teacher(WithFrozenPart())
    first = model.backbone.frozen.weight.clone()
    bl.Run().fit(trainer(2, default_root_dir="run"), model, Blobs())
    torch.testing.assert_close(checkpoint("run")["state_dict"]["backbone.frozen.weight"], 0.81 * first)


@pytest.mark.parametrize("name", ["format-2", pytest.param("format-2-sharded", marks=pytest.mark.slow)])
def test_format_2_checkpoints_go_on(name, cli):
    shutil.copytree(ROOT / "tests" / "fixtures" / name, "old")
    assert (checkpoint("old")["bilevel_lightning"]["format"], checkpoint("old")["global_step"]) == (2, 6)
    for folder in ("old", "new"):
        cli(*tiny("episodic", folder, BACKBONE, "--model.solver.mirror=RMSProp"))
    assert_same_run("old", "new", 1e-7)


@pytest.mark.extended
def test_on_shards(cli):
    options = BACKBONE, "--model.solver.mirror=RMSProp", "--model.solver.projection.products=difference"
    shards = *options, "--config=sharded", "--trainer.devices=2"
    cli(*tiny("episodic", "whole", *options))
    finish(start(tiny("episodic", "run", *shards, mishap(6, "SIGTERM"))))
    launch(tiny("episodic", "run", *shards))
    assert_same_run("whole", "run", 1e-7)
    assert sum(size > FROZEN_BYTES for size in sizes("run").values()) == 1
    launch(["test", "--config=run/config.yaml", "--trainer.devices=2"])
    cli("merge", "run/last.ckpt", "--output=alone.ckpt")
    torch.testing.assert_close(torch.load("alone.ckpt")["state_dict"], checkpoint("run")["state_dict"], rtol=0, atol=0)
