"""Compute one step: the damped normal equations, by conjugate gradients."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, inner, single_precision, squared_norm
from jtri_manopt.optimizers._linearization import (
    Linearization,
    is_near_rounding,
    preconditioned_slope,
    slope,
)

_MAX_INNER_ITERATIONS = 200
# The last digits of an exact fit are worth this many iterations times unknowns, or
# ten iterations.
_CHEAP_WORK = 100_000


class Proposal(NamedTuple):
    """A step, the decrease that the model promises for it, and ``|xᵀHx| / xᵀx``.

    ``is_solved`` says that the iteration reached its accuracy.
    """

    step: Array
    decrease: float
    curvature: float
    is_solved: bool = True


def propose(
    model: Linearization, damping: float, accuracy: float, second_order: bool
) -> Proposal:
    """Return the damped Gauss-Newton or Newton step."""
    start = -preconditioned_slope(model, damping)
    return solve_normal_equations(
        model, -slope(model), damping, accuracy, second_order, start
    )


def solve_normal_equations(
    model: Linearization,
    target: Array,
    damping: float,
    accuracy: float,
    second_order: bool = False,
    direction: Array | None = None,
) -> Proposal:
    """Solve ``(JᵀJ + μI) x = target`` by preconditioned conjugate gradients.

    The iteration ends when the residual, in the preconditioner's norm, has fallen
    by the factor ``accuracy``. If the model is not convex at this damping, it
    promises no decrease.
    """
    operator = model.hessian if second_order else model.normal
    # Vectors of order 1 are safe for an operator that works in single precision.
    if direction is None:
        direction = model.precondition(target, damping)
    unit = squared_norm(direction) ** 0.5
    target, direction = target / unit, direction / unit
    step, residual = np.zeros_like(direction), target.copy()
    energy = inner(residual, direction)
    goal = accuracy**2 * energy
    limit = min(_MAX_INNER_ITERATIONS, 4 * step.size)
    if is_near_rounding(model):
        limit = min(limit, max(_CHEAP_WORK // step.size, 10))
    for count in range(limit):
        image = operator(direction)
        is_rough = image.real.dtype == np.float32
        if damping:
            image = image + damping * direction
        curvature = inner(direction, image)
        if not curvature > 0:
            if count and not second_order:  # JᵀJ is singular to rounding.
                break
            return Proposal(step, 0.0, -2 * curvature / squared_norm(direction))
        step += (energy / curvature) * direction
        residual -= (energy / curvature) * image
        smoothed = model.precondition(
            single_precision(residual) if is_rough else residual, damping
        )
        previous, energy = energy, inner(residual, smoothed)
        if energy <= goal:
            break
        direction = smoothed + (energy / previous) * direction
    # In conjugate gradients bᵀx = xᵀ(H + μ)x, which gives both quantities for free.
    work, length = inner(target, step), squared_norm(step)
    decrease = (work + damping * length) * unit * unit
    return Proposal(step * unit, decrease, abs(work / length - damping), energy <= goal)
