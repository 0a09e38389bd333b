"""The module for one lower network that lives across steps: the paper's setting."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.derivatives import require_scalar
from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from ..core.solvers.contract import Solver
from ..core.solvers.estimators import SharedEstimator
from ..core.solvers.paper import AdaVSPAG
from ..data.shares import Share, Step
from ..engine.buffers import BufferLedger
from ..engine.variables import Variables, trainable
from ..parallel.collectives import StepReduce, all_objects, all_sum
from ..parallel.sharding.requirements import check_solver
from ..runtime.precision import mixed_precision
from ..runtime.randomness import reseed
from ..training.module import SolverModule
from ..training.requirements import refuse_lazy_layers
from .batch import Batch
from .data import BilevelData
from .terms import count_terms, weigh_by_terms


class BilevelModule(SolverModule):
    """min over x of f(x, y*(x)) + h(x), where y*(x) minimises g(x, y).

    Subclass it and write the two losses. Each is a mean over its batch, and calls `self.upper` and
    `self.lower` as ordinary modules. The upper variables may enter either loss or both.

    Args:
        upper: Its trainable parameters are x.
        lower: Its trainable parameters are y.
        solver: `AdaPAG`, `AdaVSPAG`, one of their rivals or your own. The default is `AdaVSPAG()`.
    """

    _BL_DEFAULT_MICRO_BATCH = 1024
    _BL_BUFFER_ACCOUNTS = 2
    _BL_DATA = BilevelData

    def __init__(self, upper: nn.Module, lower: nn.Module, solver: Solver | None = None) -> None:
        super().__init__(solver or AdaVSPAG())
        with Checks(self) as check:
            for name, module in (("upper", upper), ("lower", lower)):
                check.that(
                    isinstance(module, nn.Module),
                    f"`{name}` is a {type(module).__name__}; give a module, such as an `nn.ParameterList`.",
                )
        self.upper: Any = upper
        self.lower: Any = lower
        self._bl_sums: dict[str, Tensor] = {}
        refuse_lazy_layers(self)
        self._bl_groups()

    def lower_loss(self, batch: Any) -> Tensor:
        """g, on a batch of the lower data."""
        raise BilevelError(f"{type(self).__name__} has no lower loss. Write `lower_loss(self, batch)`.")

    def upper_loss(self, batch: Any) -> Tensor:
        """f, on a batch of the upper data."""
        raise BilevelError(f"{type(self).__name__} has no upper loss. Write `upper_loss(self, batch)`.")

    def plain_loss(self, batch: Any) -> Tensor:
        """The loss of the plain steps that `lower_steps` adds, on a batch of the plain data. The default is g."""
        return self.lower_loss(batch)

    def lower_terms(self, batch: Any) -> float | Tensor | None:
        """How many terms the lower loss averages on `batch`, such as its unpadded tokens.

        Micro-batches and workers are weighted by it. The default, `None`, is one term for each sample.
        """
        return None

    def upper_terms(self, batch: Any) -> float | Tensor | None:
        """The same for the upper loss and for `metrics`."""
        return None

    def plain_terms(self, batch: Any) -> float | Tensor | None:
        """The same for `plain_loss`."""
        return self.lower_terms(batch)

    def metrics(self, batch: Any) -> dict[str, Tensor]:
        """Further batch means for validation and test, logged as `val/NAME` and `test/NAME`."""
        return {}

    def _bl_groups(self) -> Sequence[Sequence[Tensor]]:
        upper, lower = trainable(self.upper), trainable(self.lower)
        if not set(upper).isdisjoint(lower):
            shared = [name for name, p in self.upper.named_parameters() if p.requires_grad and p in set(lower)]
            raise BilevelError(
                f"The upper parameters {shared} are also lower parameters. Put each in one of the two "
                "modules; both losses can still use it."
            )
        for name, group in (("upper", upper), ("lower", lower)):
            if not group:
                raise BilevelError(f"`{name}` has no trainable parameter. Add one, or unfreeze one.")
        self.solver.projection.check_size(sum(p.numel() for p in upper), sum(p.numel() for p in lower))
        return upper, lower

    def _bl_network(self) -> nn.Module:
        return self.lower

    def _bl_check_sharding(self, check: Checks) -> None:
        check_solver(check, self.solver, 1)

    def _bl_estimator(
        self, step: Step, variables: Variables, ledger: BufferLedger, reduce: StepReduce
    ) -> SharedEstimator:
        weigh_by_terms(self, step, reduce)
        return SharedEstimator(
            reduce=reduce,
            spaces=variables.spaces,
            batch=Batch(self, step, variables, ledger, reduce),
            projection=self.solver.projection,
            seed=derive_seed(step.seed, "probes"),
            workers=self.trainer.world_size,
            difference=self.solver.projection.difference(variables.start[1].dtype),
        )

    def _bl_evaluate(self, step: Step) -> None:
        share = step.shares["upper"]
        with self._bl_evaluating(), mixed_precision(self.device, self._bl_mixed):
            for index, size in enumerate(count_terms(self, share, "upper")):
                reseed(step.seed, self.device)
                with self.run_record.notes.taking(size):
                    means = self._bl_run(partial(self._bl_means, share, index))
                for name, mean in means.items() if size else ():
                    self._bl_sums[name] = self._bl_sums.get(name, 0) + size * mean.double().reshape(())

    def _bl_means(self, share: Share, index: int) -> dict[str, Tensor]:
        loss = require_scalar(self.upper_loss(share.batch(index)), "upper")
        return {"upper_loss": loss, "": torch.ones_like(loss)} | self.metrics(share.batch(index))

    def _bl_summarise(self, part: str) -> None:
        sums, self._bl_sums = self._bl_sums, {}
        workers = self.trainer.world_size
        names = sorted(
            {name for own in all_objects(list(sums), workers) for name in own}
        )  # some may have seen no sample
        zero = torch.zeros((), dtype=torch.float64, device=self.device)
        totals = dict(zip(names, all_sum([sums.get(name, zero) for name in names], workers), strict=True))
        if (count := totals.pop("", None)) is None:
            raise BilevelError(f"`upper_terms` counts no term in the {part} data. Give it samples that have some.")
        self.report({f"{part}/{name}": float(total / count) for name, total in totals.items()})
