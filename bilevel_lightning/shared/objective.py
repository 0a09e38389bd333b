"""The engine's objective for a shared lower network."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ..core.derivatives import require_scalar
from ..core.errors import BilevelError
from ..core.micro_batches import source_name
from ..core.projection import Projection
from ..core.seeds import derive_seed
from ..core.solvers.estimators import SharedEstimator
from ..data.batches import RankBatch, StepBatch
from ..engine.metrics import Metrics
from ..engine.objective import Workspace
from ..engine.variables import Groups, Placement
from ..runtime.forward import ModuleTraits, PassContext, evaluating
from ..runtime.precision import mixed_precision
from ..runtime.randomness import reseed
from .batch import CompileContext, SharedLosses, SharedStepBatch
from .sizing import TrialPasses

_TERMS = ""  # The name of the sum that counts the terms. No metric has this name.


@dataclass
class SharedObjective:
    """The `Objective` of one lower network that persists across steps.

    Attributes:
        mixed: The type that passes autocast to, if any.
        compiling: Gives the context in which a pass may be compiled, from the name of its loss.
    """

    layers: nn.Module
    groups: Groups
    losses: SharedLosses
    projection: Projection
    placement: Placement
    metrics: Metrics
    mixed: torch.dtype | None = None
    compiling: CompileContext = nullcontext
    buffer_accounts: int = 2  # A buffer follows the lower passes, or else the upper ones.

    def problem(self, batch: StepBatch, workspace: Workspace) -> SharedEstimator:
        _, y = workspace.variables.start
        for rank_batch in batch.shares.values() if workspace.halved else ():
            rank_batch.halve()
        if self.losses.terms:
            reseed(batch.seed, self.placement.device)
        self.losses.set_weights(batch, workspace.reduce, y)
        context = PassContext(workspace.traits, self.placement.device, self.mixed)
        return SharedEstimator(
            reduce=workspace.reduce,
            spaces=workspace.variables.spaces,
            batch=SharedStepBatch(
                batch, self.losses, context, workspace, self.placement, self.metrics.loss_logger, self.compiling
            ),
            projection=self.projection,
            seed=derive_seed(batch.seed, "probes"),
            workers=self.placement.workers,
            difference=self.projection.difference(y.dtype, y.device),
            state_store=workspace.state_store,
        )

    def may_halve(self, batch: StepBatch) -> bool:
        """Allows halving only on a single worker, since several must all make the same number of passes."""
        if self.placement.workers > 1 or all(
            len(keys) < 2 for rank_batch in batch.shares.values() for keys in rank_batch.parts
        ):
            return False
        trials = TrialPasses(self.layers, self.placement, self.metrics.loss_logger, self.mixed)
        rank_batches = {source_name(name): rank_batch for name, rank_batch in batch.shares.items()}
        return not any(
            trials.depends_on_micro_batch(self.losses.losses[kind], rank_batch.first_sample())
            for kind, rank_batch in rank_batches.items()
        )

    def evaluate(self, batch: StepBatch, part: str) -> None:
        rank_batch, device = batch.shares["upper"], self.placement.device
        kernels = PassContext(ModuleTraits(self.layers), device).kernels()
        with evaluating(device), mixed_precision(device, self.mixed), kernels:
            reseed(batch.seed, device)
            for index, terms in enumerate(self.losses.count_terms(rank_batch, "upper")):
                reseed(batch.seed, device)
                with self.metrics.loss_logger.recording(terms):
                    means = self.placement.with_weights(partial(self._means, rank_batch, index))()
                if terms:
                    for name, mean in means.items():
                        self.metrics.add(name, terms * mean.double().reshape(()))

    def _means(self, rank_batch: RankBatch, index: int) -> dict[str, Tensor]:
        loss = require_scalar(self.losses.losses["upper"](rank_batch.batch(index)), "upper")
        return {"upper_loss": loss, _TERMS: torch.ones_like(loss), **self.losses.metrics(rank_batch.batch(index))}

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        if (count := totals.pop(_TERMS, None)) is None:
            raise BilevelError(f"`upper_terms` counts no term in the {part} data. Give it samples that have some.")
        return {f"{part}/{name}": float(total / count) for name, total in totals.items()}
