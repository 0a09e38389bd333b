"""A module's network made ready to train: given its first values, and sharded if the strategy asks for that."""

from typing import TYPE_CHECKING

import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.distributed.tensor import DTensor

from ..core.errors import Checks
from ..parallel.blocks import named_blocks, repeated_blocks
from ..parallel.initialization import is_on_meta, materialise
from ..parallel.sharding.network import Shards
from ..parallel.sharding.pieces import piece_of
from ..runtime.allocator import tune_allocator
from .checkpoint_io import CheckpointIO
from .requirements import refuse_lazy_layers
from .strategy import Sharded, adopted

if TYPE_CHECKING:
    from .module import SolverModule


def place(module: "SolverModule") -> None:
    """It may be called again, and then does nothing."""
    strategy = module.trainer.strategy if module._trainer is not None else None
    if module._bl_shards is not None:
        with Checks(module) as check:
            check.that(
                strategy is None or isinstance(strategy, ModelParallelStrategy),
                "It is sharded, and this Trainer is not; use that strategy, or load its checkpoint in a new module.",
            )
    if isinstance(strategy, ModelParallelStrategy):
        strategy = adopted(strategy)
        module._bl_shards = module._bl_shards or _shard(module, strategy)
        return
    if strategy is not None and type(strategy.checkpoint_io) is TorchCheckpointIO:
        strategy.checkpoint_io = CheckpointIO()
    fill(module)


def fill(module: "SolverModule") -> None:
    """Gives values to what was built on the meta device."""
    if is_on_meta(module):
        materialise(module, module.initialize_layer, torch.initial_seed(), lambda *_: True)


def _shard(module: "SolverModule", strategy: Sharded) -> Shards:
    network, mesh = module._bl_network(), strategy.mesh
    with Checks(module) as check:
        module._bl_check_sharding(check)
        check.that(
            not any(isinstance(own, WeightAveraging) for own in getattr(module.trainer, "callbacks", [])),
            "Weight averaging keeps a whole copy of the network on each worker; leave it out, or train "
            "without sharding.",
        )
        check.that(
            not any(isinstance(weight, DTensor) for weight in module.parameters()),
            "It has sharded parameters already; leave `fully_shard` out, and give `bl.Sharded` the `blocks`.",
        )
    refuse_lazy_layers(module)
    blocks = repeated_blocks(network) if strategy.blocks is None else named_blocks(network, strategy.blocks)
    size = sum(weight.numel() for weight in network.parameters())
    if strategy.root_device.type == "cpu":
        tune_allocator(size, sharded=True)
    _broadcast(module, strategy)
    names: dict[Tensor, str] = {weight: name for name, weight in network.named_parameters() if weight.ndim}
    pieces: dict[str, Tensor] = {}

    def keep(tensor: Tensor, values: Tensor) -> bool:
        if tensor in names:
            pieces[names[tensor]] = piece_of(values, mesh)
        return tensor not in names

    if is_on_meta(module):
        materialise(module, module.initialize_layer, strategy.broadcast(torch.initial_seed()), keep)
    names.clear()  # so that each whole block is freed as it is sharded
    shards = Shards(network, list(blocks.values()), mesh, strategy.activation_checkpointing)
    if pieces:
        network._apply(lambda t: torch.empty_like(t, device=strategy.root_device) if t.is_meta else t)
        shards.refresh()
        with torch.no_grad():
            for name, weight in network.named_parameters():
                if name in pieces and isinstance(weight, DTensor):
                    weight.to_local().copy_(pieces.pop(name))
    rest = size - sum(weight.numel() for block in blocks.values() for weight in block.parameters())
    rank_zero_info(
        f"Sharding {size:,} parameters over {mesh.size()} workers: {len(blocks)} blocks, and {rest:,} outside them, "
        "which every pass gathers at once."
    )
    return shards


@torch.no_grad()
def _broadcast(module: "SolverModule", strategy: Sharded) -> None:
    """The first worker's start counts, as it does under DDP."""
    own = set(module._bl_network().parameters()) if module.same_on_all_workers else set()
    for tensor in (*module.parameters(), *module.buffers()):
        if strategy.world_size > 1 and not tensor.is_meta and tensor not in own:
            sent = tensor.detach().to(strategy.root_device).contiguous()
            dist.broadcast(sent.view(-1).view(torch.uint8), 0)
            if sent.data_ptr() != tensor.data_ptr():
                tensor.copy_(sent)
