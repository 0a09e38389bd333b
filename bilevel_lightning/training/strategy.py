"""The strategy that shards a network, and saves and loads its checkpoints."""

from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch
import torch.distributed as dist
from lightning import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy, Strategy
from lightning.pytorch.utilities import rank_zero_warn
from torch.distributed.device_mesh import DeviceMesh

from ..core.errors import BilevelError, Checks
from ..parallel.sharding.checkpointing import load_pieces, save_pieces
from ..parallel.sharding.parallelize import ShardingPlan
from ..storage.checkpoint_format import KEY, CheckpointDict, DamagedCheckpointError
from ..storage.checkpoints import open_checkpoint, with_frozen
from .checkpointing import Recipient
from .lightning_patches import replace_strategy, saves_distributed_checkpoint, timeout_of


class Sharded(ModelParallelStrategy):
    """A strategy that spreads a network, and the solver's state for it, over all workers.

    Choose it when one GPU cannot hold the lower network or the few-shot backbone. A lower network then needs
    `Projection(products="difference")`.

    Passing Lightning's `ModelParallelStrategy` has the same effect as `Sharded()`. A checkpoint is a folder.

    It needs torch 2.13 or newer, since an older FSDP gives wrong gradients when workers use different experts.
    Lightning refuses `precision="64-true"` here, so in Python pass `plugins=DoublePrecision()`.

    The blocks are gathered one at a time, and the weights outside them stay gathered for the whole pass. The upper
    variables of a `BilevelModule` are not sharded. A loss may read any weight, as a penalty does. A block's weight is
    then gathered for that operation, so an optimizer's own weight decay is cheaper. Outside the losses the parameters
    are `DTensor`s.

    All workers must run the same blocks in the same order, so a worker with too few samples makes passes of weight 0.
    A hook that calls the network must run on every worker.

    Under `bf16-mixed` the weights are gathered in bfloat16, except for finite-difference Hessian-vector products, which
    use float32. If the whole gradient takes at most an eighth of a GPU's memory, or 1 GB on a CPU, each worker
    accumulates it over its micro-batches, and it is reduced only once.

    These are refused:

    - Kronecker, Adafactor and other mirrors that couple the sharded coordinates. Take RMSProp, Adagrad or Adam.
    - `Simplex` on a sharded backbone. L1, ElasticNet and Box work.
    - MAML, iMAML, `Unrolled` and weight averaging.
    - A loss that uses a reference to a parameter from before sharding. Read the parameter from the network.
    - Your own `fully_shard`. Give `blocks` in its place.

    Args:
        blocks: The modules that are gathered one at a time: names of classes, or patterns such as "layers.*". The
            default is the network's repeated blocks. With `[]` it is gathered as a whole.
        activation_checkpointing: Runs each block again in the backward pass, in place of keeping its activations.
        process_group_backend: The backend of `torch.distributed`. The default suits the device.
        timeout: How long a worker waits for the others before it gives up, also while they write a checkpoint.
        shards: How many neighbouring workers hold one copy of the network together. The default is all. With "node"
            each node has a copy, and only the gradients' shards cross between nodes, which suits a slow network.

    Attributes:
        fallback: The checkpoint to load if the one that is asked for turns out to be damaged.
        fell_back: Whether the fallback was loaded.

    Examples:
        >>> trainer = lightning.Trainer(strategy=bl.Sharded(blocks=["Linear"]), devices=2, barebones=True)
        >>> trainer.world_size
        2
    """

    blocks: list[str] | None = None
    activation_checkpointing = False
    shards: int | Literal["node"] | None = None
    fallback: Path | None = None
    fell_back = False

    def __init__(
        self,
        blocks: list[str] | None = None,
        activation_checkpointing: bool = False,
        process_group_backend: str | None = None,
        timeout: timedelta = timedelta(minutes=30),
        shards: int | Literal["node"] | None = None,
    ) -> None:
        super().__init__(process_group_backend=process_group_backend, timeout=timeout)
        with Checks(self) as check:
            names = blocks is None or (isinstance(blocks, list | tuple) and all(isinstance(n, str) for n in blocks))
            check.that(names, f"`blocks` is {blocks!r}; give a list of names, such as ['Block'] or ['layers.*'].")
            check.count(shards=None if shards == "node" else shards)
        self.blocks, self.activation_checkpointing, self.shards = blocks, activation_checkpointing, shards

    @cached_property
    def plan(self) -> ShardingPlan:
        """The device mesh and the settings for sharding. The first access is a collective call.

        Lightning's own mesh is not used, since it would keep a node's GPUs for tensor parallelism.
        """
        group: Any = dist.distributed_c10d._get_default_group()
        timeout = timeout_of(self)
        for other in self.device_mesh.get_all_groups():  # A user's hook may call them, and they have torch's timeout.
            if other is not group:
                other.set_timeout(timeout)
        replicas: Any = None
        count = shard_count(self)
        if count < self.world_size:
            ranks = torch.arange(self.world_size, device="cpu").view(-1, count)
            group, replicas = (
                dist.new_subgroups_by_enumeration(rows.tolist(), timeout)[0] for rows in (ranks, ranks.T)
            )
        mesh = DeviceMesh.from_group(group, self.root_device.type)
        return ShardingPlan(mesh, self.root_device, self.blocks, self.activation_checkpointing, replicas)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        return Strategy.lightning_module_state_dict(self)

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        Strategy.load_model_state_dict(self, checkpoint, strict)

    def optimizer_state(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        return Strategy.optimizer_state(self, optimizer)

    def save_checkpoint(self, checkpoint: CheckpointDict, filepath: Any, storage_options: Any = None) -> None:
        if isinstance(storage_options, Recipient):
            storage_options.take(checkpoint)
        else:
            save_pieces(checkpoint, Path(self.broadcast(filepath)), **(storage_options or {}))

    def load_checkpoint(self, checkpoint_path: Any, weights_only: bool | None = None) -> CheckpointDict:
        path = Path(self.broadcast(checkpoint_path))
        try:
            return self.read(path, weights_only=weights_only is not False)
        except DamagedCheckpointError as error:
            cause = error.cause
            if self.fallback is None or not self.fallback.exists():
                raise
        checkpoint, self.fell_back = self.read(self.fallback), True
        step = checkpoint["global_step"]
        rank_zero_warn(f"{path} is damaged. Going on from {self.fallback.name}, step {step}. The cause: {cause}.")
        return checkpoint

    def read(self, path: Path, *, weights_only: bool = True, only: str | None = None) -> CheckpointDict:
        """Reads a checkpoint, or `only` one entry of it.

        A folder's tensors come as this worker's local shards, and a single file is memory-mapped.
        """
        checkpoint = open_checkpoint(path, verify=False, weights_only=weights_only)
        wanted = checkpoint if only is None else {name: checkpoint[name] for name in (only, KEY)}
        if only is not None:
            wanted[KEY].pop("training", None)
        return with_frozen(load_pieces(wanted, path, self.plan.mesh, weights_only=weights_only), path, self.read)


def shard_count(strategy: ModelParallelStrategy) -> int:
    """Returns how many workers hold one copy of the network together."""
    workers, wanted = (
        strategy.num_nodes * strategy.num_processes,
        strategy.shards if isinstance(strategy, Sharded) else None,
    )
    count = strategy.num_processes if wanted == "node" else wanted or workers
    if workers % count or count == 1 < workers:
        raise BilevelError(
            f"`shards` puts a copy of the network on {count} of the {workers} workers. Give a number from 2 up that "
            "divides them, or train without sharding."
        )
    return count


def adopted(trainer: Trainer) -> Sharded:
    """Returns the Trainer's `Sharded`, which first replaces any other `ModelParallelStrategy`.

    Lightning's strategy stores only weights and optimizers in shards, and not the solver's state.
    """
    strategy = trainer.strategy
    assert isinstance(strategy, ModelParallelStrategy)
    if not saves_distributed_checkpoint(strategy):
        raise BilevelError(
            "`save_distributed_checkpoint=False` would bring the whole state to one worker. Leave it on, and "
            "make one file afterwards with `bilevel-lightning merge`."
        )
    if isinstance(strategy, Sharded):
        return strategy
    original = type(strategy)
    cls: type[Sharded] = (
        Sharded if original is ModelParallelStrategy else type(original.__name__, (original, Sharded), {})
    )
    return replace_strategy(trainer, cls)
