"""Two nodes in network namespaces of their own, which one virtual cable joins to each other and to nothing else."""

import contextlib
import os
import shutil
import signal
import subprocess
import uuid
from pathlib import Path

from .commands import COMMAND, start

ADDRESSES = "10.0.0.1", "10.0.0.2"
INTERFACE = "cable"


def _ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@contextlib.contextmanager
def _namespace():
    _ip("netns", "add", name := f"bilevel-test-{uuid.uuid4().hex[:8]}")
    try:
        yield name
    finally:
        _ip("netns", "delete", name)


def missing():
    """Why there can be no such nodes here, if so."""
    if not shutil.which("ip"):
        return "iproute2 is not installed"
    try:
        with _cabled() as names:
            _ip("netns", "exec", names[0], "true")
    except subprocess.CalledProcessError as error:
        return f"network namespaces need root: {error.stderr.decode().strip()}"
    return None


@contextlib.contextmanager
def _cabled():
    with _namespace() as first, _namespace() as second:
        _ip("-n", first, "link", "add", INTERFACE, "type", "veth", "peer", "name", INTERFACE, "netns", second)
        for name, address in zip((first, second), ADDRESSES, strict=True):
            _ip("-n", name, "address", "add", f"{address}/24", "dev", INTERFACE)
            for interface in (INTERFACE, "lo"):
                _ip("-n", name, "link", "set", interface, "up")
        yield first, second


def _end(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@contextlib.contextmanager
def two_nodes():
    """Gives a function that starts the command on both nodes. Node N keeps its caches in the folder `cache-N`."""
    with _cabled() as names, contextlib.ExitStack() as stack:

        def start_on(rank, arguments):
            environment = {"MASTER_ADDR": ADDRESSES[0], "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": INTERFACE}
            environment |= {"NODE_RANK": str(rank), "XDG_CACHE_HOME": str(Path(f"cache-{rank}").absolute())}
            arguments = *arguments, "--trainer.num_nodes=2", "--trainer.devices=1"
            process = start(arguments, ["ip", "netns", "exec", names[rank], *COMMAND], **environment)
            stack.callback(_end, process)
            return process

        yield lambda *arguments: [start_on(rank, arguments) for rank in (0, 1)]
