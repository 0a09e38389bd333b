"""The passes through a user's method, which get the seeds and the buffers that the backbone's passes get.

The bundled methods draw no random numbers, have no buffers and keep their queries apart, so they are called directly.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ...core.devices import uploaded
from ...core.errors import BilevelError
from ...core.seeds import host_generator
from ...runtime.forward import PassContext
from ..inputs import rows, tensors
from .base import Method, MethodResult, StackProblem
from .features import EmbeddingMethod, embed_episodes

_Result = TypeVar("_Result")
_CPU_TOLERANCE, _GPU_TOLERANCE = 1e-5, 1e-3  # a GPU's sums may differ from call to call


def parts_of(method: Method, problem: StackProblem) -> list[StackProblem]:
    """Returns the problems that the method takes in turn. The episodes still share the pass that embeds them."""
    if method.is_bundled:
        return [problem]
    if isinstance(method, EmbeddingMethod):
        features = embed_episodes(problem)
        method.build_for(features.shape[-1])
        problem = replace(problem, features=features)
    return [problem] if method.batched else problem.split()


def differentiate(method: Method, part: StackProblem) -> MethodResult:
    """Runs the training pass on one of `parts_of`."""
    return method.differentiate(part) if method.is_bundled else _seeded_pass(method.differentiate, part)


def predict(method: Method, problem: StackProblem, *, transductive: bool) -> Tensor:
    """Returns the queries' outputs. Unless `transductive`, it raises if one of them depends on another query."""
    if method.is_bundled:
        return method.predict(problem)
    unlabelled, outputs = problem.stack._replace(query_targets=problem.query_targets[:, :0]), []
    for part in parts_of(method, replace(problem, stack=unlabelled)):
        outputs.append(_seeded_pass(method.predict, part))
        if not transductive:
            _require_independent_queries(method, part, outputs[-1])
    return torch.cat(outputs)


def _seeded_pass(call: Callable[[StackProblem], _Result], part: StackProblem) -> _Result:
    network, buffers = part.network, part.network.buffer_tracker
    context = PassContext(network.traits, part.support_targets.device)
    # The backbone and the losses use the four seeds below this one.
    with context.forward(part.seeds[0] + 4, buffers.scratch(network.stats_weight * len(part.seeds)), buffers.scratch):
        return call(part)


def _require_independent_queries(method: Method, part: StackProblem, outputs: Tensor) -> None:
    """Replaces half of the queries by copies of one that stays, and raises if the outputs for the others change.

    The shapes and the seed are as before, so neither rounding nor a method's random numbers count as a change.
    """
    count, shots = tensors(part.stack.query_inputs)[0].shape[1], part.support_targets.shape[1]
    kept = torch.randperm(count, generator=host_generator(part.seeds[0]), device="cpu")[: -(-count // 2)]
    sources = kept[:1].repeat(count).index_copy(0, kept, kept)
    kept, sources = uploaded(kept, outputs.device), uploaded(sources, outputs.device)
    stack = part.stack._replace(query_inputs=rows(part.stack.query_inputs, (slice(None), sources)))
    if (features := part.features) is not None:
        features = torch.cat([features[:, :shots], features[:, shots + sources]], 1)
    changed = _seeded_pass(method.predict, replace(part, stack=stack, features=features))
    both = torch.stack([outputs[:, kept], changed[:, kept]])
    sizes = both[0].nan_to_num(0, 0, 0).abs()
    tolerance = (_CPU_TOLERANCE if both.is_cpu else _GPU_TOLERANCE) * (sizes + sizes.median())
    if part.labels and both.shape[-1] > 1:  # a shift of all of a query's class scores changes no probability
        both = both - both.amax(-1, keepdim=True)
    same = (both[0] == both[1]) | ((both[0] - both[1]).abs() <= tolerance) | both[0].isnan()
    if not same.all():
        name = type(method).__name__
        raise BilevelError(
            f"{name}'s output for one query depends on the other queries, and it does not declare that. Set "
            f"`transductive = True` in the class {name}, which marks its scores as transductive, or let it take each "
            "query alone."
        )
