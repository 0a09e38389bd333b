"""The module for one lower network that lives across steps: the paper's setting."""

from typing import Any

from torch import Tensor, nn

from ..core.errors import BilevelError, Checks
from ..core.solvers.contract import Solver
from ..core.solvers.paper import AdaVSPAG
from ..engine.metrics import Metrics
from ..engine.placement import Placement
from ..engine.variables import Groups, trainable
from ..parallel.sharding.requirements import check_solver
from ..training.module import SolverModule
from ..training.overrides import is_overridden
from ..training.requirements import refuse_lazy_layers
from .data import BilevelData
from .losses import SharedLosses
from .objective import SharedObjective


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

    def _bl_groups(self) -> Groups:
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

    def _bl_objective(self, groups: Groups, placement: Placement, metrics: Metrics) -> SharedObjective:
        terms = {"lower": self.lower_terms, "upper": self.upper_terms, "plain": self.plain_terms}
        counted = {kind for kind, method in terms.items() if is_overridden(method, BilevelModule)}
        if "lower" in counted:
            counted.add("plain")
        losses = SharedLosses(
            {"lower": self.lower_loss, "upper": self.upper_loss, "plain": self.plain_loss},
            {kind: terms[kind] for kind in counted},
            self.metrics,
        )
        return SharedObjective(self, groups, losses, self.solver.projection, placement, metrics, self._bl_mixed)
