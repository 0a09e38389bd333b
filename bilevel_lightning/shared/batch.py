"""A step's samples and the module's losses, as the core's `SharedBatch`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from ..core.derivatives import Curvature, require_dependence, require_scalar
from ..core.differences import all_digits
from ..core.errors import BilevelError
from ..core.graphs import leaves_of, nodes
from ..core.seeds import derive_seed
from ..core.vectors import Point
from ..data.shares import Step
from ..engine.buffers import BufferLedger
from ..engine.variables import Variables
from ..parallel.collectives import StepReduce
from ..runtime.notices import warn
from ..runtime.passes import PassContext

if TYPE_CHECKING:
    from .module import BilevelModule


class Batch:
    def __init__(
        self, module: "BilevelModule", step: Step, variables: Variables, ledger: BufferLedger, reduce: StepReduce
    ) -> None:
        self._module, self._step, self._variables, self._ledger, self._reduce = module, step, variables, ledger, reduce
        self._start = variables.start
        self._recorded: set[str] = set()
        self._used: dict[str, set[Tensor]] | None = {} if module.global_step == 0 else None  # by each loss

    def size(self, name: str) -> int:
        return self._step.shares[name].total

    def parts(self, name: str) -> int:
        return len(self._step.shares[name].parts)

    def load(self, point: Point) -> None:
        self._variables.load(point)

    def load_shifted(self, point: Point, vector: Tensor, size: Tensor) -> None:
        self._variables.load_shifted(point, vector, size)

    def add_gradient(self, name: str, totals: Sequence[Tensor | None], *, precise: bool = False) -> Tensor:
        def add(loss: Tensor) -> None:
            reached = self._variables.add_gradient(loss, totals)
            require_dependence(reached or name == "upper")

        with all_digits(self._module.device) if precise else nullcontext():
            return self._each(name, add, twice=False, mixed=self._module._bl_mixed and not precise)

    def graphs(self, use: Callable[[Curvature], object], lower_grad: Tensor | None = None) -> Tensor:
        if self._module._bl_shards is not None:
            raise BilevelError(
                "Exact products need a second derivative, which a sharded network does not have. "
                'Give the solver `projection=bl.Projection(products="difference")`.'
            )
        upper, lower = self._variables.groups
        return self._each(
            "lower",
            lambda loss: use(Curvature(loss, upper, lower, lower_grad)),
            twice=True,
            mixed=self._module._bl_mixed,
        )

    def _each(self, name: str, use: Callable[[Tensor], object], *, twice: bool, mixed: bool) -> Tensor:
        module, device, upper = self._module, self._module.device, name == "upper"
        losses = {"upper": module.upper_loss, "lower": module.lower_loss}
        current = self._start[:1] if upper else self._start  # a rule may step y before it asks for f
        record = name not in self._recorded and (name not in losses or self._variables.holds(current))
        if name not in losses:  # another step of y, which advances the buffers again
            self._ledger.commit()
        if record:
            self._recorded.add(name)
            self._ledger.ride(self._reduce)
        total = self._start[0].new_zeros(())
        for index, (batch, weight) in enumerate(self._step.shares[name]):
            if not weight and module._bl_shards is None:  # its mean would be 0/0
                continue
            seed = derive_seed(self._step.seed, name, module.global_rank, index)
            buffers = self._ledger.scratch(weight * record, int(upper))
            with (
                PassContext(module, device, mixed, twice).forward(seed, buffers, self._ledger.scratch),
                module.run_record.notes.taking(weight * record),
            ):
                loss = module._bl_run(partial(losses.get(name, module.plain_loss), batch))
            loss = weight * require_scalar(loss, name.split()[0]).to(total.dtype)
            if weight:
                total += loss.detach()
                if self._used is not None and record:
                    self._used.setdefault(name, set()).update(leaves_of(nodes(loss.grad_fn)))
            with self._ledger.scratch():  # other libraries' checkpoints run layers again in there
                use(loss)
            del loss
        if self._used is not None and self._used.keys() >= {"upper", "lower"}:
            self._require_a_hypergradient(self._used["upper"], self._used["lower"])
            self._used = None
        return total

    def _require_a_hypergradient(self, upper: set[Tensor], lower: set[Tensor]) -> None:
        if not upper:
            raise BilevelError(
                "The upper loss depends on no variable, so the hypergradient is 0. Compute it from `self.lower`, "
                "without `detach()`, `item()` or `torch.no_grad()`."
            )
        if (upper | lower).isdisjoint(self._variables.groups[0]):
            warn(
                "Neither loss of the first step depends on the upper variables, so their gradient is 0. Compute one "
                "from `self.upper`, without `detach()`, `item()` or a copy by `torch.tensor`."
            )
