"""A shared problem as the engine takes it."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from ..core.derivatives import require_scalar
from ..core.errors import BilevelError
from ..core.problems import source_name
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
from .batch import Batch, Compiling, SharedLosses
from .sizing import Trials

_TERMS = ""  # the name of the sum that counts them, which no metric has


@dataclass
class SharedObjective:
    """The `Objective` of one lower network that lives across steps.

    Attributes:
        mixed: The type that passes autocast to, if any.
        compiling: Gives the context of a pass that may be compiled, from that pass's name.
    """

    layers: nn.Module
    groups: Groups
    losses: SharedLosses
    projection: Projection
    placement: Placement
    metrics: Metrics
    mixed: torch.dtype | None = None
    compiling: Compiling = nullcontext
    buffer_accounts: int = 2  # a buffer follows the lower passes, or else the upper ones

    def problem(self, batch: StepBatch, workspace: Workspace) -> SharedEstimator:
        _, y = workspace.variables.start
        for share in batch.shares.values() if workspace.halved else ():
            share.halve()
        if self.losses.terms:
            reseed(batch.seed, self.placement.device)
        self.losses.weigh(batch, workspace.reduce, y)
        context = PassContext(workspace.survey, self.placement.device, self.mixed)
        return SharedEstimator(
            reduce=workspace.reduce,
            spaces=workspace.variables.spaces,
            batch=Batch(batch, self.losses, context, workspace, self.placement, self.metrics.notes, self.compiling),
            projection=self.projection,
            seed=derive_seed(batch.seed, "probes"),
            workers=self.placement.workers,
            difference=self.projection.difference(y.dtype, y.device),
            shelf=workspace.shelf,
        )

    def may_halve(self, batch: StepBatch) -> bool:
        """Several workers would have to agree on it, since they all walk through a batch equally often."""
        if self.placement.workers > 1 or all(len(keys) < 2 for share in batch.shares.values() for keys in share.parts):
            return False
        trials = Trials(self.layers, self.placement, self.metrics.notes, self.mixed)
        shares = {source_name(name): share for name, share in batch.shares.items()}
        return not any(
            trials.depends_on_micro_batch(self.losses.losses[kind], share.first_sample())
            for kind, share in shares.items()
        )

    def evaluate(self, batch: StepBatch, part: str) -> None:
        share, device = batch.shares["upper"], self.placement.device
        kernels = PassContext(ModuleTraits(self.layers), device).kernels()
        with evaluating(device), mixed_precision(device, self.mixed), kernels:
            reseed(batch.seed, device)
            for index, terms in enumerate(self.losses.count_terms(share, "upper")):
                reseed(batch.seed, device)
                with self.metrics.notes.recording(terms):
                    means = self.placement.with_weights(partial(self._means, share, index))()
                if terms:
                    for name, mean in means.items():
                        self.metrics.add(name, terms * mean.double().reshape(()))

    def _means(self, share: RankBatch, index: int) -> dict[str, Tensor]:
        loss = require_scalar(self.losses.losses["upper"](share.batch(index)), "upper")
        return {"upper_loss": loss, _TERMS: torch.ones_like(loss), **self.losses.metrics(share.batch(index))}

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        if (count := totals.pop(_TERMS, None)) is None:
            raise BilevelError(f"`upper_terms` counts no term in the {part} data. Give it samples that have some.")
        return {f"{part}/{name}": float(total / count) for name, total in totals.items()}
