"""A real worker that hangs or lags: the others say so, give up in time, and leave no process behind."""

import os
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support.commands import COMMAND, finish, launch, start, tiny, wait_for
from support.hangs import is_alive

TWO = "--trainer.devices=2"
HANG = "--trainer.callbacks+=support.hangs.Hang"
PROGRAM = [sys.executable, "-m", "support.hangs"]
SECONDS = 12  # The timeout must also cover the second worker's imports.


@pytest.fixture
def begin():
    """Starts a process as `start` does, and ends whatever a failed test leaves of it."""
    processes = []

    def run(*arguments, **environment):
        processes.append(start(*arguments, **environment))
        return processes[-1]

    yield run
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def read_until(process, text):
    lines = []
    for line in process.stdout:
        lines.append(line)
        if text in line:
            return line
    raise AssertionError("".join(lines))


def assert_worker_is_gone():
    wait_for(lambda: not is_alive(int(Path("hung").read_text())), 30)


@pytest.mark.slow
def test_the_command_gives_up_on_a_hung_worker_and_ends_it(begin):
    timeout = "--trainer.strategy=DDPStrategy", f"--trainer.strategy.timeout=0:00:{SECONDS}"
    result = finish(begin(tiny("shared", "run", TWO, HANG, *timeout)), 120)
    assert result.status == 1
    assert "did not answer within the strategy's `timeout`" in result.output
    assert "Traceback" not in result.output
    assert_worker_is_gone()


@pytest.mark.parametrize("door", ["command", pytest.param("python", marks=pytest.mark.extended)])
@pytest.mark.slow
def test_a_second_ctrl_c_ends_a_run_whose_other_worker_hangs(door, begin):
    process = begin(tiny("shared", "run", TWO, HANG)) if door == "command" else begin(["run", "step", 1800], PROGRAM)
    assert "for the other workers to take step 3" in read_until(process, "Worker 0 has waited 1 s")
    os.killpg(process.pid, signal.SIGINT)
    read_until(process, "Worker 0 has waited 2 s")
    assert is_alive(int(Path("hung").read_text()))
    os.killpg(process.pid, signal.SIGINT)
    result = finish(process, 60)
    assert result.status == (128 + signal.SIGINT if door == "command" else 1), result.output
    assert "Traceback" not in result.output
    assert_worker_is_gone()


@pytest.mark.extended
def test_a_second_ctrl_c_ends_a_worker_that_waits_for_another_node(begin):
    process, _ = (begin(tiny("shared", "run", "--trainer.num_nodes=2", HANG), **node) for node in two_nodes())
    for seconds in (1, 2):
        read_until(process, f"Worker 0 has waited {seconds} s")
        process.send_signal(signal.SIGINT)
    assert finish(process, 60).status == 128 + signal.SIGINT


@pytest.mark.extended
def test_a_hung_worker_dies_with_a_command_that_is_killed(begin):
    process = begin(tiny("shared", "run", TWO, HANG))
    read_until(process, "Worker 0 has waited")
    process.kill()
    assert_worker_is_gone()


@pytest.mark.parametrize(
    ("kind", "where", "purpose"),
    [("run", "save", "write a checkpoint"), pytest.param("trainer", "step", "take step 3", marks=pytest.mark.extended)],
)
@pytest.mark.slow
def test_a_program_gives_up_on_a_hung_worker_and_ends_it(kind, where, purpose, begin):
    result = finish(begin([kind, where, SECONDS], PROGRAM), 120)
    assert result.status == 1
    assert f"Worker 0 has waited 1 s for the other workers to {purpose}" in result.output
    assert f"Timed out waiting {1000 * SECONDS}ms" in result.output
    assert not list(Path().glob("run/*partial*"))
    assert_worker_is_gone()


def two_nodes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    return [{"NODE_RANK": str(node), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port} for node in range(2)]


@pytest.mark.extended
def test_the_timeout_holds_for_lightnings_mesh(begin):
    process, _ = (begin(["trainer", "mesh", 8], PROGRAM, **node) for node in two_nodes())
    assert "Timed out waiting 8000ms" in finish(process, 120).output


@pytest.mark.extended
def test_only_a_long_wait_is_reported_and_the_run_goes_on():
    output = launch(tiny("shared", "run", TWO, "--trainer.callbacks+=support.hangs.Lag")).output
    reports = [line for line in output.splitlines() if "has waited" in line]
    assert not any("Worker 1" in line and "step" in line for line in reports)
    purposes = {line.partition("workers to ")[2].partition(" (")[0] for line in reports}
    assert {"take step 3", "validate"} <= purposes
    assert not {f"take step {step}" for step in range(6, 15)} & purposes


@pytest.mark.extended
def test_an_interface_that_gloo_cannot_use_is_named():
    arguments = tiny("shared", "run", "--trainer.devices=1", "--trainer.strategy=ddp")
    result = finish(start(arguments, MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="absent0"))
    assert result.status == 1
    assert "Set `GLOO_SOCKET_IFNAME`" in result.output


@pytest.mark.parametrize(
    ("sharded", "message"),
    [(False, "worker 0 finds last.ckpt and worker 1 finds no checkpoint"), (True, "Worker 1 does not see")],
)
@pytest.mark.extended
def test_nodes_that_do_not_share_the_run_folder_are_refused_before_training(sharded, message, begin, cli, monkeypatch):
    folders = [Path(name).absolute() for name in ("first", "second")]
    if not sharded:
        cli(*tiny("shared", "first/run", "--trainer.max_steps=2"))
    processes = []
    for folder, node in zip(folders, two_nodes(), strict=True):
        folder.mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        arguments = ["run", "mesh", 60] if sharded else tiny("shared", "run", "--trainer.num_nodes=2")
        processes.append(begin(arguments, PROGRAM if sharded else COMMAND, **node))
    for result in [finish(process, 60) for process in processes]:
        assert result.status == 1
        assert message in result.output
