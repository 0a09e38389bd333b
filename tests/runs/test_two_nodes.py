"""A job on two nodes that share only the run folder and the data's files."""

import json
import shutil
import signal
from pathlib import Path

import pytest
from support import nodes
from support.commands import assert_same_run, checkpoint, finish
from support.files import write_texts
from support.problems import mishap

STREAMS = {"streamed": {"class_path": "support.streams.Sentences", "init_args": {"letters": "abcde"}}}
NETWORK = {"class_path": "bilevel_tasks.ByteTransformer", "init_args": {"width": 16}}
FIT = (
    *("fit", "--config=mixture", "--data.root=text", f"--data.streams={json.dumps(STREAMS)}"),
    *(f"--model.network={json.dumps(NETWORK)}", "--model.solver.large_batch=8", "--model.solver.plain_batch=41"),
    *("--model.solver.lower_steps=3", "--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false"),
    *("--trainer.max_steps=8", "--trainer.val_check_interval=4"),
)


def cached(rank):
    return sorted(file.name for file in Path(f"cache-{rank}").rglob("*.tokens"))


@pytest.mark.extended
def test_a_job_whose_node_is_killed_restarts_and_ends_like_an_unbroken_one():
    if reason := nodes.missing():
        pytest.skip(reason)
    write_texts(Path("text"))
    with nodes.two_nodes() as start:
        survivor, killed = map(finish, start(*FIT, "--trainer.default_root_dir=run", mishap(6, "SIGKILL", rank=1)))
        assert killed.status == -signal.SIGKILL, killed.output
        assert survivor.status == 1, survivor.output
        assert "Another worker ended" in survivor.output
        assert checkpoint("run")["global_step"] == 4
        assert len(cached(0)) == 5  # three sources, and the target's two texts
        assert cached(1) == cached(0)
        shutil.rmtree("cache-1")  # The job gets a new node in the place of the dead one.
        for folder in ("run", "whole"):
            for node in map(finish, start(*FIT, f"--trainer.default_root_dir={folder}")):
                assert node.status == 0, node.output
    assert cached(1) == cached(0)
    assert_same_run("run", "whole")
    assert "streamed," in Path("run/mixture.csv").read_text()
    assert Path("run/mixture.csv").read_text() == Path("whole/mixture.csv").read_text()
