import re
from pathlib import Path

import pytest
from support import slurm
from support.commands import COMMAND, CONFIGS, ROOT, assert_same_run, checkpoint, launch, tiny, wait_for
from support.problems import mishap

SCRIPT = ROOT / "scripts" / "slurm.sbatch"
CONFIG = "--config", CONFIGS / "episodic.yaml"


def test_jobs_on_a_real_cluster():
    if reason := slurm.missing():
        pytest.skip(reason)
    with slurm.cluster() as client:

        def submit(*arguments):
            return client("sbatch", "--parsable", "--output=job.log", *arguments)

        def outcome(job):
            wait_for(lambda: not client("squeue", "--noheader"), 300)
            states = re.findall(r"JobState=(\w+).*?Restarts=(\d+)", client("scontrol", "show", "job", job), re.S)
            return [(state, int(restarts)) for state, restarts in states]

        def log():
            return Path("job.log").read_text()

        # First the signal comes to one worker between collectives. After the requeue it comes from
        # SLURM to both, while the first waits in an all-reduce for the second.
        mishaps = mishap(1, "SIGUSR1", marker="first"), mishap(6, "wait", rank=1)
        job = submit("--nodes=2", SCRIPT, "run", *CONFIG, *mishaps)
        launch(tiny("episodic", "whole", "--trainer.devices=2"))
        wait_for(lambda: Path("mishap").exists() or not client("squeue", "--noheader"), 300)
        assert Path("mishap").exists(), log()
        client("scancel", "--signal=USR1", job)
        Path("mishap.go").touch()
        assert outcome(job) == [("COMPLETED", 2)], log()
        assert re.findall(r"Stopped by SIGUSR1 after step (\d+)", log()) in (["2", "7"], ["2", "8"])
        assert_same_run("run", "whole")

        shards = "--config", CONFIGS / "shared.yaml", "--config=sharded"
        job = submit("--nodes=2", SCRIPT, "shards", *shards, mishap(5, "SIGUSR1", rank=1, marker="second"))
        launch(tiny("shared", "unbroken", "--config=sharded", "--trainer.devices=2"))
        assert outcome(job) == [("COMPLETED", 1)], log()
        assert_same_run("shards", "unbroken")

        job = submit("--array=3-4", SCRIPT, "array", *CONFIG, mishap(2, "SIGTERM", marker="third"))
        assert ("FAILED", 0) in outcome(job), "an unfinished run must not look completed"
        seeds = [checkpoint(f"array/seed-{n}")["bilevel_lightning"]["config"]["seed_everything"] for n in (3, 4)]
        assert seeds == [3, 4]

        # There is no GPU to bind here, so the tasks get by hand what `--gpus-per-task 1` gives them.
        bound = [
            "CUDA_VISIBLE_DEVICES=0",
            "srun",
            *COMMAND,
            *tiny("shared", "x", "--trainer.accelerator=gpu", "--trainer.devices=2"),
        ]
        assert outcome(submit("--nodes=1", "--ntasks-per-node=2", "--wrap", " ".join(bound))) == [("FAILED", 0)]
        assert "Submit with `--gpus-per-node 2` in its place" in log()

        job = submit("--nodes=2", "--ntasks-per-node=1", "--wrap", " ".join(["srun", *COMMAND, *tiny("shared", "x")]))
        assert outcome(job) == [("FAILED", 0)]
        assert "SLURM has 2 tasks on 2 nodes, but the Trainer has devices=1 and num_nodes=1" in log()
        assert "Traceback" not in log()
