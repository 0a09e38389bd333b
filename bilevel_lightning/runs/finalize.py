"""What follows a run's last step: choosing its weights, testing them, and drawing its pictures.

A run from pretrained weights: how far to go from them, and what they score untrained.

Training pays in its own domain and harms outside it, and a point on the way is often better than either end.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from ..core.errors import BilevelError
from ..training.data import StepData
from ..training.module import SolverModule
from ..training.record import Record
from .checkpointing.callback import RunCheckpoint
from .folder import RunFolder


def final_results(trainer: Trainer, model: SolverModule, data: StepData, keeper: RunCheckpoint) -> dict[str, float]:
    """Leaves the best weights in the module and in `best.ckpt`."""
    record = model.run_record
    results = record.progress() | {"progress/steps": record.solver_state.step}
    results |= {"system/peak_memory_mb": record.diagnostics.latest.get("system/peak_memory_mb", 0.0)}
    _settle_best(trainer, model, data, keeper)
    assert keeper.best is not None
    if keeper.start is not None and keeper.start.keys() == keeper.best["weights"].keys():
        results["best/blend"] = choose_blend(trainer, model, data, keeper)
        if data.has_test() and results["best/blend"]:
            results |= _as_untrained(scores_of(keeper.start, "test", trainer, model, data))
    if keeper.best["step"] == 0 < record.solver_state.step:
        rank_zero_warn(
            "Every validation was worse than that of the starting weights, so the run keeps those as its best. "
            "Try a smaller `upper_lr`, or train fewer layers."
        )
    model.load_state_dict(keeper.best["weights"])
    keeper.write(keeper.folder.best, required=True)
    results |= keeper.best["results"] | {"best/step": keeper.best["step"]}
    if data.has_test():
        record.results = {}
        trainer.test(model, datamodule=data, verbose=False)
        results |= record.results
        if results.get("best/blend") == 0:  # the weights that were just tested are the untrained ones
            results |= _as_untrained(record.results)
    return results


def _settle_best(trainer: Trainer, model: SolverModule, data: StepData, keeper: RunCheckpoint) -> None:
    """Where validation has not chosen the best weights, they are the module's present ones."""
    record = model.run_record
    if model.solver.output == "random":
        model.load_random_iterate()
        if keeper.best is not None:
            trainer.validate(model, datamodule=data, verbose=False)
        keeper.best = None
    if keeper.best is not None and not keeper.validated_later and record.solver_state.step:
        keeper.best = None  # the start had nothing to be compared with
        record.results = {}
    if keeper.best is None:
        keeper.remember(model, 0.0)


def _as_untrained(scores: dict[str, float]) -> dict[str, float]:
    return {f"untrained/{name}": value for name, value in scores.items()}


def save_pictures(folder: RunFolder, model: SolverModule, results: dict[str, float]) -> list[Path]:
    """Gives the task's own files and the report."""
    from .report import draw_report  # matplotlib is slow to import

    try:
        files = model.save_outputs(folder.path)
    except OSError as error:
        raise BilevelError(f"{folder.path} cannot be written: {error}. Make room, and run again.") from None
    try:
        draw_report([folder], folder.report, [results])
    except BilevelError as error:  # the log it needs is allowed to fail
        rank_zero_warn(f"There is no report: {error}")
        return files
    return [*files, folder.report]


_SHARES = (0.75, 0.5, 0.25)


def choose_blend(trainer: Trainer, model: SolverModule, data: StepData, keeper: RunCheckpoint) -> float:
    """Makes the blend that validates best the keeper's best, and gives the trained weights' share in it."""
    best, start, record = keeper.best, keeper.start, model.run_record
    assert best is not None and start is not None
    chosen, end = 1.0 if best["step"] else 0.0, best["weights"] if best["step"] else keeper.weights_of(model)
    step = best["step"] or record.solver_state.step
    for share in _SHARES if step and keeper.validated_later else ():
        weights = {name: _between(start[name], value, share) for name, value in end.items()}
        results = scores_of(weights, "validate", trainer, model, data)
        if (keeper.monitor or "val/upper_loss") in results and (score := keeper.score(results)) > best["score"]:
            keeper.best = best = {"score": score, "step": step, "results": results, "weights": weights}
            chosen = share
    return chosen


def _between(start: Any, end: Any, share: float) -> Any:
    return start.lerp(end, share) if isinstance(end, Tensor) and end.is_floating_point() else end


def scores_of(
    weights: dict[str, Any], call: str, trainer: Trainer, model: SolverModule, data: StepData
) -> dict[str, float]:
    """From the Trainer's "validate" or "test". They enter no log."""
    model.load_state_dict(weights)
    with _unlogged(trainer, model.run_record):
        getattr(trainer, call)(model, datamodule=data, verbose=False)
        return model.run_record.results


@contextmanager
def _unlogged(trainer: Trainer, record: Record) -> Iterator[None]:
    loggers, results, trainer.loggers, record.results = trainer.loggers, record.results, [], {}
    try:
        yield
    finally:
        trainer.loggers, record.results = loggers, results
