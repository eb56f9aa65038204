"""Estimate a noise level for each matrix, and weigh the matrices by it."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from jtri_manopt._base.linalg import Array, lower_mask, squared_gaps, squared_modulus
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.scaling import LEAST_SHARE
from jtri_manopt.solve import Run, Runner

_ROUNDS = 12
# Equal weights on variances that differ by this factor lose 11% of the information.
_WORTH_WEIGHING = 2.0
# The prior variance of a level's log variance: levels that differ about 5 times.
_PRIOR_VARIANCE = 10.0
# How often even noise is taken for uneven. That costs far less than the reverse.
_DOUBT = 0.02


class Levels(NamedTuple):
    """The noise in the reweighted stack, and a factor, (N,), for each level's doubt."""

    variance: float
    widening: Array


def reweighted(run: Run, runner: Runner) -> tuple[Run, Levels | None]:
    """Return the run whose weights make the noise even, if it is not already.

    The second value is None for even noise.
    """
    energies, freedoms = _shares(run)
    variances, even = energies / freedoms, run
    if variances.max() < _WORTH_WEIGHING * variances.min():
        return run, None
    # The levels are shrunk towards those that the matrices were scaled for.
    prior = -np.log(run.family.weights)
    for _ in range(_ROUNDS):
        family, information = run.family, freedoms / 2
        units = 2 * np.log(family.scale) - np.log(family.weights)
        own = np.log(energies / freedoms) + units - prior
        pull = np.average(own, weights=information / (1 + information)) - own
        logs = own + prior + pull / (1 + _PRIOR_VARIANCE * information)
        logs = units + _capped(
            logs - units, stacks.norms(family.stack) ** 2, family.size
        )
        change = logs + np.log(family.weights)
        weights = np.exp(logs.min() - logs)
        run = runner.run(family.replace(weights=weights), run.model.point)
        # No level has moved, against the others, by half of its standard error.
        if (4 * information * (change - np.median(change)) ** 2).max() < 1:
            break
        energies, freedoms = _shares(run)
    # A likelihood ratio test. Before reweighting, one matrix's noise leaks into the
    # others' residuals, and hides the difference.
    is_uneven = _deviance(even) - _deviance(run) > chdtri(len(freedoms) - 1, _DOUBT)
    if not is_uneven:
        return even, None
    variance = np.exp(logs.min() - 2 * np.log(run.family.scale))
    # This takes 95% intervals from the normal distribution to Student's.
    return run, Levels(float(variance), stdtrit(np.maximum(freedoms, 1), 0.975) / 1.96)


def are_uneven(energies: Array, freedoms: Array) -> bool:
    """Apply Bartlett's test for equal variances to residual energies."""
    statistic = freedoms @ np.log(energies.sum() / freedoms.sum() * freedoms / energies)
    return bool(statistic > chdtri(len(freedoms) - 1, _DOUBT))


def _shares(run: Run) -> tuple[Array, Array]:
    """Return each matrix's residual energy and degrees of freedom, (N,) each.

    Each pair of eigenvalues costs one degree of freedom, which the matrices pay in
    proportion to their squared gaps.
    """
    stack, family = run.model.rotated, run.family
    rows, columns = np.nonzero(lower_mask(family.size))
    energies = squared_modulus(stack[rows, :, columns]).sum(axis=0)
    energies += _rounding(run) * len(rows)
    eigenvalues = stacks.diagonals(stack)
    gaps = squared_modulus(eigenvalues[:, rows] - eigenvalues[:, columns])
    gaps += energies[:, None] / len(rows)
    freedoms = np.maximum((1 - gaps / gaps.sum(axis=0)).sum(axis=1), 1e-3)
    return energies, freedoms


def _rounding(run: Run) -> float:
    return max(run.family.noise.rounding, 1e-100)


def _deviance(run: Run) -> float:
    """Return −2 log of the restricted likelihood of the run's weights."""
    family, pairs = run.family, lower_mask(run.family.size, bool)
    cost = run.model.cost + _rounding(run) * family.freedom
    gaps = squared_gaps(stacks.diagonals(run.model.rotated))[pairs]
    logs = np.log(family.weights) - 2 * np.log(family.scale)
    deviance = family.freedom * np.log(cost) - len(gaps) * logs.sum()
    deviance += np.log(gaps + cost / len(gaps)).sum()
    return float(deviance) * (2 if family.matrices.dtype.kind == "c" else 1)


def _capped(log_variances: Array, energies: Array, size: int) -> Array:
    """Raise the lowest levels until no matrix with a signal is lost beside them."""
    with np.errstate(divide="ignore"):
        strengths = np.log(energies / size**2) - log_variances
    # Noise alone has strength 0, and noise of half the matrix's size has log 4.
    weakest = strengths[strengths > np.log(4)].min(initial=np.inf)
    return log_variances + np.maximum(strengths - weakest + 2 * np.log(LEAST_SHARE), 0)
