"""A real SLURM of two nodes, in a network namespace that has only loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from .commands import BIN, wait_for

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")


def missing():
    """Why no cluster can start here, if so."""
    if absent := [name for name in PROGRAMS if not shutil.which(name)]:
        return f"SLURM is not installed: no {absent[0]}"
    if os.geteuid() or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "starting SLURM needs root and a network namespace"
    return None


def _settings(home):
    host = socket.gethostname().partition(".")[0]
    pairs = {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/munge,cred_expire=10",  # a requeued job waits for this to pass
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home / "spool-%n",
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "%n.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "MailProg": shutil.which("true"),
        "ReturnToService": 2,
    }
    nodes = [f"NodeName=node{i} NodeHostname={host} NodeAddr=127.0.0.1 Port={7000 + i} CPUs=2" for i in (1, 2)]
    return [*(f"{key}={value}" for key, value in pairs.items()), *nodes, "PartitionName=all Nodes=ALL Default=YES"]


@contextlib.contextmanager
def cluster():
    """Gives a function that runs a client command and returns what it printed."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        home = Path(name)
        home.chmod(0o755)
        (home / "slurm.conf").write_text("\n".join(_settings(home)) + "\n")
        (home / "key").touch(0o600)
        (home / "key").write_bytes(os.urandom(128))
        environment = {"SLURM_CONF": str(home / "slurm.conf"), "PATH": f"{BIN}:{os.environ['PATH']}"}
        environment |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
        log = stack.enter_context(Path("daemons.log").open("w"))

        def daemon(*command):
            process = subprocess.Popen(command, env=os.environ | environment, stdout=log, stderr=log)
            stack.callback(process.wait, 60)
            stack.callback(process.terminate)
            return process

        # With only 127.0.0.1, getaddrinfo takes the machine to have no IPv4.
        network = "ip link set lo up && ip address add 127.0.0.2/8 dev lo"
        files = f"--socket={home}/munge --key-file={home}/key --pid-file={home}/munge.pid --seed-file={home}/seed"
        holder = daemon("unshare", "--net", "sh", "-c", f"{network} && exec munged -F --origin=127.0.0.1 {files}")
        wait_for((home / "munge").exists, 30)
        inside = ("nsenter", "--net", f"--target={holder.pid}")

        def client(*command):
            arguments = [*inside, *map(str, command)]
            return subprocess.check_output(arguments, env=os.environ | environment, text=True).strip()

        daemon(*inside, "slurmctld", "-D", "-c")
        for node in ("node1", "node2"):
            (home / f"spool-{node}").mkdir()
            daemon(*inside, "slurmd", "-D", "-N", node)
        wait_for(lambda: client("sinfo", "--noheader", "--format=%T %D") == "idle 2", 60)
        try:
            yield client
        finally:
            client("scancel", "--user=root")
            wait_for(lambda: not client("squeue", "--noheader"), 90)
