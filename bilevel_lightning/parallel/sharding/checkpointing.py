"""Sharded checkpoints, which all ranks write and read together.

The solver's flat vectors are stored parameter by parameter, so a checkpoint loads on any number of shards, or on none.
"""

import contextlib
from collections import ChainMap
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

from ...core.devices import CPU
from ...core.errors import BilevelError
from ...core.mirrors import Mirror, MirrorState, TorchOptimizer
from ...core.solvers.base import Solver, SolverState, mirrors_of
from ...core.trees import KeyPath, map_nodes
from ...storage import checkpoint_folder as folders
from ...storage.checkpoint_folder import JOINED
from ...storage.checkpoint_format import CheckpointDict, CheckpointWriteError, DamagedCheckpointError, verify_file
from ...storage.files import partial_of, put_in_place, sync
from ...storage.temporary import remove
from ..collectives import all_objects
from .local_shards import ShardLayout, distributed, piece_of, rows

_Convert = Callable[[Any, int | None], Any]
"""Converts a flat vector of the sharded variables with `None`, or one parameter's state with its index."""


def packed(training: CheckpointDict, solver: Solver, layout: ShardLayout, group: int) -> CheckpointDict:
    """Returns a checkpoint's training entry with the vectors of the sharded `group` as `DTensor`s.

    It raises a `BilevelError` if any other tensor of the solver's state differs between the ranks.
    """

    def pack(local: Tensor, index: int | None) -> CheckpointDict:
        if index is not None:
            tensors = [distributed(local, layout.shapes[index], layout.mesh)]
            return {JOINED: tensors, "lead": 0, "shape": tuple(layout.parameters[index].shape)}
        lead, sizes = local.shape[:-1], [torch.Size(shape).numel() for shape in layout.local_shapes]
        parts = zip(local.split(sizes, -1), layout.local_shapes, layout.shapes, strict=True)
        tensors = [
            distributed(part.view(*lead, *local_shape), (*lead, *shape), layout.mesh, len(lead))
            for part, local_shape, shape in parts
        ]
        return {JOINED: tensors, "lead": len(lead), "shape": (*lead, layout.space.size)}

    replicated: dict[str, Tensor] = {}
    training = _convert_vectors(training, solver, group, pack, replicated)
    summaries = {name: (tuple(tensor.shape), repr(float(tensor.double().sum()))) for name, tensor in replicated.items()}
    summaries_by_rank = all_objects(summaries, dist.get_world_size())
    if differing := [name for name in summaries if any(other[name] != summaries[name] for other in summaries_by_rank)]:
        raise BilevelError(
            f"`{differing[0]}` in the solver's state differs between the workers, so it cannot be stored once. "
            f"If it is a vector like y, name it in `{solver.State.__name__}.VECTORS`."
        )
    return training


def unpacked(training: CheckpointDict, solver: Solver, layout: ShardLayout, group: int) -> CheckpointDict:
    """Returns the training entry of a sharded or an ordinary checkpoint with this rank's flat local shards."""

    def unpack(stored: Any, index: int | None) -> Tensor:
        if isinstance(stored, Tensor):
            return (
                layout.space.take(stored)
                if index is None
                else piece_of(stored.reshape(layout.shapes[index]), layout.mesh)
            )
        shards = [tensor.to_local() for tensor in stored[JOINED]]
        return torch.cat([shard.flatten(stored["lead"]) for shard in shards], -1) if index is None else shards[0]

    return _convert_vectors(training, solver, group, unpack, {})


def _is_tensor(value: object) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, dict) and JOINED in value)


def _convert_vectors(
    training: CheckpointDict, solver: Solver, group: int, convert: _Convert, replicated: dict[str, Tensor]
) -> CheckpointDict:
    """Converts the vectors of `group`, and collects in `replicated` the tensors shaped like neither x nor y."""

    def change(value: object, keys: KeyPath) -> object:
        if not _is_tensor(value):
            return None
        if (space := _space_at(keys, solver.State)) is None:
            replicated[".".join(map(str, ("state", *keys)))] = cast(Tensor, value)
        return convert(value, None) if space == group else value

    state, last = dict(training["solver"]), training["last_iterate"]
    mirrors = list(state.pop("mirrors"))
    mirrors[group] = _mirror_state(mirrors_of(solver)[group], mirrors[group], convert)
    last = last and (*last[:group], convert(last[group], None))
    return training | {"solver": map_nodes(change, state) | {"mirrors": tuple(mirrors)}, "last_iterate": last}


