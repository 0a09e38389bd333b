"""What both kinds of module share: one solver step for each Lightning step, its state and its logs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor, nn

from ..core.errors import BilevelError, Checks
from ..core.problems import Problem
from ..core.solvers.contract import Solver
from .allocator import keep_freed_memory
from .buffers import BufferLedger
from .checkpoint_format import FORMAT, KEY, own_entry
from .collectives import StepReduce
from .diagnostics import Diagnostics
from .kernels import full_precision
from .randomness import forked_generators, host_defaults
from .sampling import Step, map_tensors
from .variables import Variables


class _StepCounter(torch.optim.Optimizer):
    """Lightning's `global_step` counts optimizer steps. The solver moves the parameters itself."""

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None


class _OutputRule(Callback):
    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.load_random_iterate()


class SolverModule(LightningModule):
    """The base of `BilevelModule` and `EpisodicModule`.

    Attributes:
        solver_state: The solver's record, which checkpoints hold.
        diagnostics: The latest diagnostics.
        results: The latest value of everything passed to `report`, in full precision.
        ballot: Numbers that callbacks want summed over the workers. All workers set the same keys.
        tally: Those sums, from the all-reduce of the last step.
        config: The command's settings, which checkpoints hold so that they need no other file.
    """

    _DEFAULT_MICRO_BATCH: int
    _BUFFER_ACCOUNTS: int
    _DATA: type

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        with Checks(self) as check:
            check.instance(Solver, solver=solver)
        self.automatic_optimization = False
        self.solver = solver
        self.solver_state = self.solver.State()
        self.diagnostics = Diagnostics()
        self.results: dict[str, float] = {}
        self.ballot: dict[str, float] = {}
        self.tally: dict[str, float] = {}
        self.config: dict[str, Any] | None = None
        self._last_iterate: tuple[Tensor, ...] | None = None  # while the random one is loaded
        self._timer: Timer | None = None
        self._total_steps = float("inf")

    def _groups(self) -> Sequence[Sequence[Tensor]]:
        """The upper parameters, and the lower ones where they live across steps."""
        raise NotImplementedError

    def _estimator(self, step: Step, variables: Variables, ledger: BufferLedger, reduce: StepReduce) -> Problem:
        raise NotImplementedError

    def _evaluate(self, step: Step) -> None:
        """Adds this worker's share to its running sums."""
        raise NotImplementedError

    def _summarise(self, part: str) -> None:
        """Reports the sums of all workers under `part`, and clears them."""
        raise NotImplementedError

    @property
    def micro_batch(self) -> int:
        return self.solver.micro_batch or self._DEFAULT_MICRO_BATCH

    @property
    def _mixed(self) -> bool:
        return self._trainer is not None and self.trainer.precision == "bf16-mixed"

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning calls this once a fit, after the device is set: the place for checks that a
        # subclass's own `setup` or `on_fit_start` cannot hide.
        trainer = self.trainer
        with Checks(self) as check:
            check.that(
                trainer.precision in ("32-true", "64-true", "bf16-mixed"),
                f"Precision {trainer.precision} loses the second derivatives; use bf16-mixed or 32-true.",
            )
            check.that(
                isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy)
                and "DeepSpeed" not in type(trainer.strategy).__name__,
                f"{type(trainer.strategy).__name__} shards the parameters; use the `ddp` strategy.",
            )
            check.that(
                not any(isinstance(child, nn.SyncBatchNorm) for child in self.modules()),
                "SyncBatchNorm hangs on uneven shares; use plain batch norm, which the workers keep equal.",
            )
            kinds = {parameter.dtype for group in self._groups() for parameter in group}
            check.that(
                kinds in ({torch.float32}, {torch.float64}),
                f"The parameters are {sorted(map(str, kinds))}; make all float32, or all float64.",
            )
        if not trainer.ckpt_path and trainer.global_step == 0:  # a new run, even of a trained module
            self.solver_state, self.diagnostics, self.tally = self.solver.State(), Diagnostics(), {}
            self._last_iterate = None
        self._timer = next((c for c in getattr(trainer, "callbacks", []) if isinstance(c, Timer)), None)
        self._total_steps = 0
        if self.device.type == "cpu":
            keep_freed_memory()
        return _StepCounter(self._groups()[0], {})

    def configure_callbacks(self) -> Any:
        return [_OutputRule()] if self.solver.output == "random" else []

    def _receive(self, batch: Any) -> None:
        """Moves a step's samples to the parameters' device and type."""
        if not isinstance(batch, Step) or not isinstance(getattr(self.trainer, "datamodule", None), self._DATA):
            raise BilevelError(
                f"{type(self).__name__} draws its own batches, and cannot use other loaders. "
                f"Pass `datamodule={self._DATA.__name__}(...)`."
            )
        for share in batch.shares.values():
            share.convert(self._converted)

    def _converted(self, tensor: Tensor) -> Tensor:
        like = next(self.parameters())
        with torch.inference_mode(False):
            dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
            return tensor.to(like.device, dtype, non_blocking=like.is_cuda, copy=tensor.is_inference())

    def training_step(self, batch: Step, batch_idx: int) -> None:
        self._receive(batch)
        if not self._total_steps:
            self._begin()
        variables = Variables(self._groups())
        point = variables.point
        ledger = BufferLedger(self, point[0], self._BUFFER_ACCOUNTS)
        self.ballot["time"] = self._time_spent() if self.trainer.is_global_zero else 0.0
        ballot = dict(self.ballot)  # a signal may change it meanwhile
        reduce = StepReduce(self.trainer.world_size, lambda: [ledger.changes, point[0].new_tensor([*ballot.values()])])
        try:
            with full_precision(self.device), forked_generators(self.device):
                result = self.solver.step(
                    self._estimator(batch, variables, ledger, reduce),
                    point,
                    self.solver_state,
                    shapes=variables.shapes,
                    samples=sum(share.total for share in batch.shares.values()),
                    progress=max(self.global_step / self._total_steps, self.tally.get("time", 0.0)),
                    seed=batch.seed,
                )
        except BaseException:
            variables.load(point)
            raise
        variables.load(result.point)
        ledger.commit(reduce.rider_sums[0])
        self.solver_state = result.state
        self.tally = dict(zip(ballot, reduce.rider_sums[1].tolist(), strict=True))
        counter: Any = self.optimizers()
        counter.step()
        if result.eigenvalues is not None:
            self.diagnostics.eigenvalues = result.eigenvalues
        traffic = {"system/collective_calls": reduce.calls, "system/collective_bytes": reduce.bytes}
        self.diagnostics.update(result.diagnostics | traffic, self.solver.projection)
        self._after_step()

    def _begin(self) -> None:
        """Runs before the first step of each fit."""
        state = map_tensors(vars(self.solver_state), lambda tensor: tensor.to(self.device))
        self.solver_state = self.solver.State(**state)
        if self._last_iterate is not None:
            Variables(self._groups()).load(tuple(vector.to(self.device) for vector in self._last_iterate))
            self._last_iterate = None
        total = self.trainer.estimated_stepping_batches
        self._total_steps = total if total > 0 else float("inf")
        self.diagnostics.start_clock()

    def _time_spent(self) -> float:
        remaining = self._timer.time_remaining() if self._timer else None
        if self._timer is None or remaining is None:
            return 0.0
        elapsed = self._timer.time_elapsed()
        return elapsed / max(elapsed + remaining, 1e-9)

    def _after_step(self) -> None:
        trainer: Any = self.trainer
        step, interval = self.global_step, trainer.log_every_n_steps
        if step == trainer.max_steps:
            trainer.should_stop = True  # makes Lightning validate the last weights
        if step in (1, trainer.max_steps) or (interval and step % interval == 0):
            self.diagnostics.measure_system(self.solver_state, self.device)
            self.report(self.diagnostics.latest)

    def report(self, metrics: dict[str, float]) -> None:
        """Logs numbers that are the same on every worker, against the step, the samples and the time."""
        trainer = self.trainer
        if trainer.sanity_checking:
            return
        if trainer.state.fn != "fit":  # only what goes through `log` is returned by `validate` and `test`
            self.results.update(metrics)
            with host_defaults(torch.get_default_dtype()):
                self.log_dict(metrics, batch_size=1, sync_dist=trainer.world_size > 1)
            return
        # `log` costs more than a small step, and would round the counts to float32.
        metrics = metrics | self.diagnostics.progress(self.solver_state)
        self.results.update(metrics)
        tensors = torch.tensor([*metrics.values()], dtype=torch.float64, device="cpu")
        trainer.callback_metrics.update(zip(metrics, tensors, strict=True))
        shown = ("train/upper_loss", "val/accuracy" if "val/accuracy" in metrics else "val/upper_loss")
        trainer.progress_bar_metrics.update({name: metrics[name] for name in shown if name in metrics})
        for logger in trainer.loggers:
            logger.log_metrics(metrics, step=self.solver_state.step)

    def validation_step(self, batch: Step, batch_idx: int) -> None:
        self._receive(batch)
        self._evaluate(batch)
        limits = self.trainer.num_sanity_val_batches if self.trainer.sanity_checking else self.trainer.num_val_batches
        # Here and not in an epoch hook, which a subclass may write without calling ours.
        if batch_idx + 1 == limits[0]:
            self._summarise("val")

    def test_step(self, batch: Step, batch_idx: int) -> None:
        self._receive(batch)
        self._evaluate(batch)
        if batch_idx + 1 == self.trainer.num_test_batches[0]:
            self._summarise("test")

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Lightning evaluates in inference mode, where a lower problem could not be solved."""
        with torch.inference_mode(False), torch.no_grad(), full_precision(self.device), forked_generators(self.device):
            yield
        self.diagnostics.start_clock()

    def _layout(self) -> dict[str, Any]:
        """The settings that give the solver's state its meaning."""
        solver = self.solver
        return {
            "period": getattr(solver, "period", 1),
            "mirror": type(solver.mirror).__name__ if solver.mirror else "RMSProp",
            "lower_mirror": type(solver.lower_mirror).__name__ if solver.lower_mirror else None,
            "trainable variables": [sum(p.numel() for p in group) for group in self._groups()],
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"format": FORMAT, "config": self.config}
        if "optimizer_states" in checkpoint:  # not only the weights
            checkpoint[KEY]["training"] = {
                "layout": self._layout(),
                "solver": dict(vars(self.solver_state)),
                "diagnostics": self.diagnostics.state_dict(),
                "time": self.tally.get("time", 0.0),
                "last_iterate": self._last_iterate,
            }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = own_entry(checkpoint).get("training")
        if self._trainer is not None and self.trainer.precision == "64-true":
            self.double()  # Lightning converts only after loading, which would round the weights
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        if entry is None:
            raise BilevelError("This checkpoint holds only weights. Resume from `last.ckpt`.")
        for name, value in self._layout().items():
            if entry["layout"][name] != value:
                raise BilevelError(
                    f"The checkpoint has {name} {entry['layout'][name]}, and this module has {value}. "
                    "Resume with the same setting, or load only its `state_dict` and start a new run."
                )
        self.solver_state = self.solver.State(**entry["solver"])
        self.diagnostics.load_state_dict(entry["diagnostics"])
        self.tally = {"time": entry["time"]}
        self._last_iterate = entry["last_iterate"]

    def save_outputs(self, folder: Path) -> list[Path]:
        """Writes a task's own results at the end of a `Run`, with the best weights, on the first worker.

        Returns:
            The files. The pictures among them go to W&B.
        """
        return []

    def load_random_iterate(self) -> None:
        """Puts the paper's output in the parameters. Further training goes on from the last iterate."""
        if self.solver_state.output is not None and self._last_iterate is None:
            variables = Variables(self._groups())
            self._last_iterate = variables.point
            variables.load(tuple(vector.to(self.device) for vector in self.solver_state.output))
