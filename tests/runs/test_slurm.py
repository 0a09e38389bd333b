import re
import time
from pathlib import Path

import pytest
from support import slurm
from support.commands import COMMAND, CONFIGS, ROOT, assert_same_run, checkpoint, launch, results, tiny, wait_for
from support.problems import mishap, slow_passes
from support.wandb_files import read_run

SCRIPT = ROOT / "scripts" / "slurm.sbatch"
CONFIG = "--config", CONFIGS / "episodic.yaml"


@pytest.fixture
def client():
    if reason := slurm.missing():
        pytest.skip(reason)
    with slurm.cluster() as run:
        yield run


def submit(client, *arguments):
    return client("sbatch", "--parsable", "--output=job.log", *arguments)


def outcome(client, job):
    wait_for(lambda: not client("squeue", "--noheader"), 300)
    states = re.findall(r"JobState=(\w+).*?Restarts=(\d+)", client("scontrol", "show", "job", job), re.S)
    return [(state, int(restarts)) for state, restarts in states]


def log():
    return Path("job.log").read_text()


@pytest.mark.slow
def test_a_job_on_two_nodes_is_requeued_and_ends_like_an_unbroken_one(client):
    # First the signal comes to one worker between collectives. After the requeue it comes from
    # SLURM to both, while rank 0 waits in an all-reduce for rank 1. A step that has taken long is aborted.
    mishaps = mishap(1, "SIGUSR1", marker="first"), mishap(6, "wait", rank=1)
    job = submit(client, "--nodes=2", SCRIPT, "run", *CONFIG, *mishaps)
    launch(tiny("episodic", "whole", "--trainer.devices=2"), OMP_NUM_THREADS="2")  # as many as the job has
    wait_for(lambda: Path("mishap").exists() or not client("squeue", "--noheader"), 300)
    assert Path("mishap").exists(), log()
    client("scancel", "--signal=USR1", job)
    Path("mishap.go").touch()
    assert outcome(client, job) == [("COMPLETED", 2)], log()
    assert re.findall(r"Stopped by SIGUSR1 after step (\d+)", log()) in (["2", "6"], ["2", "7"], ["2", "8"])
    assert_same_run("run", "whole")


@pytest.mark.extended
def test_a_sharded_job_is_requeued(client):
    shards = "--config", CONFIGS / "shared.yaml", "--config=sharded"
    job = submit(client, "--nodes=2", SCRIPT, "shards", *shards, mishap(5, "SIGUSR1", rank=1, marker="second"))
    launch(tiny("shared", "unbroken", "--config=sharded", "--trainer.devices=2"))
    assert outcome(client, job) == [("COMPLETED", 1)], log()
    assert_same_run("shards", "unbroken")


@pytest.mark.extended
def test_an_array_gives_the_seeds_and_an_unfinished_job_fails(client):
    job = submit(
        client, "--array=3-4", SCRIPT, "array", *CONFIG, "--config=wandb", mishap(2, "SIGTERM", marker="third")
    )
    assert ("FAILED", 0) in outcome(client, job), "an unfinished run must not look completed"
    seeds = [checkpoint(f"array/seed-{n}")["bilevel_lightning"]["config"]["seed_everything"] for n in (3, 4)]
    assert seeds == [3, 4]
    runs = [read_run(min(Path(f"array/seed-{n}/wandb").glob("offline-run-*")))["run"][0] for n in (3, 4)]
    assert [(run.run_group, run.display_name.split()[1]) for run in runs] == [("array", "seed-3"), ("array", "seed-4")]


@pytest.mark.extended
def test_jobs_that_do_not_fit_the_trainer_are_explained(client):
    # There is no GPU to bind here, so the tasks get by hand what `--gpus-per-task 1` gives them.
    bound = [
        "CUDA_VISIBLE_DEVICES=0",
        "srun",
        *COMMAND,
        *tiny("shared", "x", "--trainer.accelerator=gpu", "--trainer.devices=2"),
    ]
    job = submit(client, "--nodes=1", "--ntasks-per-node=2", "--wrap", " ".join(bound))
    assert outcome(client, job) == [("FAILED", 0)]
    assert "Submit with `--gpus-per-node 2` in its place" in log()

    alone = ["srun", *COMMAND, *tiny("shared", "x")]
    job = submit(client, "--nodes=2", "--ntasks-per-node=1", "--wrap", " ".join(alone))
    assert outcome(client, job) == [("FAILED", 0)]
    assert "SLURM has 2 tasks on 2 nodes, but the Trainer has devices=1 and num_nodes=1" in log()
    assert "Traceback" not in log()


@pytest.mark.extended
@pytest.mark.parametrize("more", ["--seed_everything=0", "--config=sharded"])
def test_steps_that_are_three_times_as_long_as_the_notice(more, client):
    """The job is killed if it is still there when the grace period has run out."""
    notice, options = 4, ("--trainer.max_steps=3", "--model.solver.period=1", "--model.solver.micro_batch=2", more)
    launch(tiny("shared", "whole", "--trainer.devices=2", *options))
    job = submit(client, "--nodes=2", SCRIPT, "run", "--config", CONFIGS / "shared.yaml", *options, slow_passes(0.6))
    wait_for(lambda: logged_steps() or not client("squeue", "--noheader"), 300)
    time.sleep(2)
    client("scancel", "--signal=USR1", job)
    wait_for(lambda: "Stopped by SIGUSR1 after step 1, with a checkpoint" in log(), notice)
    assert outcome(client, job) == [("COMPLETED", 1)], log()
    assert results("run")["progress/seconds"] > 3 * 3 * notice
    assert_same_run("run", "whole")


def logged_steps():
    return Path("run/metrics.csv").exists() and "train/upper_loss" in Path("run/metrics.csv").read_text()


@pytest.mark.extended
def test_a_job_with_no_signal_stops_by_its_end_time(client):
    command = [*COMMAND, *tiny("shared", "run", "--trainer.max_steps=9999", f"'{slow_passes(0.3)}'")]
    submit(client, "--time=1", "--no-requeue", "--wrap", " ".join(["srun", *command]))
    wait_for(lambda: not client("squeue", "--noheader"), 300)
    assert re.search(r"The job ends in \d+ s.*Stopped by SIGUSR1 after step \d+, with a checkpoint", log(), re.S), log()
    assert "TIME LIMIT" not in log()
