"""Errors of multi-process launches: checks for launches that would hang, and what to do when communication fails."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from ..core.errors import BilevelError
from ..parallel.collectives import all_objects, first_object, is_collective_failure
from ..runtime.processes import end_workers, ended_by_second_interrupt
from ..storage.temporary import temporary_folder
from ..training.lightning_patches import add_callback
from ..training.requirements import require_installation, wants_shards


def explain_failure(error: BaseException) -> str:
    """Returns advice for an error of `torch.distributed`, followed by its message without the C++ stack trace."""
    lines = [line.strip() for line in str(error).partition("Exception raised from")[0].splitlines() if line.strip()]
    cause = " ".join(lines)[:900]
    if re.search("EADDRINUSE|address already in use", cause, re.I):
        advice = "The workers' port is taken. Set `MASTER_PORT` to a free one"
    elif re.search("closed by peer|reset by peer|broken pipe|remote process exited", cause, re.I):
        advice = "Another worker ended or did not answer. Its own log says why, and the same command resumes the run"
    elif re.search("connectFullMesh|gloo/transport/.*device", cause):
        advice = (
            "Gloo cannot connect the workers. Set `GLOO_SOCKET_IFNAME` to the network interface between the nodes. A "
            "run on GPUs uses Gloo too, and `NCCL_SOCKET_IFNAME` does not steer it"
        )
    elif re.search("timed? ?out", cause, re.I):
        advice = (
            "Another worker did not answer within the strategy's `timeout`. Its own log may say why, and the same "
            "command resumes the run"
        )
    else:
        advice = "The workers cannot reach each other. Check `MASTER_ADDR`; `NCCL_DEBUG=INFO` shows more"
    return f"{advice}.\n{type(error).__name__}: {cause}"


class _SharedFolderCheck(Callback):
    """Refuses a fit whose nodes would start from different steps, or could not write a sharded checkpoint."""

    _REMEDY = "Keep the run folder on a file system that all nodes share."

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit" or not wants_shards(trainer):
            return
        folder, workers = Path(trainer.default_root_dir), trainer.world_size
        with temporary_folder(folder) if trainer.is_global_zero else nullcontext(folder) as probe:
            seen = all_objects((folder / first_object(probe.name, workers)).exists(), workers)
        if not all(seen):
            raise BilevelError(
                f"Worker {seen.index(False)} does not see what worker 0 writes to {folder}, so no sharded checkpoint "
                f"could be written. {self._REMEDY}"
            )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        starts = all_objects(Path(trainer.ckpt_path).name if trainer.ckpt_path else "no checkpoint", trainer.world_size)
        for rank, start in enumerate(starts):
            if start != starts[0]:
                raise BilevelError(
                    f"In {trainer.default_root_dir}, worker 0 finds {starts[0]} and worker {rank} finds {start}. "
                    f"{self._REMEDY}"
                )


@contextmanager
def supervised(trainer: Trainer) -> Iterator[None]:
    """Ends the workers that this process has started when a collective fails, and all of them at a second Ctrl-C.

    On several nodes, a fit inside the context first checks that they share the run folder as far as it needs.
    """
    if trainer.num_nodes > 1:
        add_callback(trainer, _SharedFolderCheck())
    with ended_by_second_interrupt() if trainer.world_size > 1 else nullcontext():
        try:
            yield
        except Exception as error:
            if is_collective_failure(error):
                end_workers()
            raise


def check_gpus(accelerator: object) -> None:
    """Raises an error if a SLURM task sees fewer GPUs than its node has tasks.

    Lightning picks a task's GPU by its local rank, so each task must see all the GPUs of its node.
    """
    if not SLURMEnvironment.detect() or accelerator == "cpu" or isinstance(accelerator, CPUAccelerator):
        return
    tasks = int(os.environ["SLURM_NTASKS"]) // int(os.environ.get("SLURM_NNODES", 1))
    visible_devices = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = len(visible_devices.split(",")) if visible_devices else torch.cuda.device_count()
    if 0 < gpus < tasks:
        raise BilevelError(
            f"This node has {tasks} SLURM tasks, and this one sees {gpus} GPU, as under `--gpus-per-task`. No value of "
            f"`--trainer.devices` fits that. Submit with `--gpus-per-node {tasks}` in its place, and pass "
            f"`--trainer.devices {tasks}`."
        )


def check_launch(trainer: Trainer) -> None:
    """Raises an error if the Trainer does not match the processes that torchrun or SLURM started.

    It also checks the installation, and turns off Lightning's requeueing, since a `Run` requeues its own job.
    """
    if "MultiProcessing" in type(trainer.strategy.launcher).__name__:
        raise BilevelError("Spawned or forked workers cannot return their results. Use the `ddp` strategy.")
    check_gpus(trainer.accelerator)
    devices, nodes = trainer.num_devices, trainer.num_nodes
    configured = f"the Trainer has devices={devices} and num_nodes={nodes}"
    if TorchElasticEnvironment.detect():
        local, total = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
        if (devices, devices * nodes) != (local, total):
            raise BilevelError(
                f"torchrun started {total} processes, {local} on this node, but {configured}. "
                f"Pass `--trainer.devices {local} --trainer.num_nodes {total // local}`."
            )
    elif SLURMEnvironment.detect():
        tasks, slurm_nodes = int(os.environ["SLURM_NTASKS"]), int(os.environ.get("SLURM_NNODES", 1))
        if (devices * nodes, nodes) != (tasks, slurm_nodes):
            raise BilevelError(
                f"SLURM has {tasks} tasks on {slurm_nodes} nodes, but {configured}. Each device needs one task: pass "
                f"`--trainer.devices {max(tasks // slurm_nodes, 1)} --trainer.num_nodes {slurm_nodes}`, or submit "
                f"with `--nodes {nodes} --ntasks-per-node {devices}`."
            )
        if tasks > 1 and "SLURM_STEP_ID" not in os.environ:
            raise BilevelError(f"SLURM has {tasks} tasks, and only this one runs. Start the command with `srun`.")
    require_installation(trainer)
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        environment.auto_requeue = False
