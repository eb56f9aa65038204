"""Gauss-Newton on the CP cost, with a watch for components that diverge."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._linalg import Array, gaussian, squared_norm
from jtri_manopt._status import Status
from jtri_manopt.optimizers._gauss_newton import GaussNewton
from jtri_manopt.optimizers._result import Iteration
from jtri_manopt.tensor._model import CPModel
from jtri_manopt.tensor._products import balanced, cancellation, residual_blocks

# Cancellation is how much larger the terms are than their sum. A run is stopped
# once it has stayed above one of these levels, and grown, for so many steps.
_PATIENCE = {50: 15, 10: 100}
# A run that ends early with this much cancellation was on its way there.
_SUSPECT = 5
# Past this, rounding hides whether a fit is exact or the limit of diverging ones.
_UNRESOLVABLE = 1e4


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
    history: list[float] = []

    def diverges(state: Iteration) -> bool:
        history.append(_cancellation(state.point))
        return any(
            level < min(history[-steps:]) and history[-steps] < history[-1]
            for level, steps in _PATIENCE.items()
            if len(history) >= steps
        )

    optimizer = GaussNewton(
        verbosity=0,
        max_iterations=max_iterations,
        max_cost_evaluations=100 * max_iterations + 1,
        tolerance=tolerance,
        callback=diverges,
    )
    start = _off_saddle(tensor, factors, rng)
    result, model = optimizer._minimize(partial(CPModel, tensor), start)
    status = Status.DIVERGING if result.status is Status.CALLBACK else result.status
    return judged(Fit(model, status, result.iterations), tensor)


def judged(fit: Fit, tensor: Array) -> Fit:
    """Mark a fit as diverging if its terms cancel too much for how it ended.

    Terms with a cancellation of ρ differ from a diverging limit by about ρ⁻² of the
    tensor. That is no evidence of a minimum if the residual is larger.
    """
    limit: float = _SUSPECT
    if fit.status is Status.CONVERGED:
        error = (fit.model.cost / squared_norm(tensor)) ** 0.5
        limit = max(*_PATIENCE, max(error, _UNRESOLVABLE**-2) ** -0.5)
    is_diverging = _cancellation(fit.model.point) > limit
    return fit._replace(status=Status.DIVERGING) if is_diverging else fit


def _off_saddle(
    tensor: Array, factors: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """Perturb a start by a small share of its own error.

    In a tensor with exact symmetries the start may be a saddle, where the gradient
    vanishes and Gauss-Newton would stay.
    """
    blocks = residual_blocks(tensor, [*factors] * (3 // len(factors)))
    cost = sum(squared_norm(residual) for _, _, residual in blocks)
    size = 1e-3 * cost**0.5 / squared_norm(tensor) ** (1 / 3)
    is_complex = tensor.dtype.kind == "c"
    return [
        factor + size / factor.size**0.5 * gaussian(rng, factor.shape, is_complex)
        for factor in balanced(factors)
    ]


def _cancellation(factors: list[Array]) -> float:
    return cancellation(factors * (3 // len(factors)))
