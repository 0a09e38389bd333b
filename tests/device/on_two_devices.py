"""One of two workers on the simulated device. Each compares its results with one worker's on the CPU."""

import gc
import io
import os
from contextlib import redirect_stderr
from datetime import timedelta

import lightning
import torch
from lightning.pytorch.plugins import DoublePrecision
from lightning.pytorch.strategies import DDPStrategy
from support.commands import wait_for
from support.problems import NoisyData, Reweighted, trainer
from support.shards import SCENARIOS, wide
from torch.nn.parallel import DistributedDataParallel

import bilevel_lightning as bl
from bilevel_lightning.training import watchdog

from . import simulated
from .runs import assert_as_on_the_cpu


class NoBuckets(lightning.Callback):
    def on_train_start(self, *_):
        gc.collect()
        assert not any(
            type(found) in (DistributedDataParallel, torch.distributed.Reducer) for found in gc.get_objects()
        )


class BusyDevice(lightning.Callback):
    """Stands still while the device's stream has work left, as the host does behind an NCCL call that hangs."""

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step != 1:
            return
        groups = torch.distributed.distributed_c10d._world.pg_map
        (on_host,) = (group for group in groups if group is not torch.distributed.group.WORLD)
        assert on_host._get_backend(torch.device("cpu")).options._timeout == timedelta(seconds=99)
        watchdog.PATIENCE_SECONDS, simulated.backend.Stream.query = 0.5, lambda _: False
        with redirect_stderr(io.StringIO()) as said:
            wait_for(lambda: f"Worker {trainer.global_rank} has waited 0.5 s for its device" in said.getvalue(), 30)
        watchdog.PATIENCE_SECONDS = 60.0


def uploaded_share(same):
    """Of a network that both have built alike, while it is sharded and takes one plain step."""
    torch.manual_seed(0)
    model, before = Reweighted(bl.LowerOnly(plain_batch=2), wide()), simulated.calls["bytes up"]
    model.same_on_all_workers = same
    trainer(accelerator="sim", devices=2, strategy=bl.Sharded(), limit_val_batches=0).fit(model, datamodule=NoisyData())
    return (simulated.calls["bytes up"] - before) / sum(weight.nbytes for weight in model.lower.parameters())


def main():
    simulated.join(int(os.environ["LOCAL_RANK"]), 2, os.environ["MASTER_PORT"])
    assert_as_on_the_cpu(SCENARIOS["logistic"], devices=2, callbacks=[NoBuckets()])
    watched = {"strategy": DDPStrategy(timeout=timedelta(seconds=99)), "callbacks": [BusyDevice()]}
    run = trainer(3, accelerator="sim", devices=2, default_root_dir="run", **watched)  # they also talk on the host
    assert bl.Run().fit(run, Reweighted(bl.AdaVSPAG()), NoisyData())["progress/steps"] == 3
    for name in ("penalty", "meta", "anil"):
        sharded = {"strategy": bl.Sharded(), "precision": None, "plugins": DoublePrecision()}
        assert_as_on_the_cpu(SCENARIOS[name], 1e-7, steps=2, devices=2, **sharded)
    assert all(0.4 < uploaded_share(same) < 0.6 for same in (False, True))
    os._exit(0)  # Gloo's threads would abort a closing interpreter


if __name__ == "__main__":
    main()
