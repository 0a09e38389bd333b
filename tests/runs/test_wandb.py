"""Logging through the real W&B client, which runs offline and is checked by reading its files."""

import itertools
import os
import signal
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pytest
import wandb
import yaml
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from support.commands import ROOT, finish, launch, results, start, tiny, wait_for
from support.files import write_idx, write_texts
from support.hangs import children_of
from support.problems import NoisyData, Reweighted, mishap, trainer
from support.wandb_files import column, read_run

import bilevel_lightning as bl


@pytest.mark.slow
def test_one_run_with_its_history_config_and_media_across_a_restart_on_two_workers():
    arguments = ["fit", "--config=glyphs", "--config=wandb", "--trainer.default_root_dir=run", "--trainer.devices=2"]
    arguments += ["--trainer.max_steps=6", "--trainer.val_check_interval=2", "--trainer.log_every_n_steps=1"]
    arguments += ["--data.val_episodes=2", "--data.test_episodes=2", "--run.artifact=true", "--trainer.accelerator=cpu"]
    assert finish(start([*arguments, mishap(2, "SIGTERM")])).status == 143
    launch(arguments)
    folders = sorted(Path("run/wandb").glob("offline-run-*"))
    first, second = map(read_run, folders)
    assert {part["run"][0].run_id for part in (first, second)} == {Path("run/wandb-id.txt").read_text().strip()}
    assert (first["exit"][0].exit_code, second["exit"][0].exit_code) == (1, 0)
    saved = yaml.safe_load(Path("run/config.yaml").read_text())
    assert all(second["config"][section] == saved[section] for section in ("model", "data", "trainer"))
    system = [f"system/{name}" for name in ("samples_per_second", "peak_memory_mb", "data_wait_fraction")]
    for name in ("train/upper_loss", "train/accuracy", "projection/residual", *system):
        assert [*column(first, name), *column(second, name)] == [1, 2, 3, 4, 5, 6]
    assert column(second, "progress/samples")[6] == results("run")["progress/samples"]
    assert column(second, "by_time/val_accuracy") == column(second, "val/accuracy") != {}
    assert column(second, "test/accuracy") == {6: pytest.approx(results("run")["test/accuracy"])}
    for name, axis in (("by_samples/val_accuracy", "progress/samples"), ("by_time/val_upper_loss", "progress/seconds")):
        assert [metric.step_metric for metric in second["metric"] if metric.name == name] == [axis]
        assert column(second, name).keys() <= column(second, axis).keys()
    assert sum(column(second, "projection/eigenvalues.values")[6]) == 3
    picture = folders[1] / "files" / column(second, "media/episode.path")[6]
    assert picture.read_bytes() == Path("run/episode.png").read_bytes()
    (artifact,) = [artifact for artifact in second["artifact"] if artifact.type == "model"]
    assert [entry.path for entry in artifact.manifest.contents] == ["best.ckpt"]


@pytest.mark.parametrize(("step", "last"), [(4, 5), pytest.param("null", 14, marks=pytest.mark.extended)])
@pytest.mark.slow
def test_a_sigterm_to_all_processes_ends_the_run_as_preempted_with_its_last_rows(step, last):
    signalling = "--trainer.callbacks+=support.hangs.SigtermToAll", f"--trainer.callbacks.step={step}"
    result = finish(start(tiny("shared", "run", "--config=wandb", *signalling)))
    assert result.status == 143, result.output
    assert "Traceback" not in result.output
    assert "WandbLogger failed" not in result.output
    first, second = map(read_run, sorted(Path("run/wandb").glob("offline-run-*")))
    assert {part["run"][0].run_id for part in (first, second)} == {Path("run/wandb-id.txt").read_text().strip()}
    assert (len(second["preempting"]), second["exit"][0].exit_code) == (1, 1)
    assert [*column(first, "train/upper_loss"), *column(second, "train/upper_loss")] == [*range(1, last + 1)]
    assert last in column(first, "by_time/val_upper_loss") | column(second, "by_time/val_upper_loss")


@pytest.mark.slow
def test_a_folder_is_one_run_from_python_with_a_new_logger_or_a_used_one():
    def fit(steps, folder, logger):
        bl.Run().fit(trainer(steps, logger=logger, default_root_dir=folder), Reweighted(), NoisyData())
        return logger.version

    used = WandbLogger()
    try:
        ids = [fit(1, "run", WandbLogger()), fit(2, "run", used), fit(1, "other", used), fit(3, "run", used)]
        with pytest.warns(UserWarning, match=f"pass `id='{ids[0]}'`"):
            assert fit(4, "run", WandbLogger(id="mine")) == "mine"
    finally:
        wandb.teardown()
    assert ids[0] == ids[1] == ids[3] != ids[2]
    assert len(list(Path("wandb").glob(f"offline-run-*{ids[0]}*"))) == 3


