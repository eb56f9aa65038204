"""Limited-memory BFGS, for residuals so large that ``JᵀJ`` is a poor Hessian.

Steps and gradients are given in a frame that moves with the point, so the past ones
need no transport.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, inner, squared_norm
from jtri_manopt.optimizers._descent import Step
from jtri_manopt.optimizers._linearization import (
    Linearization,
    RoughModel,
    resolution,
    rough_model,
    slope,
)

# Above this share of the data's energy, these steps were measured to be the faster.
LARGE_RESIDUAL = 5e-3
# The past steps that are kept, and the steps that share one rough model. Both are
# empirical, from lagged covariances.
_MEMORY, _ROUND = 6, 10
# Armijo's usual share of the promised decrease, and the halvings to look for it.
_SUFFICIENT, _HALVINGS = 1e-4, 10


class _Secant(NamedTuple):
    """A step, the change in the gradient along it, and their inner product."""

    step: Array
    change: Array
    work: float


def quasi_newton_steps(model: Linearization, tolerance: float) -> Iterator[Step]:
    """Yield one `Step` for each round, for as long as the model says they pay."""
    secants: deque[_Secant] = deque(maxlen=_MEMORY)
    is_moving = True
    while is_moving and (rough := rough_model(model)) is not None:
        path, evaluations = np.zeros_like(slope(model)), 0
        for _ in range(_ROUND):
            gradient = slope(model)
            step = _inverse_hessian(-gradient, rough, secants)
            least_gain = tolerance * model.cost + model.rounding**2
            if not (is_moving := -inner(gradient, step) > least_gain):
                break
            step *= min(1, rough.reach / np.abs(step).max())
            trial, step, count = _backtrack(model, step)
            evaluations += count
            if not (is_moving := trial is not model):
                break
            model, change, path = trial, slope(trial) - gradient, path + step
            if (work := inner(step, change)) > 0:
                secants.append(_Secant(step, change, work))
            else:  # The cost is concave here, so the past steps mislead.
                secants.clear()
        if path.any():
            length = squared_norm(path) ** 0.5 * model.step_unit
            yield Step(model, length, evaluations, parts=_ROUND if is_moving else 1)


def _inverse_hessian(
    vector: Array, rough: RoughModel, secants: deque[_Secant]
) -> Array:
    """Apply the BFGS inverse that starts from the rough one: the two-loop recursion."""
    shares = []
    for step, change, work in reversed(secants):
        shares.append(inner(step, vector) / work)
        vector = vector - shares[-1] * change
    vector = rough.solve(vector)
    if secants:
        latest = secants[-1]
        vector *= latest.work / inner(latest.change, rough.solve(latest.change))
    for (step, change, work), share in zip(secants, reversed(shares), strict=True):
        vector += (share - inner(change, vector) / work) * step
    return vector


def _backtrack(model: Linearization, step: Array) -> tuple[Linearization, Array, int]:
    """Return a lower model, or else this one; the step; and the costs evaluated."""
    for count in range(1, _HALVINGS + 1):
        trial, promise = model.move(step), -2 * inner(slope(model), step)
        if model.cost - trial.cost > _SUFFICIENT * promise:
            return trial, step, count
        if promise <= resolution(model):
            break
        step = step / 2
    return model, step, count
