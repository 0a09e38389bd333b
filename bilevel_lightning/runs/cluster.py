"""Launches that would hang, explained before any worker waits for another."""

import os

from lightning import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from ..core.errors import BilevelError


def check_launch(trainer: Trainer) -> None:
    if "MultiProcessing" in type(trainer.strategy.launcher).__name__:
        raise BilevelError("Spawned or forked workers cannot hand their results back. Use the `ddp` strategy.")
    devices, nodes = trainer.num_devices, trainer.num_nodes
    have = f"the Trainer has devices={devices} and num_nodes={nodes}"
    if TorchElasticEnvironment.detect():
        local, total = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
        if (devices, devices * nodes) != (local, total):
            raise BilevelError(
                f"torchrun started {total} processes, {local} on this node, but {have}. "
                f"Pass `--trainer.devices {local} --trainer.num_nodes {total // local}`."
            )
    elif SLURMEnvironment.detect():
        tasks, machines = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", 1))
        if (devices * nodes, nodes) != (tasks, machines):
            raise BilevelError(
                f"SLURM has {tasks} tasks on {machines} nodes, but {have}. Each device needs one task: pass "
                f"`--trainer.devices {max(tasks // machines, 1)} --trainer.num_nodes {machines}`, or submit "
                f"with `--nodes {nodes} --ntasks-per-node {devices}`."
            )
        if tasks > 1 and "SLURM_STEP_ID" not in os.environ:
            raise BilevelError(f"SLURM has {tasks} tasks, and only this one runs. Start the command with `srun`.")
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        environment.auto_requeue = False
