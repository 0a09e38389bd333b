import gc
import itertools
import os
import signal
import sys
import warnings
from pathlib import Path

import pytest
import torch
from support.commands import Finished
from support.turns import TURNS, turn_of

from bilevel_lightning import cli as command
from bilevel_lightning.runtime.installation import OLDEST_TORCH_FOR_SHARDS

LONGEST = (
    "test_gpu_script",
    "test_tutorials",
    "test_sharding",
    "test_device",
    "test_slurm",
    "test_workers",
    "test_sharded_runs",
    "test_processes",
    "test_hung_workers",
    "test_users_files",
)


def pytest_addoption(parser):
    parser.addoption("--turn", type=int, help=f"runs the quick tests, and the others of this one of {TURNS} turns")


def pytest_configure(config):
    if config.option.turn is not None:
        config.option.markexpr = ""


def pytest_collection_modifyitems(config, items):
    """The long ones first, so that no core waits for one of them at the end. Each core starts with two tests."""
    if (turn := config.option.turn) is not None:
        rotating = [item for item in items if item.get_closest_marker("slow") or item.get_closest_marker("extended")]
        resting = {item for item in rotating if turn_of(item.nodeid) != turn % TURNS}
        config.hook.pytest_deselected(items=list(resting))
        items[:] = [item for item in items if item not in resting]
    long = sorted((item for item in items if item.path.stem in LONGEST), key=lambda own: LONGEST.index(own.path.stem))
    short = [item for item in items if item.path.stem not in LONGEST]
    items[:] = [item for pair in itertools.zip_longest(long, short) for item in pair if item is not None]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """On the oldest torch, sharding is refused."""
    try:
        return (yield)
    except Exception as error:
        if torch.__version__ < OLDEST_TORCH_FOR_SHARDS and "sharding needs torch" in str(error):
            pytest.skip("this torch cannot shard")
        raise


@pytest.fixture(scope="session", autouse=True)
def _environment(tmp_path_factory):
    """Set for the processes that tests start, too."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.update(
        XDG_CACHE_HOME=str(shared / "cache"),
        MPLCONFIGDIR=str(shared / "matplotlib"),
        PYTHONPATH=str(Path(__file__).parent),
        OMP_NUM_THREADS="1",
        WANDB_MODE="offline",
        WANDB_ERROR_REPORTING="false",
        WANDB_CONFIG_DIR=str(shared / "wandb"),
        WANDB_DATA_DIR=str(shared / "wandb"),
        no_proxy="127.0.0.1",
    )
    torch.set_num_threads(1)
    gc.freeze()  # the imports, through which each collection would walk again


@pytest.fixture(autouse=True)
def _isolated(_environment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    torch.manual_seed(0)
    yield
    os.environ.clear()
    os.environ.update(environment)
    for number, handler in handlers.items():  # a command may end by ignoring one, as later tests' processes would then
        signal.signal(number, handler)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def cpu_has_bfloat16(monkeypatch):
    """Sets what torch says of this CPU's instructions, since CPUs differ and both kinds must be tested."""

    def tell(answer):
        monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: answer)
        monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
        monkeypatch.setattr(torch.ops.mkldnn, "_is_mkldnn_bf16_supported", lambda: answer)

    return tell


@pytest.fixture(scope="session")
def real_data():
    if "BILEVEL_DATA" not in os.environ:
        pytest.skip("BILEVEL_DATA does not name a folder with `omniglot` and `mnist`")
    return Path(os.environ["BILEVEL_DATA"])


@pytest.fixture
def cli(monkeypatch, capsys, request):
    """The command on one worker, in this process. An error that would show a traceback fails the test."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("bilevel_lightning.runs.report.draw_report", lambda *arguments: None)

    def run(*arguments, ok=True):
        monkeypatch.setattr(sys, "argv", ["bilevel-lightning", *map(str, arguments)])
        monkeypatch.setattr(sys, "path", list(sys.path))
        monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
        status = 0
        try:
            command.run()
        except SystemExit as stop:
            status = stop.code
        result = Finished(1 if isinstance(status, str) else status, capsys.readouterr().out + str(status or ""))
        assert ok in (None, result.status == 0), result.output
        return result

    return run


@pytest.fixture
def refused(cli):
    def run(*arguments):
        message = cli(*arguments, ok=False).output.rpartition("Error: ")[2]
        assert 0 < len(message.splitlines()) < 16
        return message

    return run


@pytest.fixture(scope="session")
def tiny_models(tmp_path_factory):
    """Folders of untrained models, by their kind."""
    from support import pretrained

    torch.manual_seed(0)
    writers = {"text": pretrained.write_text_encoder, "image": pretrained.write_image_encoder}
    return {
        name: str(write(tmp_path_factory.mktemp(name)))
        for name, write in (writers | {"timm": pretrained.write_timm_model}).items()
    }
