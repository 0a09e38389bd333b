"""Sharded runs through the command, in processes of their own."""

import pickle
import resource
import shutil
import sys
from pathlib import Path

import pytest
import torch
from support.commands import CONFIGS, ROOT, assert_same_run, checkpoint, finish, launch, results, start, tiny
from support.problems import mishap

import bilevel_lightning as bl

DIFFERENCES = "--model.solver.projection.products=difference"
FIXTURE = ROOT / "tests" / "fixtures" / "format-1-sharded.ckpt"


def sharded(folder, workers, *more):
    return tiny("shared", folder, "--config=sharded", f"--trainer.devices={workers}", *more)


def stopped_at(folder):
    Path(folder).mkdir()
    return Path(shutil.copytree(FIXTURE, Path(folder, "last.ckpt")))


@pytest.mark.extended
def test_a_run_goes_from_no_shards_to_two_to_three_and_back_through_a_damaged_checkpoint(cli):
    cli(*tiny("shared", "whole", DIFFERENCES))
    cli(*tiny("shared", "run", DIFFERENCES, mishap(5, "SIGTERM", marker="first")), ok=False)
    stopped = finish(start(sharded("run", 2, mishap(10, "SIGUSR1", rank=1, marker="second"))))
    assert "Stopped by SIGUSR1 after step 11" in stopped.output
    assert {path.name for path in Path("run/last.ckpt").glob("*.distcp")} == {"__0_0.distcp", "__1_0.distcp"}
    shutil.copytree("run", "unsharded")
    cli(*tiny("shared", "unsharded", DIFFERENCES))
    assert_same_run("unsharded", "whole", 1e-7)

    shard = Path("run/last.ckpt/__1_0.distcp")
    shard.write_bytes(shard.read_bytes()[::-1])
    output = launch(sharded("run", 3, mishap(0, "SIGTERM", marker="never"))).output
    assert "Going on from previous.ckpt, step 10. The cause: the checksum of __1_0.distcp" in output
    assert checkpoint("run", "previous.ckpt")["global_step"] == 10
    assert_same_run("run", "whole", 1e-7)

    wanted = f"test/upper_loss: {results('run')['test/upper_loss']:.4g}"
    assert wanted in launch(["test", "--config=run/config.yaml", "--trainer.devices=2"]).output
    assert "best-merged.ckpt" in cli("merge", "run/best.ckpt").output
    for name in ("best.ckpt", "best-merged.ckpt"):
        assert wanted in cli("test", f"--ckpt_path=run/{name}").output


def test_a_stored_folder_goes_on_and_merges_to_an_ordinary_checkpoint(cli):
    cli(*tiny("shared", "whole", DIFFERENCES))
    stopped_at("folder")
    cli("merge", FIXTURE, "--output=file/last.ckpt")
    assert torch.load("file/last.ckpt", weights_only=True)["global_step"] == 6
    for folder in ("folder", "file"):
        cli(*tiny("shared", folder, DIFFERENCES))
        assert_same_run(folder, "whole", 1e-7)
    cli("merge", FIXTURE, "--output=weights.ckpt", "--weights_only")
    assert "training" not in bl.read_checkpoint("weights.ckpt")["bilevel_lightning"]
    torch.testing.assert_close(*(bl.load_model(bl.read_checkpoint(p)).state_dict() for p in (FIXTURE, "weights.ckpt")))


@pytest.mark.extended
def test_a_folder_that_lacks_a_shard_is_named_on_all_workers_or_falls_back(cli, refused):
    (stopped_at("run") / "__1_0.distcp").unlink()
    assert "it lacks the shard __1_0.distcp" in refused("merge", "run/last.ckpt")
    result = finish(start(sharded("run", 2)))
    assert result.status == 1
    assert "no whole checkpoint: last.ckpt cannot be read (it lacks the shard __1_0.distcp)" in result.output
    assert "Traceback" not in result.output
    shutil.copytree(FIXTURE, "run/previous.ckpt")
    with pytest.warns(UserWarning, match="Going on from previous.ckpt, step 6. The cause: it lacks the shard"):
        cli(*tiny("shared", "run"))


def test_merge_refuses_what_it_cannot_do(cli, refused):
    folder = stopped_at("run")
    assert "lies in the checkpoint" in refused("merge", folder, f"--output={folder}/outline.pt")
    assert "There is no checkpoint" in refused("merge", "nowhere")
    assert "one ordinary file already" in refused("merge", FIXTURE.with_name("format-1-shared.ckpt"))


def test_a_folders_index_runs_no_code():
    from bilevel_lightning.storage.checkpoint_folder import ShardReader

    class Calls:
        def __reduce__(self):
            return print, ()

    (stopped_at("run") / ".metadata").write_bytes(pickle.dumps(Calls()))
    with pytest.raises(bl.BilevelError, match=r"its index names builtins\.print"):
        ShardReader(Path("run/last.ckpt"))


@pytest.mark.extended
def test_a_full_disk_keeps_the_last_good_folder():
    stopped_at("run")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((FIXTURE / "__0_0.distcp").stat().st_size // 2, limits[1]))
    try:
        process = start(sharded("run", 2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    result = finish(process)
    assert result.status == 1
    assert all(words in result.output for words in ("training goes on", "The last good checkpoint is kept"))
    assert "Traceback" not in result.output
    assert checkpoint("run")["global_step"] == 6


@pytest.mark.extended
def test_sigkill_inside_the_write_of_a_folder():
    options = "--config", CONFIGS / "shared.yaml", "--config=sharded", "--trainer.devices=2", "--trainer.max_steps=7"
    output = launch(["--kills=1", "--", *options], [sys.executable, ROOT / "scripts" / "kill_test.py"]).output
    assert "inside a checkpoint write: the same weights" in output


@pytest.mark.extended
def test_a_few_shot_run_ends_with_its_picture_and_scores():
    few = "--trainer.max_steps=2", "--data.val_episodes=3", "--data.test_episodes=3", "--model.solver.mirror=RMSProp"
    launch(["fit", "--config=glyphs", "--config=sharded", "--trainer.devices=2", "--trainer.accelerator=cpu", *few])
    assert results("runs/glyphs-sharded")["test/episodes"] == 3
    assert Path("runs/glyphs-sharded/episode.png").exists()
