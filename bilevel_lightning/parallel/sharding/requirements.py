"""What a solver must be like to work on pieces of its variables."""

import torch
from torch import Tensor

from ...core.errors import Checks
from ...core.mirrors import Euclidean, Mirror, MirrorState, Move, TorchOptimizer
from ...core.regularizers import Regularizer
from ...core.solvers.base import Solver, mirrors_of
from ...core.trees import map_tensors
from ...core.vectors import Space


def check_solver(check: Checks, solver: Solver, group: int) -> None:
    """`group` is 1 where y is sharded, and 0 where x is."""
    check.that(
        not solver.unrolls,
        "Unrolled needs second derivatives, which a sharded network does not have; train adapters without sharding, "
        "or use AdaVSPAG.",
    )
    check.that(
        solver.shardable or solver.unrolls,
        f"{type(solver).__name__} does not say that it works on shards; take its inner products through "
        "`problem.spaces` and set `shardable = True`, or train without sharding.",
    )
    mirror = mirrors_of(solver)[group]
    name = mirror.name if isinstance(mirror, TorchOptimizer) else type(mirror).__name__
    check.that(
        mirror.on_shards(Space(0, [])) is not mirror or _is_coordinatewise(mirror),
        f"The {name} mirror needs whole weights, and cannot be sharded; set the solver's "
        f"`{('mirror', 'lower_mirror')[group]}` to RMSProp, or to TorchOptimizer with Adam.",
    )
    check.that(
        group == 1 or solver.regularizer is None or _is_coordinatewise(Euclidean(), solver.regularizer),
        f"The {type(solver.regularizer).__name__} regularizer needs all variables at once, and cannot be sharded; "
        "use L1, ElasticNet or Box.",
    )


def _is_coordinatewise(mirror: Mirror, regularizer: Regularizer | None = None) -> bool:
    """Tries it, since it may be anyone's: a matrix must move as its two halves do, and keep no other vector."""
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(5, 30, generator=generator, dtype=torch.float64, device="cpu")
    values[1:] *= values.new_tensor([[1e-4], [1.0], [1e4], [1.0]])
    sizes: set[int] = set()

    def follow(part: Tensor) -> Tensor:
        point, state = part[0].clone(), MirrorState()
        for step, gradient in enumerate(part[1:].clone()):
            move = Move(point, gradient, gradient, [(len(point) // 5, 5)], 0.1, step, regularizer)
            point, state = mirror.step(move, state)
        map_tensors(state, lambda tensor: sizes.add(tensor.numel() if tensor.ndim else len(point)))
        return point

    try:
        whole, parts = follow(values), [follow(part) for part in values.split([10, 20], 1)]
    except (RuntimeError, ValueError, IndexError):  # it expects the real sizes
        return False
    return sizes <= {10, 20, 30} and torch.allclose(whole, torch.cat(parts), rtol=1e-9, atol=1e-12)
