"""The end of a run: choosing its final weights, testing them, and saving its outputs and report."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from ..core.errors import BilevelError
from ..training.data import StepData
from ..training.lightning_patches import is_overridden
from ..training.module import SolverModule
from ..training.record import Record
from .checkpointing.callback import RunCheckpoint
from .folder import RunFolder
from .parts import FOLDER, PartRunner

_INTERPOLATION_COEFFICIENTS = (0.75, 0.5, 0.25)  # of the trained weights


def final_results(
    trainer: Trainer, model: SolverModule, data: StepData, checkpointer: RunCheckpoint
) -> dict[str, float]:
    """Chooses and tests the best weights, and returns the contents of `metrics.json`.

    The best weights are left in the module and in `best.ckpt`. A run from pretrained weights also tries weight
    interpolation, and reports the test scores of the pretrained weights under `untrained/`.
    """
    record = model.run_record
    results = record.progress() | {"progress/steps": record.solver_state.step}
    results |= {"system/peak_memory_mb": record.diagnostics.latest.get("system/peak_memory_mb", 0.0)}
    _ensure_best(trainer, model, data, checkpointer)
    assert checkpointer.best is not None
    initial = checkpointer.initial_weights
    if initial is not None and initial.keys() == checkpointer.best["weights"].keys():
        results["best/blend"] = _choose_interpolation(trainer, model, data, checkpointer)
        if data.has_test() and results["best/blend"]:
            results |= _as_untrained(_evaluate(initial, "test", trainer, model, data))
    if checkpointer.best["step"] == 0 < record.solver_state.step and not model.start_may_win:
        rank_zero_warn(
            "Every validation was worse than that of the starting weights, so the run keeps those as its best. "
            "Try a smaller `upper_lr`, or train fewer layers."
        )
    model.load_state_dict(checkpointer.best["weights"])
    if is_overridden(model.finish, SolverModule):
        results |= model.finish(PartRunner(trainer, record.state, checkpointer.folder.path / FOLDER))
        checkpointer.best["weights"] = checkpointer.snapshot_weights(model)
    checkpointer.write(checkpointer.folder.best, required=True)
    results |= checkpointer.best["results"] | {"best/step": checkpointer.best["step"]}
    if data.has_test():
        record.results = {}
        trainer.test(model, datamodule=data, verbose=False)
        results |= record.results
        if results.get("best/blend") == 0:  # the weights that were just tested are the untrained ones
            results |= _as_untrained(record.results)
    return results


def _ensure_best(trainer: Trainer, model: SolverModule, data: StepData, checkpointer: RunCheckpoint) -> None:
    """Takes the module's current weights as the best if validation has not chosen any.

    If the solver's output is a random iterate, that iterate is loaded and taken instead.
    """
    record = model.run_record
    if model.solver.output == "random":
        model.load_random_iterate()
        if checkpointer.best is not None:
            trainer.validate(model, datamodule=data, verbose=False)
        checkpointer.best = None
    if checkpointer.best is not None and not checkpointer.validated_after_start and record.solver_state.step:
        checkpointer.best = None  # only the initial weights were validated, so nothing was compared with them
        record.results = {}
    if checkpointer.best is None:
        checkpointer.set_best(model, 0.0)


def _as_untrained(scores: dict[str, float]) -> dict[str, float]:
    return {f"untrained/{name}": value for name, value in scores.items()}


def _choose_interpolation(trainer: Trainer, model: SolverModule, data: StepData, checkpointer: RunCheckpoint) -> float:
    """Interpolates between the pretrained and the trained weights, and keeps the point that validates best.

    Fine-tuning helps in its own domain and harms outside it, so a point in between is often better than either end.

    Returns:
        The coefficient of the trained weights, from 0 to 1.
    """
    best, initial, record = checkpointer.best, checkpointer.initial_weights, model.run_record
    assert best is not None and initial is not None
    chosen = 1.0 if best["step"] else 0.0
    trained = best["weights"] if best["step"] else checkpointer.snapshot_weights(model)
    step = best["step"] or record.solver_state.step
    for coefficient in _INTERPOLATION_COEFFICIENTS if step and checkpointer.validated_after_start else ():
        weights = {name: _interpolate(initial[name], value, coefficient) for name, value in trained.items()}
        results = _evaluate(weights, "validate", trainer, model, data)
        if checkpointer.can_score(results) and (score := checkpointer.score(results)) > best["score"]:
            checkpointer.best = best = {"score": score, "step": step, "results": results, "weights": weights}
            chosen = coefficient
    return chosen


def _interpolate(initial: Any, trained: Any, coefficient: float) -> Any:
    is_float = isinstance(trained, Tensor) and trained.is_floating_point()
    return initial.lerp(trained, coefficient) if is_float else trained


def _evaluate(
    weights: dict[str, Any], stage: Literal["validate", "test"], trainer: Trainer, model: SolverModule, data: StepData
) -> dict[str, float]:
    """Loads the weights, and returns their validation or test results without logging them."""
    model.load_state_dict(weights)
    with _without_logging(trainer, model.run_record):
        getattr(trainer, stage)(model, datamodule=data, verbose=False)
        return model.run_record.results


@contextmanager
def _without_logging(trainer: Trainer, record: Record) -> Iterator[None]:
    loggers, results, trainer.loggers, record.results = trainer.loggers, record.results, [], {}
    try:
        yield
    finally:
        trainer.loggers, record.results = loggers, results


def save_pictures(folder: RunFolder, model: SolverModule, results: dict[str, float]) -> list[Path]:
    """Saves the task's outputs and the report, and returns their paths."""
    from .report import draw_report  # matplotlib is slow to import

    try:
        with folder.guard.recording():
            files = model.save_outputs(folder.path)
        for file in filter(Path.is_file, map(Path, (*files, folder.highlights))):  # It may have used a plain `open`.
            folder.guard.record(file)
    except OSError as error:
        raise BilevelError(f"{folder.path} cannot be written: {error}. Make room, and run again.") from None
    try:
        with folder.guard.recording():
            draw_report([folder], folder.report, [results])
    except BilevelError as error:  # `metrics.csv` may be missing, since a logger is allowed to fail
        rank_zero_warn(f"There is no report: {error}")
        return files
    return [*files, folder.report]
