"""Gauss-Newton on the CP cost, with a watch for components that diverge."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jtri_manopt._base import threads
from jtri_manopt._base.linalg import Array, gaussian, squared_norm
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers import GaussNewton, Iteration, descend, is_near_rounding
from jtri_manopt.tensor._cp.model import CPModel, Gaps
from jtri_manopt.tensor._cp.noise import fitted_noise
from jtri_manopt.tensor._products import balanced, cancellation

# The cancellation ρ says how much larger the terms are than their sum. A run is
# stopped once ρ has grown steadily for this many steps, above what its fit resolves.
_GROWING_STEPS = 15
# A run with a larger ρ that has not converged counts as diverging.
_SUSPECT_CANCELLATION = 5
# A minimum may always have this ρ, however large its residual is.
_ALWAYS_RESOLVED = 50
# Above this ρ, rounding hides the difference between a minimum and divergence.
_NEVER_RESOLVED = 1e3
# Two costs count as equal if |a − b| ≤ SAME_COST · a, which is 0.005% of the error.
SAME_COST = 1e-4
# The remaining gain is extrapolated from an iterate whose ρ was this factor smaller.
_EXTRAPOLATION_FACTOR = 1.5
# A run is behind if _PACE_FACTOR times its last _PACE_STEPS steps' gain is not enough.
_PACE_STEPS, _PACE_FACTOR = 5, 40


class ObservedTensor(NamedTuple):
    """A tensor with zeros in its gaps, and the squared norm of the rest."""

    tensor: Array
    energy: float
    gaps: Gaps | None = None

    @classmethod
    def of(cls, tensor: Array, missing: Array | None = None) -> "ObservedTensor":
        """Wrap a tensor, given the mask of its missing entries if it has any."""
        gaps = None if missing is None else Gaps(missing)
        return cls(tensor, squared_norm(tensor), gaps)

    def model(self, factors: Sequence[Array]) -> CPModel:
        """Return the linearization at these factors."""
        return CPModel(self.tensor, factors, self.gaps)


class CPRun(NamedTuple):
    """A CP model, and how the run that led to it ended."""

    model: CPModel
    status: Status
    iterations: int = 0

    @property
    def is_exact(self) -> bool:
        """Whether the run has converged to a residual of rounding errors."""
        return self.status is Status.CONVERGED and is_near_rounding(self.model)


def refined(
    data: ObservedTensor,
    factors: Sequence[Array],
    optimizer: Callable[..., GaussNewton],
    rng: np.random.Generator,
    rival_cost: float | None = None,
) -> CPRun:
    """Minimize the cost from a factor for each mode, or from one symmetric one.

    A run with a ``rival_cost`` only serves to compare starts. It is given up once it
    plainly will not get below that, and is done once it gains only a variance of the
    noise that it fits.
    """
    states: list[Iteration] = []
    cancellations: list[float] = []

    def is_behind() -> bool:
        if rival_cost is None or len(states) < _PACE_STEPS:
            return False
        gain = states[-_PACE_STEPS].cost - states[-1].cost
        return states[-1].cost - _PACE_FACTOR * gain > rival_cost * (1 - SAME_COST)

    def is_settled() -> bool:
        if rival_cost is None or len(states) < 2:
            return False
        before, now = states[-2:]
        return before.cost - now.cost < fitted_noise(now.point, now.cost, given.entries)

    def is_over(state: Iteration) -> bool:
        states.append(state)
        cancellations.append(cancellation(state.point))
        recent = cancellations[-_GROWING_STEPS:]
        is_unresolved = min(recent) > _resolved_cancellation(state.cost / data.energy)
        if len(recent) == _GROWING_STEPS and is_unresolved and _keeps_growing(recent):
            return True
        return is_behind() or is_settled() or _has_little_to_gain(states, cancellations)

    given = data.model(balanced(factors))
    start = _perturbed_start(data, given, rng)
    # The model works in blocks that fit one core's cache, which threads only slow down.
    run = threads.on_one_thread(descend, threads.BOTH_POOLS)
    result, model = run(optimizer(callback=is_over), data.model, start)
    if result.status is Status.CALLBACK and is_behind():
        return CPRun(model, Status.STALLED, result.iterations)
    status = result.status
    if status is Status.CALLBACK:
        status = Status.CONVERGED if is_settled() else Status.DIVERGING
    fit = marked_if_diverging(CPRun(model, status, result.iterations), data.energy)
    if fit.status is not Status.DIVERGING:
        return fit
    # The last steps of such a run buy almost nothing with ever larger terms.
    limit = (1 + SAME_COST / 2) * result.cost
    if given.cost <= limit:
        return fit._replace(model=given)
    earliest = next(state for state in states if state.cost <= limit)
    return fit._replace(model=data.model(earliest.point))


def _has_little_to_gain(states: list[Iteration], cancellations: list[float]) -> bool:
    """Extrapolate the cost to infinite cancellation ρ: its excess falls as ρ⁻²."""
    cost, latest = states[-1].cost, cancellations[-1]
    earlier = [
        k for k, c in enumerate(cancellations) if _EXTRAPOLATION_FACTOR * c <= latest
    ]
    if latest < _SUSPECT_CANCELLATION or not earlier:
        return False
    gained = states[earlier[-1]].cost - cost
    growth = latest / cancellations[earlier[-1]]
    return gained / (growth**2 - 1) <= SAME_COST / 2 * cost


def marked_if_diverging(fit: CPRun, energy: float) -> CPRun:
    """Mark a fit as diverging if its terms cancel too much for how it ended.

    ``energy`` is the squared norm of the tensor.
    """
    if fit.status is Status.MAX_TIME:
        return fit
    limit: float = _SUSPECT_CANCELLATION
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


def _perturbed_start(
    data: ObservedTensor, start: CPModel, rng: np.random.Generator
) -> list[Array]:
    """Perturb a start by a small share of its own error.

    In a tensor with exact symmetries the start may be a saddle, where the gradient
    vanishes and Gauss-Newton would stay.
    """
    error = (start.cost / data.energy) ** 0.5
    size = 1e-3 * error * data.energy ** (0.5 / data.tensor.ndim)
    is_complex = data.tensor.dtype.kind == "c"
    return [
        factor + size / factor.size**0.5 * gaussian(rng, factor.shape, is_complex)
        for factor in start.point
    ]
