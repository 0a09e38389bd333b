"""A network made ready to train under a Trainer's strategy."""

from lightning import Trainer
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..core.errors import Checks
from ..parallel.sharding.local_shards import is_sharded
from .checkpoint_io import CheckpointIO
from .requirements import callbacks_of


def wants_shards(trainer: Trainer) -> bool:
    return isinstance(trainer.strategy, ModelParallelStrategy)


def read_folders_too(trainer: Trainer) -> None:
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = CheckpointIO()


def check_sharding(check: Checks, trainer: Trainer, layers: nn.Module) -> None:
    check.that(
        not any(isinstance(callback, WeightAveraging) for callback in callbacks_of(trainer)),
        "Weight averaging keeps a whole copy of the network on each worker; leave it out, or train without sharding.",
    )
    check.that(
        not is_sharded(layers),
        "It has sharded parameters already; leave `fully_shard` out, and give `bl.Sharded` the `blocks`.",
    )


def drop_ddp_wrapper(trainer: Trainer) -> None:
    """DDP has made the workers equal by now. Its reducer would stay idle, with buckets as large as the model."""
    if isinstance(wrapper := trainer.strategy.model, DistributedDataParallel):
        trainer.strategy.model = wrapper.module
