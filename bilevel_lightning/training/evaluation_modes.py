"""Evaluation mode under Lightning, for layers whose `eval()` does things, such as merging a LoRA update.

Lightning calls `eval()` before an evaluation, and afterwards only sets the flags back. Callbacks swap and save the
weights in between. So only the flags change for the whole evaluation, and the layers follow for each batch.
"""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..runtime.forward import acts_on_mode_change, change_modes, flags_made_real, modes_of, set_flags
from .overrides import Hook

_HOOKS = ("on_validation_model_eval", "on_test_model_eval", "on_predict_model_eval")


def change_flags_alone(kind: type) -> None:
    for name in _HOOKS:
        if not getattr(written := getattr(kind, name), "_changes_flags_alone", False):
            setattr(kind, name, _undone(written))


def _undone(written: Hook) -> Hook:
    @functools.wraps(written)
    def hook(module: Any) -> None:
        actual = modes_of(module)
        written(module)
        module.run_record.actual_modes = actual if any(map(acts_on_mode_change, actual)) else {}
        if module.run_record.actual_modes:
            shown = modes_of(module)
            change_modes(actual)
            set_flags(shown)

    vars(hook)["_changes_flags_alone"] = True
    return hook


def modes_as_flagged(module: Any) -> AbstractContextManager[None]:
    """Around the passes of one batch."""
    actual, trainer = module.run_record.actual_modes, module._trainer
    if actual and trainer is not None and (trainer.evaluating or trainer.sanity_checking or trainer.predicting):
        return flags_made_real(actual)
    return nullcontext()
