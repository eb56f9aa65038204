"""Gauss-Newton on the CP cost, with a watch for components that diverge."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, gaussian, squared_norm
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers._descent import descend
from jtri_manopt.optimizers._gauss_newton import GaussNewton
from jtri_manopt.optimizers._result import Iteration
from jtri_manopt.tensor._cp.model import CPModel
from jtri_manopt.tensor._products import (
    balanced,
    cancellation,
    residual_blocks,
    term_overlaps,
)

# Cancellation is how much larger the terms are than their sum. A run is stopped when
# it has grown steadily: for a few steps if it is beyond what the residual resolves,
# and for many if it is only large.
_FEW_STEPS, _MANY_STEPS, _LARGE = 15, 100, 10
# A run that ends early with this much cancellation was on its way there.
_SUSPECT = 5
# A minimum may always have the first; past the second, rounding hides the difference.
_ALWAYS_RESOLVED, _NEVER_RESOLVED = 50, 3e3
_MAX_MERGES = 3


class Fit(NamedTuple):
    """A CP model, and how the run that led to it ended."""

    model: CPModel
    status: Status
    iterations: int = 0


def refined(
    tensor: Array,
    factors: Sequence[Array],
    max_iterations: int,
    tolerance: float,
    rng: np.random.Generator,
) -> Fit:
    """Minimize the cost from three factors, or from one symmetric one."""
    fit = _descend(tensor, factors, max_iterations, tolerance, rng)
    for _ in range(_MAX_MERGES):
        is_exact = fit.model.cost <= 100 * fit.model.rounding**2
        if is_exact or (merged := _twins_merged(fit.model.point, rng)) is None:
            break
        second = _descend(tensor, merged, max_iterations, tolerance, rng)
        better = second if second.model.cost < fit.model.cost else fit
        fit = better._replace(iterations=fit.iterations + second.iterations)
    return fit


def _descend(
    tensor: Array,
    factors: Sequence[Array],
    max_iterations: int,
    tolerance: float,
    rng: np.random.Generator,
) -> Fit:
    history: list[float] = []
    energy = squared_norm(tensor)

    def diverges(state: Iteration) -> bool:
        history.append(cancellation(state.point))
        resolved = _resolved_cancellation(state.cost / energy)
        return any(
            level < min(history[-steps:]) and _keeps_growing(history[-steps:])
            for level, steps in [(resolved, _FEW_STEPS), (_LARGE, _MANY_STEPS)]
            if len(history) >= steps
        )

    optimizer = GaussNewton(
        verbosity=0,
        max_iterations=max_iterations,
        max_cost_evaluations=100 * max_iterations + 1,
        tolerance=tolerance,
        callback=diverges,
    )
    start = _off_saddle(tensor, energy, factors, rng)
    result, model = descend(optimizer, partial(CPModel, tensor), start)
    status = Status.DIVERGING if result.status is Status.CALLBACK else result.status
    return judged(Fit(model, status, result.iterations), energy)


def judged(fit: Fit, energy: float) -> Fit:
    """Mark a fit as diverging if its terms cancel too much for how it ended.

    ``energy`` is the squared norm of the tensor.
    """
    limit: float = _SUSPECT
    if fit.status is Status.CONVERGED:
        limit = _resolved_cancellation(fit.model.cost / energy)
    is_diverging = cancellation(fit.model.point) > limit
    return fit._replace(status=Status.DIVERGING) if is_diverging else fit


def _resolved_cancellation(relative_cost: float) -> float:
    """Return the most cancellation that a fit can have and still show a minimum.

    Terms with a cancellation of ρ differ from a diverging limit by about ρ⁻² of the
    tensor. That is no evidence of a minimum if the residual is larger.
    """
    return max(_ALWAYS_RESOLVED, max(relative_cost, _NEVER_RESOLVED**-4) ** -0.25)


def _keeps_growing(values: list[float]) -> bool:
    """Tell steady growth from an approach to a limit."""
    first, middle, last = values[0], values[len(values) // 2], values[-1]
    return last > first and last - middle > (middle - first) / 2


def _twins_merged(factors: list[Array], rng: np.random.Generator) -> list[Array] | None:
    """If two terms have become one, merge them and give the spare a new direction."""
    overlaps = term_overlaps(factors)
    sizes = np.sqrt(overlaps.diagonal())
    twins = np.argwhere(np.triu(overlaps > (1 - 1e-6) * np.outer(sizes, sizes), 1))
    if not len(twins):
        return None
    (kept, spare), merged = twins[0], [factor.copy() for factor in factors]
    for factor in merged:
        factor[:, kept] *= np.cbrt(1 + sizes[spare] / sizes[kept])
        direction = gaussian(rng, len(factor), factor.dtype.kind == "c")
        factor[:, spare] = np.cbrt(sizes[spare]) / len(factor) ** 0.5 * direction
    return merged


def _off_saddle(
    tensor: Array, energy: float, factors: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """Perturb a start by a small share of its own error.

    In a tensor with exact symmetries the start may be a saddle, where the gradient
    vanishes and Gauss-Newton would stay.
    """
    blocks = residual_blocks(tensor, factors)
    cost = sum(squared_norm(residual) for _, _, residual in blocks)
    size = 1e-3 * cost**0.5 / energy ** (1 / 3)
    is_complex = tensor.dtype.kind == "c"
    return [
        factor + size / factor.size**0.5 * gaussian(rng, factor.shape, is_complex)
        for factor in balanced(factors)
    ]