def _mirror_state(mirror: Mirror, state: MirrorState, convert: _Convert) -> MirrorState:
    if state and isinstance(mirror, TorchOptimizer):
        tensor_keys = {key for key, tensor in mirror.sample_state(CPU).items() if tensor.ndim}
        return state | {
            "state": {
                index: {
                    key: convert(value, index) if key in tensor_keys else value
                    for key, value in parameter_state.items()
                }
                for index, parameter_state in state["state"].items()
            }
        }

    def change(value: object, _: KeyPath) -> object:
        scalar = isinstance(value, Tensor) and value.ndim == 0
        return convert(value, None) if _is_tensor(value) and not scalar else None

    return map_nodes(change, state)


def _space_at(keys: KeyPath, state_class: type[SolverState]) -> int | None:
    """Returns 0 if the state's entry at `keys` is like x, 1 if like y, or `None`. The innermost declaration counts."""
    space = None
    for outer, key in zip((None, *keys), keys, strict=False):
        if isinstance(key, str):
            space = state_class.VECTORS.get(key, space)
        elif isinstance(key, int) and space is None and outer in state_class.POINTS:
            space = key
    return space


def _run_on_all_ranks(
    action: Callable[[], Any], error_class: type[BilevelError], path: Path, group: dist.ProcessGroup | None = None
) -> list[Any]:
    """Runs `action` and returns every rank's result. If it fails on one rank, all raise `error_class`."""
    try:
        outcome: tuple[Any, str | None] = action(), None
    except DamagedCheckpointError as error:
        outcome = None, error.cause
    except (OSError, RuntimeError, BilevelError) as error:  # Torch wraps the OSError of a full disk.
        outcome = None, str(error.__context__ or error)
    outcomes = all_objects(outcome, dist.get_world_size(), group)
    if errors := [error for _, error in outcomes if error is not None]:
        raise error_class(path, errors[0])
    return [result for result, _ in outcomes]


def save_pieces(
    checkpoint: CheckpointDict, path: Path, keep_as: Path | None = None, group: dist.ProcessGroup | None = None
) -> None:
    """Writes a sharded checkpoint, whose folder replaces `path` only once it is complete and synced to disk."""
    partial, is_rank_zero = partial_of(path), dist.get_rank() == 0
    (outline, tensors), writer = folders.split_outline(checkpoint), folders.ShardWriter(partial)

    def begin() -> None:
        folders.require_replaceable(path)
        remove(partial)
        partial.mkdir(parents=True)

    def finish(files: dict[str, tuple[int, int]]) -> None:
        if any(not (partial / name).is_file() for name in files):
            raise OSError("the workers do not see each other's files; use a file system that all nodes share")
        folders.write_outline(partial, outline, files)
        sync(partial)
        put_in_place(partial, path, keep_as)

    try:
        _run_on_all_ranks(lambda: begin() if is_rank_zero else None, CheckpointWriteError, path, group)
        try:
            if tensors:
                dcp.save(tensors, storage_writer=writer, process_group=group)
        except dcp.CheckpointException as error:  # Every rank raises it.
            cause = next(iter(error.failures.values()))[0]
            raise CheckpointWriteError(path, str(cause.__context__ or cause)) from None
        checksums = all_objects(writer.checksums, dist.get_world_size(), group)
        _run_on_all_ranks(
            lambda: finish(dict(ChainMap(*checksums))) if is_rank_zero else None, CheckpointWriteError, path, group
        )
    finally:
        with contextlib.suppress(OSError):
            if is_rank_zero:
                remove(partial)


def load_pieces(checkpoint: CheckpointDict, path: Path, mesh: DeviceMesh, *, weights_only: bool) -> CheckpointDict:
    """Loads this rank's shards into the result of `open_checkpoint`. The ranks divide the files to verify."""
    rank, world_size = dist.get_rank(), dist.get_world_size()
    if not path.is_dir():
        _run_on_all_ranks(lambda: None if rank else verify_file(path), DamagedCheckpointError, path)
        return checkpoint
    files = list(folders.read_outline(path, weights_only=weights_only)["files"].items())
    _run_on_all_ranks(lambda: folders.verify(path, files[rank::world_size]), DamagedCheckpointError, path)
    tensors: dict[str, DTensor] = {}

    def allocate(placeholder: folders.Placeholder) -> DTensor:
        shape = [*placeholder.shape]
        shape[placeholder.dim] = len(rows(shape[placeholder.dim], mesh))
        shard = torch.empty(shape, dtype=placeholder.dtype, device=mesh.device_type)
        tensors[placeholder.key] = distributed(shard, placeholder.shape, mesh, placeholder.dim)
        return tensors[placeholder.key]

    checkpoint = folders.fill_outline(checkpoint, allocate)
    if tensors:
        dcp.load(tensors, storage_reader=folders.ShardReader(path))
    return checkpoint
