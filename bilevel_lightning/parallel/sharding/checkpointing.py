"""Checkpoint folders, written and read by all workers together.

The solver's vectors by parameter, so that a checkpoint loads on any number of shards, or on none.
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
from ...storage.files import partial_of, put_in_place, remove, sync
from ..collectives import all_objects
from .local_shards import ShardLayout, distributed, piece_of, rows

_Convert = Callable[[Any, int | None], Any]
"""Gets a vector of the sharded space and `None`, or what belongs to one parameter and that one's number."""


def packed(training: CheckpointDict, solver: Solver, layout: ShardLayout, group: int) -> CheckpointDict:
    """A checkpoint's training entry, with the vectors of the sharded `group` as distributed tensors."""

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

    others: dict[str, Tensor] = {}
    training = _converted(training, solver, group, pack, others)
    marks = {name: (tuple(tensor.shape), repr(float(tensor.double().sum()))) for name, tensor in others.items()}
    theirs = all_objects(marks, dist.get_world_size())
    if differing := [name for name in marks if any(other[name] != marks[name] for other in theirs)]:
        raise BilevelError(
            f"`{differing[0]}` in the solver's state differs between the workers, so it cannot be stored once. "
            f"If it is a vector like y, name it in `{solver.State.__name__}.VECTORS`."
        )
    return training


def unpacked(training: CheckpointDict, solver: Solver, layout: ShardLayout, group: int) -> CheckpointDict:
    """The same with this worker's flat pieces, from a sharded checkpoint or an ordinary one."""

    def unpack(stored: Any, index: int | None) -> Tensor:
        if isinstance(stored, Tensor):
            return (
                layout.space.take(stored)
                if index is None
                else piece_of(stored.reshape(layout.shapes[index]), layout.mesh)
            )
        pieces = [tensor.to_local() for tensor in stored[JOINED]]
        return torch.cat([piece.flatten(stored["lead"]) for piece in pieces], -1) if index is None else pieces[0]

    return _converted(training, solver, group, unpack, {})


def _is_tensor(value: object) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, dict) and JOINED in value)


def _converted(
    training: CheckpointDict, solver: Solver, group: int, convert: _Convert, others: dict[str, Tensor]
) -> CheckpointDict:
    """`others` gets the tensors of the state that lie in no variable's space."""

    def change(value: object, keys: KeyPath) -> object:
        if not _is_tensor(value):
            return None
        if (space := _space_at(keys, solver.State)) is None:
            others[".".join(map(str, ("state", *keys)))] = cast(Tensor, value)
        return convert(value, None) if space == group else value

    state, last = dict(training["solver"]), training["last_iterate"]
    mirrors = list(state.pop("mirrors"))
    mirrors[group] = _mirror_state(mirrors_of(solver)[group], mirrors[group], convert)
    last = last and (*last[:group], convert(last[group], None))
    return training | {"solver": map_nodes(change, state) | {"mirrors": tuple(mirrors)}, "last_iterate": last}


def _mirror_state(mirror: Mirror, state: MirrorState, convert: _Convert) -> MirrorState:
    if state and isinstance(mirror, TorchOptimizer):
        shaped = {key for key, tensor in mirror.sample_state(CPU).items() if tensor.ndim}
        return state | {
            "state": {
                index: {key: convert(value, index) if key in shaped else value for key, value in kept.items()}
                for index, kept in state["state"].items()
            }
        }

    def change(value: object, _: KeyPath) -> object:
        scalar = isinstance(value, Tensor) and value.ndim == 0
        return convert(value, None) if _is_tensor(value) and not scalar else None

    return map_nodes(change, state)


def _space_at(keys: KeyPath, kind: type[SolverState]) -> int | None:
    """Whether what stands there in a state is like x (0) or like y (1). The innermost declaration counts."""
    space = None
    for outer, key in zip((None, *keys), keys, strict=False):
        if isinstance(key, str):
            space = kind.VECTORS.get(key, space)
        elif isinstance(key, int) and space is None and outer in kind.POINTS:
            space = key
    return space


def _together(
    action: Callable[[], Any], kind: type[BilevelError], path: Path, group: dist.ProcessGroup | None = None
) -> list[Any]:
    """Every worker's result. If one fails, all raise."""
    try:
        outcome: tuple[Any, str | None] = action(), None
    except DamagedCheckpointError as error:
        outcome = None, error.cause
    except (OSError, RuntimeError, BilevelError) as error:  # torch wraps the OSError of a full disk
        outcome = None, str(error.__context__ or error)
    outcomes = all_objects(outcome, dist.get_world_size(), group)
    if errors := [error for _, error in outcomes if error is not None]:
        raise kind(path, errors[0])
    return [result for result, _ in outcomes]


def save_pieces(
    checkpoint: CheckpointDict, path: Path, keep_as: Path | None = None, group: dist.ProcessGroup | None = None
) -> None:
    """The folder takes the place of `path` only once it is whole and on the disk."""
    partial, first = partial_of(path), dist.get_rank() == 0
    (outline, tensors), writer = folders.outlined(checkpoint), folders.ShardWriter(partial)

    def begin() -> None:
        remove(partial)
        partial.mkdir(parents=True)

    def finish(files: dict[str, tuple[int, int]]) -> None:
        if any(not (partial / name).is_file() for name in files):
            raise OSError("the workers do not see each other's files; use a file system that all nodes share")
        folders.write_outline(partial, outline, files)
        sync(partial)
        put_in_place(partial, path, keep_as)

    try:
        _together(lambda: begin() if first else None, CheckpointWriteError, path, group)
        try:
            if tensors:
                dcp.save(tensors, storage_writer=writer, process_group=group)
        except dcp.CheckpointException as error:  # raised on every worker
            cause = next(iter(error.failures.values()))[0]
            raise CheckpointWriteError(path, str(cause.__context__ or cause)) from None
        marks = all_objects(writer.marks, dist.get_world_size(), group)
        _together(lambda: finish(dict(ChainMap(*marks))) if first else None, CheckpointWriteError, path, group)
    finally:
        with contextlib.suppress(OSError):
            if first:
                remove(partial)


def load_pieces(checkpoint: CheckpointDict, path: Path, mesh: DeviceMesh, *, weights_only: bool) -> CheckpointDict:
    """Fills in what `open_checkpoint` gave. The workers share the work of verifying the files."""
    rank, workers = dist.get_rank(), dist.get_world_size()
    if not path.is_dir():
        _together(lambda: None if rank else verify_file(path), DamagedCheckpointError, path)
        return checkpoint
    files = list(folders.read_outline(path, weights_only=weights_only)["files"].items())
    _together(lambda: folders.verify(path, files[rank::workers]), DamagedCheckpointError, path)
    tensors: dict[str, DTensor] = {}

    def allocate(stored: folders.Stored) -> DTensor:
        shape = [*stored.shape]
        shape[stored.dim] = len(rows(shape[stored.dim], mesh))
        piece = torch.empty(shape, dtype=stored.dtype, device=mesh.device_type)
        tensors[stored.key] = distributed(piece, stored.shape, mesh, stored.dim)
        return tensors[stored.key]

    checkpoint = folders.filled(checkpoint, allocate)
    if tensors:
        dcp.load(tensors, storage_reader=folders.ShardReader(path))
    return checkpoint