@pytest.mark.extended
def test_cleaning_logs_its_suspects(tmp_path):
    small = ["--data.lower_size=200", "--model.samples=200", "--data.upper_size=50", "--trainer.max_steps=3"]
    launch(["fit", "--config=cleaning", "--config=wandb", f"--data.root={write_idx(tmp_path / 'idx')}", *small])
    (folder,) = Path("runs/cleaning-wandb/wandb").glob("offline-run-*")
    run = read_run(folder)
    assert (folder / "files" / column(run, "media/suspects.path")[3]).is_file()
    assert column(run, "cleaning/f1")[3] == results("runs/cleaning-wandb")["cleaning/f1"]


@pytest.mark.extended
def test_a_client_that_cannot_start_does_not_end_training():
    output = launch(tiny("shared", "run", "--config=wandb", "--trainer.logger.project=not/allowed")).output
    assert output.count("WandbLogger failed, and training goes on") == 1
    assert results("run")["progress/steps"] == 14


def test_a_logger_that_fails_midway_does_not_end_training():
    class Breaks(CSVLogger):
        def log_metrics(self, metrics, step=None):
            if step > 1:
                raise ConnectionError("gone")

    run = trainer(4, logger=Breaks("."), log_every_n_steps=1, default_root_dir="run")
    with pytest.warns(UserWarning, match="Breaks failed, and training goes on: gone"):
        assert bl.Run().fit(run, Reweighted(), NoisyData())["progress/steps"] == 4


def test_the_command_accepts_the_sweeps_parameters(cli):
    sweep = yaml.safe_load((ROOT / "scripts" / "sweep.yaml").read_text())
    values = {name: rule.get("max") or rule["values"][0] for name, rule in sweep["parameters"].items()}
    assert (sweep["command"][0], sweep["command"][-1]) == ("bilevel-lightning", "${args}")
    flags = [f"--{name}={value}" for name, value in values.items()]
    config = yaml.safe_load(cli(*sweep["command"][1:-1], *flags, "--print_config").output)
    for name, value in values.items():
        node = config
        for key in name.split("."):
            node = node.get("init_args", node)[key]
        assert node == value


@pytest.mark.extended
def test_a_mixtures_shares_over_time():
    settings = f"--data.root={write_texts(Path('text'))}", "--model.solver.lower_steps=1", "--trainer.max_steps=4"
    launch(
        [
            "fit",
            "--config=mixture",
            "--config=wandb",
            "--trainer.default_root_dir=run",
            "--trainer.devices=1",
            *settings,
        ]
    )
    (run,) = map(read_run, Path("run/wandb").glob("offline-run-*"))
    shares = column(run, "weights/near")
    assert (list(shares), shares[4]) == ([0, 1, 2, 4], results("run")["weights/near"])
    assert any(key.startswith("media/report") for row in run["history"] for key in row)


@pytest.mark.extended
def test_every_checkpoint_is_uploaded_on_request_and_a_hung_client_does_not_hold_a_stop():
    settings = "--config=wandb", "--trainer.logger.log_model=all", "--run.wandb_seconds=1", mishap(11, "wait")
    process = start(tiny("shared", "run", *settings))
    wait_for(lambda: Path("mishap").exists() or process.poll() is not None)
    clients = children_of(process.pid)
    assert clients
    try:
        process.send_signal(signal.SIGUSR1)
        for pid in clients:
            os.kill(pid, signal.SIGSTOP)
        Path("mishap.go").touch()
        with ThreadPoolExecutor(1) as pool:  # the line is the last thing before a requeue
            lines = pool.submit(
                lambda: list(itertools.takewhile(lambda line: "Stopped by" not in line, process.stdout))
            )
            wait([lines], 40)
            in_time = lines.done()
            for pid in clients:
                os.kill(pid, signal.SIGCONT)
    finally:
        finish(process)
    assert in_time
    assert "W&B did not finish within 1 s" in "".join(lines.result())
    (run,) = map(read_run, Path("run/wandb").glob("offline-run-*"))
    assert [entry.path for artifact in run["artifact"] for entry in artifact.manifest.contents][:2] == ["last.ckpt"] * 2
