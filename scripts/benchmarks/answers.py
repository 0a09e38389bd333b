"""`class-weights` with the distance to its answer, which is found in float64 by formulas of its own."""

from typing import Any

import numpy as np
from scipy import optimize, special

from bilevel_tasks import ClassWeights

_ANSWERS: dict[str, np.ndarray] = {}


def answer(model: Any, data: Any) -> np.ndarray:
    """The x at which ∇_y g, Hz − ∇_y f and ∇_x f − Gz are all 0."""
    (inputs, labels), (held, truths) = (
        (own.tensors[0].flatten(1).double().numpy(), own.tensors[1].numpy())
        for own in (data.sets["lower"], data.sets["upper"])
    )
    classes = data.classes
    hot = np.eye(classes)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        x, (y, z) = unknowns[:classes], unknowns[classes:].reshape(2, -1, classes)
        weights = 2 * special.expit(x)
        chances, moves = special.softmax(inputs @ y, 1), inputs @ z
        errors, shares = chances - hot[labels], weights[labels, None] / len(inputs)
        slope = inputs.T @ (shares * errors) + 2 * model.penalty * y
        bent = chances * (moves - (chances * moves).sum(1, keepdims=True))
        image = inputs.T @ (shares * bent) + 2 * model.penalty * z
        upper_grad = held.T @ (special.softmax(held @ y, 1) - hot[truths]) / len(held)
        mixed = weights * (1 - weights / 2) * np.bincount(labels, (errors * moves).sum(1), classes) / len(inputs)
        return -np.concatenate([10 * (2 * model.upper_penalty * x - mixed), slope, image - upper_grad], None)

    unknowns = np.zeros(classes * (1 + 2 * inputs.shape[1]))
    for _ in range(20):
        unknowns += 0.3 * residuals(unknowns)
    return optimize.anderson(residuals, unknowns, alpha=0.3, M=10, f_tol=1e-10, maxiter=500, line_search=None)[:classes]


class KnownClassWeights(ClassWeights):
    def error(self, data: Any) -> float:
        if (key := data.fingerprint()) not in _ANSWERS:
            _ANSWERS[key] = answer(self, data)
        wanted = _ANSWERS[key]
        return float(np.linalg.norm(self.upper.logits.detach().cpu().numpy() - wanted) / np.linalg.norm(wanted))

    def on_validation_epoch_end(self) -> None:
        self.report({"val/error_of_x": self.error(self.data)})
