"""The product's branches for a GPU, on a simulated device. That changes torch, so it gets processes of its own."""

import socket
import sys
from pathlib import Path

import pytest
import torch
from support.commands import finish, start

pytestmark = pytest.mark.skipif(torch.__version__ < (2, 14), reason="the simulation leans on torch 2.14")

HERE = Path(__file__).parent
PYTEST = [sys.executable, "-m", "pytest", "-q", "-x", "--tb=short", "-p", "device.simulated", "-p", "no:cacheprovider"]


@pytest.mark.parametrize("name", ["training", pytest.param("configs", marks=pytest.mark.extended)])
def test_on_one_device(name, tmp_path):
    result = finish(start([HERE / f"on_device_{name}.py", f"--basetemp={tmp_path / 'inner'}"], PYTEST), timeout=900)
    assert result.status == 0, result.output


@pytest.mark.slow
def test_on_two_devices():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    program = [sys.executable, "-m", "device.on_two_devices"]
    workers = [start([], program, LOCAL_RANK=str(rank), MASTER_PORT=port) for rank in range(2)]
    for result in [*map(finish, workers)]:
        assert result.status == 0, result.output
