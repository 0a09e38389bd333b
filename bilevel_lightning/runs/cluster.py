"""Launches that would hang, explained before any worker waits for another, and failures between workers."""

import os
import re

import torch
from lightning import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from ..core.errors import BilevelError
from ..training.requirements import require_installation


def explain_failure(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).partition("Exception raised from")[0].splitlines() if line.strip()]
    cause = " ".join(lines)[:900]
    if re.search("EADDRINUSE|address already in use", cause, re.I):
        advice = "The workers' port is taken. Set `MASTER_PORT` to a free one"
    elif re.search("closed by peer|reset by peer|broken pipe|remote process exited|timed? ?out", cause, re.I):
        advice = "Another worker ended or did not answer. Its own log says why, and the same command goes on"
    else:
        advice = "The workers cannot reach each other. Check `MASTER_ADDR`; `NCCL_DEBUG=INFO` shows more"
    return f"{advice}.\n{type(error).__name__}: {cause}"


def check_gpus(accelerator: object) -> None:
    """Lightning picks a task's GPU by its number on the node, so each task must see all of the node's."""
    if not SLURMEnvironment.detect() or accelerator == "cpu" or isinstance(accelerator, CPUAccelerator):
        return
    tasks = int(os.environ["SLURM_NTASKS"]) // int(os.environ.get("SLURM_NNODES", 1))
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    seen = len(listed.split(",")) if listed else torch.cuda.device_count()
    if 0 < seen < tasks:
        raise BilevelError(
            f"This node has {tasks} SLURM tasks, and this one sees {seen} GPU, as under `--gpus-per-task`. No value of "
            f"`--trainer.devices` fits that. Submit with `--gpus-per-node {tasks}` in its place, and pass "
            f"`--trainer.devices {tasks}`."
        )


def check_launch(trainer: Trainer) -> None:
    if "MultiProcessing" in type(trainer.strategy.launcher).__name__:
        raise BilevelError("Spawned or forked workers cannot hand their results back. Use the `ddp` strategy.")
    check_gpus(trainer.accelerator)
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
    require_installation(trainer)
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        environment.auto_requeue = False
