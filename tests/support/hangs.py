"""Workers that hang, and a program that trains with them from Python."""

import os
import signal
import sys
import time
from datetime import timedelta
from pathlib import Path

import lightning
import torch.distributed as dist
from lightning.pytorch.plugins import DoublePrecision
from lightning.pytorch.strategies import DDPStrategy

import bilevel_lightning as bl
from bilevel_lightning.training import watchdog
from support.problems import NoisyData, Reweighted, trainer


def stop_here(*_):
    """Stops this process, after it has left its id in the file `hung`."""
    Path("hung.partial").write_text(str(os.getpid()))
    Path("hung.partial").rename("hung")
    os.kill(os.getpid(), signal.SIGSTOP)


class Hang(lightning.Callback):
    """Worker 1 stops in the third step, or as it next writes to the disk. The others report a wait after a second."""

    def __init__(self, where: str = "step"):
        self.where = where

    def on_train_batch_start(self, trainer, *_):
        watchdog.PATIENCE_SECONDS = 1.0
        if self.where == "mesh" and trainer.global_step == 2:
            group = trainer.strategy.device_mesh["data_parallel"].get_group()
            stop_here() if trainer.global_rank else dist.barrier(group)
        elif (trainer.global_step, trainer.global_rank) == (2, 1):
            if self.where == "save":
                os.fsync = stop_here
            else:
                stop_here()


class Lag(lightning.Callback):
    """Worker 1 is late for one step and for one validation, and a little late for every step."""

    def on_train_batch_start(self, trainer, *_):
        watchdog.PATIENCE_SECONDS = 1.5
        time.sleep(trainer.global_rank * (3 if trainer.global_step == 2 else 0.3))

    def on_validation_batch_start(self, trainer, module, batch, index, *_):
        time.sleep(3 * (trainer.global_rank == 1 and trainer.global_step == 5 and index == 0))


class SigtermToAll(lightning.Callback):
    """Signals this process and its children as SLURM does, at a step or in the final test."""

    def __init__(self, step: int | None = None):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            self.on_test_batch_start()

    def on_test_batch_start(self, *_):
        for child in children_of(os.getpid()):
            os.kill(child, signal.SIGTERM)
            while is_alive(child):
                time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGTERM)


def children_of(process):
    return [int(word) for path in Path(f"/proc/{process}/task").glob("*/children") for word in path.read_text().split()]


def is_alive(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def main(kind, where, seconds):
    timeout, model = timedelta(seconds=float(seconds)), Reweighted(bl.LowerOnly(plain_batch=2))
    settings = {"strategy": DDPStrategy(timeout=timeout), "devices": 2}
    if where != "step":
        settings |= {"strategy": bl.Sharded(timeout=timeout), "precision": None, "plugins": DoublePrecision()}
    if where == "mesh":  # Only across nodes does Lightning's mesh have a group of its own with several workers.
        settings |= {"devices": 1, "num_nodes": 2}
    run = trainer(6, callbacks=[Hang(where)], default_root_dir="run", **settings)
    if kind == "run":
        bl.Run().fit(run, model, NoisyData())
    else:
        run.fit(model, datamodule=NoisyData())


if __name__ == "__main__":
    main(*sys.argv[1:])
