"""Estimate a noise level for each matrix, and weigh the matrices by it."""

import numpy as np
from scipy.special import chdtri, stdtrit

from jtri_manopt._base.linalg import Array, lower_mask, squared_modulus
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.noise import FALSE_ALARM
from jtri_manopt._triangular.scaling import LEAST_SHARE
from jtri_manopt.solve._runner import Run, Runner

_ROUNDS = 12
# Equal weights on variances that differ by this factor lose 11% of the information.
_WORTH_WEIGHING = 2.0
# The prior variance of a level's log variance: levels that differ about 5 times.
_PRIOR_VARIANCE = 10.0


def reweighted(run: Run, runner: Runner) -> tuple[Run, Array | None]:
    """Return the run whose weights make the noise even, if it is not already.

    The second value, (N,), is None for even noise. Otherwise it holds the degrees of
    freedom of each level, and the noise has the variance 1 in the weighted matrices.
    """
    energies, freedoms = _shares(run)
    if not _is_uneven(energies, freedoms):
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
        run = runner.run(family.replace(weights=np.exp(-logs)), run.model.point)
        # No level has moved, against the others, by half of its standard error.
        if (4 * information * (change - np.median(change)) ** 2).max() < 1:
            break
        energies, freedoms = _shares(run)
    return run, freedoms


def widening(freedoms: Array) -> Array:
    """Return the factors, (N,), that take 95% intervals from normal to Student's."""
    return stdtrit(np.maximum(freedoms, 1), 0.975) / 1.96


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


def _is_uneven(energies: Array, freedoms: Array) -> bool:
    """Apply Bartlett's test for equal variances, and ask that they differ enough."""
    variances, total, count = energies / freedoms, freedoms.sum(), len(freedoms)
    statistic = freedoms @ np.log(energies.sum() / total / variances)
    return bool(
        statistic > chdtri(count - 1, 10 * FALSE_ALARM)
        and variances.max() > _WORTH_WEIGHING * variances.min()
    )


def _capped(log_variances: Array, energies: Array, size: int) -> Array:
    """Raise the lowest levels until no matrix with a signal is lost beside them."""
    with np.errstate(divide="ignore"):
        strengths = np.log(energies / size**2) - log_variances
    # Noise alone has strength 0, and noise of half the matrix's size has log 4.
    weakest = strengths[strengths > np.log(4)].min(initial=np.inf)
    return log_variances + np.maximum(strengths - weakest + 2 * np.log(LEAST_SHARE), 0)
