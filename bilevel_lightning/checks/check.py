"""The `check` function, which runs each of its comparisons as one step of a Trainer."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from lightning import Trainer

from ..core.errors import BilevelError
from ..core.solvers.adavspag import AdaVSPAG
from ..core.solvers.baseline import BaselineSolver
from ..core.solvers.unrolled import Unrolled
from ..engine.variables import trainable
from ..episodic.data import EpisodicData
from ..episodic.module import EpisodicModule
from ..parallel.collectives import all_objects
from ..parallel.replicas import digest
from ..parallel.sharding.local_shards import is_sharded
from ..runtime.forward import ModuleTraits
from ..runtime.kernels import INPUTS_IN_WEIGHTS_TYPE, Replacing
from ..runtime.logging import quiet
from ..runtime.precision import working_dtype
from ..runtime.randomness import forked_generators
from ..shared.data import BilevelData
from ..shared.module import BilevelModule
from ..training.data import StepData
from ..training.module import SolverModule
from ..training.requirements import require_installation
from ..training.silent_trainer import silent_trainer
from .copies import (
    copy_without_run_state,
    make_exact,
    record_random_losses,
    set_up_copy,
    uses_batch_statistics,
    with_small_episodes,
    without_bounds,
)
from .finite_differences import relative_error
from .probe import PRODUCTS, Findings, ProbeSolver, worst_layers

_SAMPLES, _CLASSES = 7, 3  # samples for each rank, and classes in an episode
_FLOAT64_TOLERANCE = 1e-5  # with room for layers that compute in float32
_PRECISION_TOLERANCE = 0.5  # finite differences across ReLU's kinks come near this
_REAL_STEPS = 2


class CheckError(BilevelError):
    """The error for a fault that `check` has found. Its message names the remedy, and every rank raises it.

    Examples:
        >>> class Detached(tasks.Toy):
        ...     def upper_loss(self, batch):
        ...         return self.upper[0] * self.lower[0].detach() + self.lower[0]
        >>> bl.check(Detached(), tasks.NoData())
        Traceback (most recent call last):
        bilevel_lightning.checks.check.CheckError: ...WRONG...
    """


def check(model: SolverModule, data: StepData, *, accelerator: str = "auto", devices: Any = 1, **settings: Any) -> str:
    """Finds wrong derivatives, and results that depend on what they should not.

    Run it once on each new model and each new kind of hardware, since a wrong gradient still trains. It changes the
    values of neither argument.

    On a float64 copy and a small batch, it compares gradients and Hessian-vector products with finite differences,
    two passes over one batch, and one micro-batch with several. It compares the module's own precision with
    float64, a GPU with the CPU, and the replicas of several ranks after real steps.

    Its limits are these:

    - A gradient that is wrong on purpose, such as a straight-through estimator's, is reported too.
    - For episodes it checks the whole hypergradient, on three classes and with the projection's bounds off. iMAML's is
      approximate by design, so two unrolled steps stand in for it.
    - Dropout and batch statistics are off where micro-batches, precisions and devices are compared, and the report
      names the statistics. For a loss that draws random numbers itself, those comparisons say `unknown`.
    - A slow network's layers are taken several at a time, which locates a fault less precisely.
    - Each rank holds the whole network, whatever the strategy. Check a smaller one if it needs sharding.

    Args:
        model: The module as you would train it, before any sharding.
        data: Its data module.
        accelerator: The kind of device, as for Lightning's Trainer.
        devices: The number of processes. Each runs the program again, and all must call this.
        settings: Further arguments of the Trainer, such as `num_nodes` and `precision`.

    Returns:
        A report with one line for each comparison, and its error.

    Raises:
        CheckError: If a check fails. The message gives each fault, its layers and its remedy.

    Examples:
        >>> report = bl.check(tasks.Toy(), tasks.NoData())
        >>> "WRONG" in str(report)
        False
    """
    pairs = ((BilevelModule, BilevelData), (EpisodicModule, EpisodicData))
    if not any(
        isinstance(model, module_type) and isinstance(data, data_type) for module_type, data_type in pairs
    ) or is_sharded(model):
        raise BilevelError(
            "`check` takes a BilevelModule with BilevelData, or an EpisodicModule with EpisodicData, before sharding."
        )
    # A network of mixed types may convert between its layers, also in its float64 copy.
    conversions = Replacing(INPUTS_IN_WEIGHTS_TYPE) if ModuleTraits(model).mixed_types else nullcontext()
    with quiet(), forked_generators(), torch.inference_mode(False), conversions:
        checker = _Checker(model, data, {"accelerator": accelerator, "devices": devices} | settings)
        checker.run()
    findings = checker.findings
    lines = [
        f"{mark} {line}"
        for mark, group in (("ok     ", findings.passed), ("unknown", findings.unknown), ("WRONG  ", findings.faults))
        for line in group
    ]
    if findings.faults:
        raise CheckError("\n".join(["The check failed.", *lines]))
    return "\n".join(lines)


class _Checker:
    """The runner of all checks on one module, which collects their results in `findings`."""

    def __init__(self, model: SolverModule, data: StepData, settings: dict[str, Any]) -> None:
        self.findings, self._model, self._settings = Findings(), model, settings
        self._episodic = isinstance(model, EpisodicModule)
        self._random_losses: set[str] = set()  # the losses that draw random numbers even in evaluation mode
        self._precision = settings.pop("precision", None) or "32-true"
        trainer = self._trainer(1, precision="64-true")
        self._workers, self._device = trainer.world_size, trainer.strategy.root_device
        self._on_gpu = self._device.type != "cpu"
        require_installation(trainer)
        self._data = set_up_copy(data, model, loader_processes=False)
        if isinstance(model, EpisodicModule) and isinstance(self._data, EpisodicData):
            if model.method.awaits_build:
                self._model = model = copy_without_run_state(model)
                model.build_method(self._data)
            # Without a head, an episode must keep as many classes as the network has outputs.
            self._data = with_small_episodes(self._data, _CLASSES if model.method.uses_head else None)
        self._samples = (2 if self._episodic else _SAMPLES) * self._workers

    def _trainer(self, steps: int, **settings: Any) -> Trainer:
        return silent_trainer(steps, **self._settings | settings)

    def _probe(
        self, samples: int, *, eval_mode: bool = False, trainer: dict[str, Any] | None = None, **settings: Any
    ) -> ProbeSolver:
        """Takes one step of a `ProbeSolver` on a copy of the module, and returns that solver with its results.

        `eval_mode` turns off dropout and batch statistics, which differ between micro-batches and devices by design.
        """
        module = copy_without_run_state(self._model).train(not eval_mode)
        projection, products = module.solver.projection, module.solver.batch_size(0) != 0
        if isinstance(module, EpisodicModule):
            make_exact(module)
            projection = without_bounds(projection) if "findings" in settings else projection
        names: dict[torch.Tensor, str] = {parameter: name for name, parameter in module.named_parameters()}
        groups = [
            trainable(part)
            for part in ((module.upper, module.lower) if isinstance(module, BilevelModule) else (module,))
        ]
        probe = ProbeSolver(
            samples,
            [[names[parameter] for parameter in group] for group in groups],
            projection=projection,
            takes_products=products,
            **settings,
        )
        probe.micro_batch = probe.micro_batch or samples
        module.solver = probe
        if eval_mode:
            record_random_losses(module, self._random_losses)
        torch.manual_seed(0)
        self._trainer(1, **{"precision": "64-true"} | (trainer or {})).fit(module, datamodule=self._data)
        return probe

    def _compare(self, what: str, actual: ProbeSolver, expected: ProbeSolver, tolerance: float, remedy: str) -> None:
        """Records whether the results of two probes agree within `tolerance`."""
        pairs = {
            name: (actual.results[name][0].cpu().double(), value.cpu(), layers)
            for name, (value, layers) in expected.results.items()
        }
        errors = {name: relative_error(*pair[:2]) for name, pair in pairs.items()}
        worst = max(errors, key=lambda name: (errors[name] != errors[name], errors[name]))
        self.findings.add(
            what, errors[worst], tolerance, f"{worst} differs most in {worst_layers(*pairs[worst])}. {remedy}"
        )

    def run(self) -> None:
        self._probe(self._workers if self._episodic else self._samples, findings=self.findings)
        if self.findings.faults:  # the other checks would only repeat these faults
            return
        self._check_invariance()
        if self._workers > 1:
            self._check_replicas()

    def _check_invariance(self) -> None:
        """Compares the derivatives across micro-batch sizes, precisions and devices."""
        reference = self._probe(self._samples, eval_mode=True)
        if self._random_losses:
            self.findings.unknown.append(
                f"Micro-batches, precisions and devices: `{min(self._random_losses)}` draws random numbers, which "
                "differ between them by design. A step's passes all get the same ones."
            )
            return
        passed = len(self.findings.passed)
        self._compare(
            "One micro-batch against several",
            self._probe(self._samples, eval_mode=True, micro_batch=1 if self._episodic else 3),
            reference,
            _FLOAT64_TOLERANCE,
            "A loss must be a mean over its samples, each taken alone, so without batch statistics. For a mean over "
            "something else, such as unpadded tokens, write `lower_terms` and `upper_terms`.",
        )
        if uses_batch_statistics(self._model) and not self._episodic and len(self.findings.passed) > passed:
            self.findings.passed[-1] += ", apart from batch statistics, which make a run depend on `micro_batch`"
        if str(self._precision) not in ("64", "64-true") and working_dtype(self._model) != torch.float64:
            self._check_precision(reference)
        if self._on_gpu and self._workers == 1:
            cpu = self._probe(self._samples, eval_mode=True, trainer={"accelerator": "cpu", "devices": 1})
            self._compare(
                "The GPU against the CPU",
                reference,
                cpu,
                _FLOAT64_TOLERANCE,
                "A kernel there is wrong on one of the two.",
            )
        elif self._on_gpu:
            self.findings.unknown.append("The GPU against the CPU: check on one device for that.")

    def _check_precision(self, reference: ProbeSolver) -> None:
        actual, faults = (
            self._probe(self._samples, eval_mode=True, trainer={"precision": self._precision}),
            len(self.findings.faults),
        )
        remedy = (
            "Use more digits, or for difference products `tf32=False`, another `radius`, `central=True`, or exact ones."
        )
        self._compare(f"Precision {self._precision} against float64", actual, reference, _PRECISION_TOLERANCE, remedy)
        if PRODUCTS in actual.results and len(self.findings.faults) == faults:
            rule = self._model.solver.projection.difference(torch.float32, self._device)
            kind = (
                "Exact products"
                if rule is None
                else f"Difference products in {'TF32' if rule.tf32 else 'IEEE float32'}"
            )
            product, expected = (probe.results[PRODUCTS][0].cpu().double() for probe in (actual, reference))
            error = relative_error(product, expected)
            self.findings.passed.append(f"{kind} on {self._device} are {100 * error:.2g}% off those in float64")

    def _check_replicas(self) -> None:
        """Checks that all ranks hold the same weights after a few real steps."""
        module = copy_without_run_state(self._model)
        if isinstance(module.solver, AdaVSPAG):
            size = self._samples
            module.solver = replace(module.solver, large_batch=size, small_batch=size, plain_batch=size)
        elif isinstance(module.solver, BaselineSolver | Unrolled):
            module.solver = replace(module.solver, batch=self._samples)
        self._trainer(_REAL_STEPS, precision=self._precision).fit(module, datamodule=self._data)
        digests = {
            name: digest(value) for name, value in module.state_dict().items() if isinstance(value, torch.Tensor)
        }
        all_digests = all_objects(digests, self._workers)
        if differing := [name for name in digests if any(other[name] != digests[name] for other in all_digests)]:
            self.findings.faults.append(
                f"The workers' copies differ after {_REAL_STEPS} steps, in `{'`, `'.join(differing[:4])}`. "
                "Mixed GPU models "
                "cause that, and so does a hook or a layer that changes them by each worker's own samples."
            )
        else:
            self.findings.passed.append(f"The {self._workers} workers' copies after {_REAL_STEPS} steps")
