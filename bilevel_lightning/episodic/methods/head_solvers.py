"""The numerics of a linear head's lower problem, a loss plus (λ/2)·‖W‖², batched over episodes.

The default losses have solvers of their own and Hessian-vector products in closed form. A custom loss is minimised by
L-BFGS. On a GPU, all of these keep host-device syncs rare.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

MAX_ITERATIONS = 5000
_ITERATIONS_PER_CHECK = 12  # of `fit_logistic`
HISTORY_SIZE = 20
_FIRST_CHECK, _MAX_TRIALS = 16, 1024
_ARMIJO = 1e-4  # the fraction of the predicted decrease that a step must achieve


def ridge_operator(features: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """Returns R such that W = R·Y minimises Σᵢ weightᵢ·‖φᵢW − yᵢ‖² + (λ/2)·‖W‖², using the smaller Gram matrix."""
    root = weights.sqrt()
    scaled = root * features
    primal = features.shape[-1] <= features.shape[-2]
    gram = scaled.mT @ scaled if primal else scaled @ scaled.mT
    solved = _solve_gram(gram, penalty, scaled.mT if primal else scaled)
    return (solved if primal else solved.mT) * root.mT


def _solve_gram(gram: Tensor, penalty: Tensor, right: Tensor) -> Tensor:
    """Returns (gram + (λ/2)·I)⁻¹·right. It overwrites `gram`, and skips the error check to avoid a host-device sync."""
    gram.diagonal(dim1=-2, dim2=-1).add_(penalty, alpha=0.5)
    return torch.linalg.solve_ex(gram, right).result


def fit_logistic(features: Tensor, targets: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    """Fits a softmax regression by accelerated steps in the metric of Böhning's bound (curvature at most ½).

    Each step is a ridge regression with one fixed operator. An episode stops by its own progress, so its head does not
    depend on the other episodes. With more features than samples, the steps move the dual coefficients, whose cost does
    not grow with the features.
    """
    dual = features.shape[-1] > features.shape[-2]
    if dual:
        inputs, roots = features @ features.mT, (weights * weights.mT).sqrt_()
        identity = torch.eye(inputs.shape[-1], dtype=inputs.dtype, device=inputs.device).expand_as(inputs)
        operator = roots * _solve_gram(roots * inputs, 4 * penalty, identity)
    else:
        inputs, operator = features, ridge_operator(features, weights, 4 * penalty)
    trace = (weights * features.square()).sum((-2, -1), keepdim=True)
    condition = (trace / (2 * penalty)).add_(1).sqrt_()
    momentum = (1 - condition) / (condition + 1)  # negative, as `lerp` takes it
    offset = 2 * operator @ targets
    head = lookahead = torch.zeros_like(offset)
    done = torch.zeros_like(trace, dtype=torch.bool)
    for number in range(1, MAX_ITERATIONS // _ITERATIONS_PER_CHECK + 1):
        start = head
        for _ in range(_ITERATIONS_PER_CHECK):
            logits = inputs @ lookahead
            previous, head = head, torch.baddbmm(offset, operator, logits.sub(logits.softmax(-1), alpha=2))
            lookahead = head.lerp(previous, momentum)
        head = torch.where(done, start, head)
        both = torch.stack([head - previous, head])
        step, size = (both * (inputs @ both if dual else both)).sum((-2, -1), keepdim=True).abs_().sqrt_()
        done = done | ~(condition * step > _tolerance(head.dtype) * size)  # NaN also ends it
        if (head.is_cpu or number.bit_count() == 1) and done.all():  # a GPU syncs at checks 1, 2, 4, …
            break
    return features.mT @ head if dual else head


def fit_custom(losses: Sequence[Callable[[Tensor], Tensor]], start: Tensor) -> Tensor:
    """Minimises a custom lower loss by L-BFGS. Each episode has one of `losses`, and an initial head in `start`.

    Torch's L-BFGS reads the loss at every trial point. That is quickest on a CPU, but is a host-device sync on a GPU.
    """
    if start.is_cpu:
        return torch.cat([_fit_on_cpu(loss, head) for loss, head in zip(losses, start.split(1), strict=True)])

    def each(rows: Tensor) -> Tensor:
        return torch.stack([loss(head) for loss, head in zip(losses, rows.view_as(start).split(1), strict=True)])

    return minimise_rows(each, start.flatten(1), _tolerance(start.dtype) / 10).view_as(start)


def _tolerance(dtype: torch.dtype) -> float:
    return 1e-12 if dtype == torch.float64 else 1e-3


def _fit_on_cpu(loss: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    head = start.clone().requires_grad_()
    tolerance = _tolerance(head.dtype)
    optimizer = torch.optim.LBFGS(
        [head],
        max_iter=500,
        history_size=HISTORY_SIZE,
        tolerance_grad=tolerance / 10,
        tolerance_change=tolerance**3,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        value = loss(head)
        head.grad = torch.autograd.grad(value, head)[0].contiguous()
        return value.detach()

    optimizer.step(closure)
    return head.detach()


def minimise_rows(losses: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    """Runs L-BFGS on each row of `start`, until no element of its gradient is above `tolerance`.

    `losses` returns one value for each row. Each iteration tries one point for every row, and decides on the device. A
    row whose point is rejected stays where it is, and tries a shorter step next. The host checks for convergence after
    16, 32, 64, … iterations. A row stops by its own progress, so its result does not depend on the others.
    """

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = losses(points := points.detach().requires_grad_())
            return values.detach()[:, None], torch.autograd.grad(values.sum(), points)[0]

    point, rounding = start, 100 * torch.finfo(start.dtype).eps
    value, gradient = evaluate(point)
    s_history = y_history = start.new_zeros(len(start), HISTORY_SIZE, start.shape[1])
    scale, step_length = gradient.abs().sum(1, keepdim=True).clamp_min(1).reciprocal(), torch.ones_like(value)
    active = gradient.abs().amax(1, keepdim=True) > tolerance
    for number in range(1, _MAX_TRIALS + 1):
        step = -step_length * _inverse_hessian_times(gradient, s_history, y_history, scale)
        trial_value, trial_gradient = evaluate(point + step)
        gradient_change = trial_gradient - gradient
        slope, curvature = _dots(gradient, step), _dots(gradient_change, step)
        # Where rounding hides the descent, the gradients still show it.
        approximate_wolfe = (trial_value <= value + rounding * value.abs()) & (curvature <= -1.8 * slope)
        accepted = active & ((trial_value <= value + _ARMIJO * slope) | approximate_wolfe)
        point = torch.where(accepted, point + step, point)
        value, gradient = torch.where(accepted, trial_value, value), torch.where(accepted, trial_gradient, gradient)
        has_curvature = accepted & (curvature > 0)
        s_history, y_history = (
            torch.cat([history[:, 1:], torch.where(has_curvature, latest * curvature.rsqrt(), 0)[:, None]], 1)
            for history, latest in ((s_history, step), (y_history, gradient_change))
        )
        scale = torch.where(
            has_curvature, curvature / _dots(gradient_change, gradient_change), torch.where(accepted, 2 * scale, scale)
        )
        step_length = torch.where(accepted, 1, step_length * (-slope / curvature).nan_to_num(0).clamp(0.1, 0.5))
        moving = _dots(step, step) > (rounding / 100) ** 2 * _dots(point, point)
        active = active & moving & (gradient.abs().amax(1, keepdim=True) > tolerance)
        if number >= _FIRST_CHECK and number.bit_count() == 1 and not active.any():
            break
    return point


def _dots(rows: Tensor, others: Tensor) -> Tensor:
    return (rows * others).sum(1, keepdim=True)


def _inverse_hessian_times(gradient: Tensor, s_history: Tensor, y_history: Tensor, scale: Tensor) -> Tensor:
    """Computes the two-loop recursion of L-BFGS as two triangular solves. Each pair has s·y = 1, or is zero."""
    overlaps, column = s_history @ y_history.mT, gradient[..., None]
    first = torch.linalg.solve_triangular(overlaps, s_history @ column, upper=True, unitriangular=True)
    middle = scale[..., None] * (column - y_history.mT @ first)
    second = torch.linalg.solve_triangular(overlaps.mT, first - y_history @ middle, upper=False, unitriangular=True)
    return (middle + s_history.mT @ second)[..., 0]


class HeadProducts:
    """Second derivatives of g = Σᵢ weightᵢ·loss(φᵢW, targetᵢ) + (λ/2)·‖W‖² in closed form, for a stack of episodes.

    The upper variable x is the features φ, followed by log λ if the penalty is learnt.

    Attributes:
        loss: The sum of g over the episodes.
    """

    def __init__(
        self,
        features: Tensor,
        head: Tensor,
        targets: Tensor,
        weights: Tensor,
        penalty: Tensor,
        squared: bool,
        learn_penalty: bool,
    ) -> None:
        self._features, self._head, self._penalty, self._learn_penalty = features, head, penalty, learn_penalty
        outputs = features @ head
        self._probabilities = None if squared else outputs.softmax(-1)
        if self._probabilities is None:
            self._scales, errors = 2 * weights, outputs - targets
            self._output_grads, fit = self._scales * errors, (weights * errors.square()).sum()
        else:
            self._scales, self._output_grads = weights * self._probabilities, weights * (self._probabilities - targets)
            fit = -(weights * targets * outputs.log_softmax(-1)).sum()
        self.loss = fit.addcmul(penalty, head.square().sum(), value=0.5)

    def write(self, vectors: Tensor, products: Sequence[Tensor]) -> Tensor:
        """Writes the Hessian-vector products into `products`, and returns the mixed ones. It is an `Operator`."""
        mixed = []
        for vector, product in zip(vectors.unbind(1), products, strict=True):
            direction = vector.reshape(self._head.shape)
            logit_changes = self._features @ direction
            if self._probabilities is not None:
                logit_changes -= (self._probabilities * logit_changes).sum(-1, keepdim=True)
            output_products = logit_changes.mul_(self._scales)
            torch.addcmul((self._features.mT @ output_products).flatten(1), vector, self._penalty, out=product)
            row = (output_products @ self._head.mT).baddbmm_(self._output_grads, direction.mT).flatten(1)
            if self._learn_penalty:
                row = torch.cat([row, (self._head.flatten(1) * vector).sum(1, keepdim=True).mul_(self._penalty)], 1)
            mixed.append(row)
        return torch.stack(mixed, 1) if len(mixed) > 1 else mixed[0].unsqueeze(1)
