"""Streams among real workers, and runs on them that are killed."""

import json
import signal
import sys
from pathlib import Path

import pytest
from support.commands import assert_same_run, checkpoint, finish, launch, results, start, tiny
from support.problems import mishap, slow_passes, trainer
from support.streams import Plain, Recorder, Stateful, Uneven

import bilevel_lightning as bl


def streamed(folder, *more):
    return tiny("streamed", folder, *more)


@pytest.mark.extended
@pytest.mark.parametrize(
    "options", [("--data.num_workers=2",), ("--trainer.devices=2", "--data.uneven=true")], ids=["loaders", "workers"]
)
def test_a_killed_run_ends_like_an_unbroken_one(options):
    killed = finish(start(streamed("run", *options, mishap(12, "SIGKILL"))))
    assert killed.status == -signal.SIGKILL, killed.output
    assert checkpoint("run")["global_step"] == 10
    for folder in ("run", "whole"):
        launch(streamed(folder, *options))
    assert_same_run("run", "whole")
    assert results("run")["test/id"] == pytest.approx(8)


@pytest.mark.extended
def test_a_stream_that_runs_dry_on_one_worker_ends_the_run():
    data = '--data={"class_path": "support.streams.DryingData", "init_args": {"rank": 0}}'
    ended = finish(start(streamed("run", data, "--trainer.devices=2")), timeout=120)
    assert ended.status == 1, ended.output
    assert "The lower stream has ended, and gives no rows when it is read again" in ended.output


@pytest.mark.slow
def test_the_rows_of_an_abandoned_step_are_read_again(cli, monkeypatch):
    monkeypatch.setattr("bilevel_lightning.runs.preemption.callback._LONG_ELAPSED_SECONDS", 0)
    stopped = cli(*streamed("run", slow_passes(0, step=8)), ok=False)
    assert (stopped.status, checkpoint("run")["global_step"]) == (128 + signal.SIGUSR1, 8)
    for folder in ("run", "whole"):
        cli(*streamed(folder))
    assert_same_run("run", "whole")


@pytest.mark.extended
def test_two_workers_divide_each_kind_of_stream():
    Path("script.py").write_text("from support.streams import on_two_workers\non_two_workers()\n")
    launch(["script.py"], [sys.executable])
    first, second = (json.loads(Path(f"worker-{rank}.json").read_text()) for rank in (0, 1))

    def together(kind):
        return sorted(first[kind]["ids"] + second[kind]["ids"])

    # Six steps take 87 rows: 42 on the first worker, and 45 on the second.
    for kind in ("whole", "odd shards", "empty shard"):
        assert together(kind) == list(range(87)), kind
    assert together("skipped") == list(range(20, 107))
    for kind in ("shards", "split"):
        assert (first[kind]["ids"], second[kind]["ids"]) == (list(range(42)), list(range(50, 95))), kind
    assert (first["own"]["ids"], second["own"]["ids"]) == (list(range(3, 45)), [0, 1, 2] * 15)
    assert together("sharded") == list(range(18))
    assert together("resumed") == list(range(18, 24))
    assert [first[kind]["val"] for kind in ("whole", "own", "sharded")] == pytest.approx([8, 20, 3])
    assert first["none"] == second["none"]
    assert "gives worker 1 no rows" in first["none"]

    def alone(lower):
        model, data = Recorder(), bl.BilevelData(lower, Plain(30))
        trainer(7, limit_val_batches=0).fit(model, data, ckpt_path=f"{type(lower).__name__}.ckpt")
        return model.ids()

    assert alone(Stateful(200)) == list(range(87, 109))
    with pytest.raises(bl.BilevelError, match="Resume with 2 workers"):
        alone(Uneven(200, 3))
