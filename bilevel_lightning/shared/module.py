"""The module for the paper's setting, in which one lower network persists across steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError, Checks
from ..core.solvers.adavspag import AdaVSPAG
from ..core.solvers.base import Solver
from ..engine.metrics import Metrics
from ..engine.variables import Groups, Placement, converter_for, trainable
from ..parallel.sharding.parallelize import check_solver
from ..runtime.logging import remark
from ..training.lightning_patches import is_overridden
from ..training.module import SolverModule
from ..training.requirements import refuse_lazy_layers
from .batch import SharedLosses
from .data import BilevelData
from .objective import SharedObjective
from .row_weights import ROWS, RowWeights
from .sizing import GRAPH_COST, TRIAL_SAMPLES, TrialPasses

_MICRO_BATCH = 1024  # The default, and the most that "auto" chooses.


class BilevelModule(SolverModule):
    """The LightningModule for a bilevel problem in which one lower network persists from step to step.

    Choose it to learn something about a training: weights for its data, its penalties, or the data itself. It minimises
    the upper loss f(x, y) over x, while y minimises the lower loss g(x, y).

    Subclass it and write the two losses. Each is a mean over its batch, and calls `self.upper` and
    `self.lower` as ordinary modules. The upper variables may enter either loss or both.

    A batch's floating-point tensors get the type of the trainable parameters, also beside a frozen bfloat16 base.
    Layers behave as follows, here and in an `EpisodicModule`:

    - Buffers, such as batch norm's, advance once for each training step, by the mean over all workers. Those that are
      boolean, not persistent or above 2²⁰ elements count as constants.
    - With dropout, every pass over a sample within one step has the same mask.
    - For exact Hessian-vector products, attention, GRU, LSTM and weight norm run without their fused kernels, whose
      second derivative is missing or wrong. Attention stays fused in frozen blocks before the first trainable one.
    - Torch's activation checkpoints work, and Hugging Face's too. A reentrant one runs as a non-reentrant one.
    - CTC, `EmbeddingBag`, `torch.compile`, a once-differentiable function and another library's reentrant checkpoint
      have no second derivative. Exact products, MAML and ANIL stop at the first step and name the operation.
      Finite-difference products, first-order MAML and the solved heads work.
    - A loss may change its batch in place, and each pass gets it as it was. For a tensor above 256 KB, and for a
      `TensorDataset` that is one batch, this relies on torch's version counter. So do not change those through `.data`
      or NumPy.
    - Tied, frozen and unused parameters work. A parameter in both `upper` and `lower` is refused, and so is a
      trainable one that a loss uses and that is in neither.
    - Under `bf16-mixed` the network runs in bfloat16. The estimates, the heads, the decompositions and
      finite-difference products stay in float32.

    Args:
        upper: A module whose trainable parameters are x. It may be `None` if the module is only given to `score`.
        lower: A module whose trainable parameters are y.
        solver: `AdaPAG`, `AdaVSPAG`, one of the baselines or your own. The default is `AdaVSPAG()`.

    Examples:
        >>> class Pull(bl.BilevelModule):
        ...     def lower_loss(self, batch):  # y follows 2x
        ...         return (self.lower[0] - 2 * self.upper[0]).square()
        ...     def upper_loss(self, batch):  # and should end at 1
        ...         return (self.lower[0] - 1).square()
        >>> x, y = (nn.ParameterList([torch.zeros(())]) for _ in range(2))
        >>> solver = bl.AdaPAG(upper_lr=0.05, lower_lr=0.4, mirror=bl.Euclidean())
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(Pull(x, y, solver), tasks.NoData())
        >>> round(x[0].item(), 2)
        0.5
    """

    _BL_DATA = BilevelData

    def __init__(self, upper: nn.Module | None, lower: nn.Module, solver: Solver | None = None) -> None:
        super().__init__(solver or AdaVSPAG())
        with Checks(self) as check:
            for name, module in (("upper", upper), ("lower", lower)):
                check.that(
                    isinstance(module, nn.Module) or (name, module) == ("upper", None),
                    f"`{name}` is a {type(module).__name__}; give a module, such as an `nn.ParameterList`.",
                )
        self.upper: Any = upper
        self.lower: Any = lower
        refuse_lazy_layers(self)
        if upper is not None:
            self._bl_groups()

    def lower_loss(self, batch: Any) -> Tensor:
        """Returns the loss that y minimises (g), as a mean over a batch of the lower data. You must override it."""
        raise BilevelError(f"{type(self).__name__} has no lower loss. Write `lower_loss(self, batch)`.")

    def upper_loss(self, batch: Any) -> Tensor:
        """Returns the loss that x minimises (f), as a mean over a batch of the upper data. You must override it."""
        raise BilevelError(f"{type(self).__name__} has no upper loss. Write `upper_loss(self, batch)`.")

    def plain_loss(self, batch: Any) -> Tensor:
        """Returns the loss of the plain steps that `lower_steps` adds, on a batch of plain data. The default is g."""
        return self.lower_loss(batch)

    def lower_terms(self, batch: Any) -> float | Tensor | None:
        """Returns how many terms the lower loss averages on `batch`, such as its unpadded tokens.

        Micro-batches and workers are weighted by it. The default, `None`, means one term for each sample.
        """
        return None

    def upper_terms(self, batch: Any) -> float | Tensor | None:
        """Returns how many terms the upper loss and `metrics` average on `batch`, as `lower_terms` does."""
        return None

    def plain_terms(self, batch: Any) -> float | Tensor | None:
        """Returns how many terms `plain_loss` averages on `batch`. It defaults to `lower_terms`."""
        return self.lower_terms(batch)

    def metrics(self, batch: Any) -> dict[str, Tensor]:
        """Returns further batch means for validation and test, which are logged as `val/NAME` and `test/NAME`."""
        return {}

    def by_row(self, losses: Tensor) -> Tensor:
        """Marks each row's loss for `score`, and otherwise changes nothing: `self.by_row(losses).mean() + penalty`.

        `score` can usually separate the rows without it. With it, `score` always can, and needs only one pass.
        """
        rows = self._bl_rows()
        return losses if rows is None else rows.by_row(losses)

    @property
    def micro_batch(self) -> int:
        if (setting := self.solver.micro_batch) == "auto":
            return self.run_record.state.choice_for(self.solver).size or TRIAL_SAMPLES[-1]
        return setting or _MICRO_BATCH

    @property
    def lower_micro_batch(self) -> int | None:
        projection = self.solver.projection
        if self.solver.micro_batch == "auto" and projection.products == "exact" and projection.micro_batch is None:
            return max(self.micro_batch // GRAPH_COST, 1)
        return projection.micro_batch

    def choose_micro_batch(self, data: BilevelData) -> None:
        state = self.run_record.state
        if (choice := state.choice_for(self.solver)).setting != "auto" or choice.size is not None:
            return
        kind, step = data.trial_step(TRIAL_SAMPLES)
        self._bl_defer_transfer(step).convert(converter_for(self))
        trials = TrialPasses(self, self._bl_placement(), state.metrics.loss_logger, self._bl_mixed)
        loss = self.lower_loss if kind == "lower" else self.upper_loss
        size = min(trials.samples_that_fit(loss, *(batch for batch, _ in step.shares[kind])), _MICRO_BATCH)
        state.micro_batch = choice._replace(size=size)
        remark(f"The `micro_batch` that suits the device's memory is {size:,}.")

    def compiled(self, function: Callable[..., Any], *inputs: Any) -> Any:
        """Calls `function` inside a loss, as one compiled graph wherever `self.lower` alone would be compiled.

        Use it to fuse the network with what follows it, such as a cross-entropy over a large vocabulary.
        """
        return self.run_record.state.compiler.in_loss(function, *inputs)

    def bears(self, dtype: torch.dtype) -> bool:
        return dtype == torch.bfloat16 and not self.solver.unrolls

    def _bl_rows(self) -> RowWeights | None:
        return cast(RowWeights | None, self._modules.get(ROWS))

    def _bl_groups(self) -> Groups:
        rows = self._bl_rows()
        if rows is None and self.upper is None:
            raise BilevelError("`upper` is None, so there is no x to train. Give it a module, or use `bl.score`.")
        upper, lower = trainable(self.upper if rows is None else rows), trainable(self.lower)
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

    def _bl_untrained(self) -> dict[Tensor, str]:
        """Returns the names of the trainable parameters outside the variables. `score` trains none, and has none."""
        if self._bl_rows() is not None:
            return {}
        variables = set(trainable(self.upper, self.lower))
        return {p: name for name, p in self.named_parameters() if p.requires_grad and p not in variables}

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
            self._bl_rows(),
            self._bl_untrained,
        )
        compiling = partial(self.run_record.state.compiler.within, network=self.lower)
        mixed = None if self.solver.unrolls else self._bl_mixed
        return SharedObjective(self, groups, losses, self.solver.projection, placement, metrics, mixed, compiling)
