"""Several workers: Gloo carries the device's tensors, and host tensors are refused as under NCCL."""

import torch
import torch.distributed as dist
from lightning.pytorch.strategies import DDPStrategy

from .backend import (
    DEVICE,
    KEY,
    backend,
    on_host,
    refuse,
    wait,
    walk,
)


def _collective(op):
    def run(*args):
        result = op(*walk(lambda own: on_host(own) if isinstance(own, torch.Tensor) else own, args))
        work = result[-1] if isinstance(result, tuple) else result
        dist.Work.unbox(work).wait()
        return (args[0], work) if isinstance(result, tuple) else work

    return run


def _device_only(call):
    def run(*args, **kwargs):
        if any(isinstance(own, torch.Tensor) and own.is_cpu for own in (*args, *kwargs.values())):
            refuse("No backend type associated with device type cpu")
        return call(*args, **kwargs)

    return run


def join(rank, workers, port):
    """Call it first in each worker."""
    for name in (
        "allreduce_",
        "broadcast_",
        "allgather_",
        "_allgather_base_",
        "_reduce_scatter_base_",
        "barrier",
        "allgather_into_tensor_coalesced_",
        "reduce_scatter_tensor_coalesced_",
    ):
        _c10d.impl(name, _collective(getattr(torch.ops.c10d, name).default), KEY)
    for name in ("all_reduce", "broadcast", "all_gather_into_tensor", "reduce_scatter_tensor"):
        setattr(dist, name, _device_only(getattr(dist, name)))
    vars(backend).update({name: getattr(torch.cpu, name) for name in ("Stream", "Event", "stream", "current_stream")})
    backend.Stream.synchronize = lambda _: wait("synchronize")
    resize = torch.UntypedStorage.resize_  # FSDP frees gathered weights so. Here they stay.
    torch.UntypedStorage.resize_ = lambda own, size: own if own.device == DEVICE else resize(own, size)
    DDPStrategy.determine_ddp_device_ids = lambda self: None  # or Lightning opens a CUDA stream
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=workers)


_c10d = torch.library.Library("c10d", "IMPL")
