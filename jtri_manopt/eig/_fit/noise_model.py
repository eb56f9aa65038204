"""Noise model: say what the noise is, and how that is known.

`scale` has evened the noise out roughly, by dividing each matrix by a power of two.
This stage sets the final weights, and solves again with them, so that one variance
describes every entry of the weighted stack. No later stage sets either.
"""

from functools import cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtri

from jtri_manopt._base.linalg import Array, lower_mask, squared_gaps, squared_modulus
from jtri_manopt._base.student import student_widening
from jtri_manopt._triangular import LEAST_SHARE, Family, Scaling, stacks, verdicts
from jtri_manopt.solve import Run, Runner

_MOST_REWEIGHTINGS = 12
# Equal weights on variances that differ by this factor lose 11% of the information.
_WORTH_WEIGHING = 2.0
# The prior variance of a log variance. One deviation is 5 times the noise amplitude.
_PRIOR_VARIANCE = 10.0
# How often even noise is taken for uneven. That costs far less than the reverse.
FALSELY_UNEVEN = 0.02
# The first look at the residuals, which leaks blur, is far more lenient.
_SUSPICIOUS = 0.3

Source: TypeAlias = Literal["sigma", "residual", "levels", "commutators"]


class NoiseModel(NamedTuple):
    """The noise on one entry of the weighted stack.

    Attributes
    ----------
    source : str
        "sigma" if the user stated it; "residual" if one level was read off the
        triangularization, and "levels" if one for each matrix was; "commutators" if
        the fit is poor or exact, so that its residual says nothing.
    variance : float
        Below the diagonal, where it decides which eigenvalues are one.
    upper_variance : float
        Above the diagonal, where it decides about eigenvectors. It is larger only if
        the commutators show far more noise than the residual does.
    widening : ndarray, shape (N, 1), or 1
        The factor on the standard errors for the doubt about each matrix's level.
    stated : float or None
        The user's level for one entry, in the user's units.
    """

    source: Source
    variance: float
    upper_variance: float
    widening: Array | float = 1.0
    stated: float | None = None

    def reported_variance(self, residual_variance: float) -> float:
        """Prefer the final fit's residual, which has more degrees of freedom."""
        return self.variance if self.source == "levels" else residual_variance


@cache
def rough_solver() -> Runner:
    """Return Gauss-Newton, to within a small share of a standard error."""
    return Runner(options={"tolerance": 1e-6}, stops_at_noise=True)


def weigh_by_noise(
    given: Family, run: Run, stated_noise: float | None, *, has_weights: bool
) -> tuple[NoiseModel, Run]:
    """Return the noise, and the run on the family whose weights make it even."""
    commutes_exactly = run.family.commutator_noise.is_exact
    if stated_noise is not None:
        run = _with_user_weights(given, run, keep_balance=not commutes_exactly)
        level = stated_noise / run.family.scaling.stretch / run.family.scale
        variance = max(level**2, run.family.commutator_noise.rounding)
        return _model("sigma", variance, run)._replace(stated=stated_noise), run

    if has_weights and not commutes_exactly:
        run = _with_user_weights(given, run, keep_balance=True)
    if commutes_exactly or verdicts.is_poor_fit(run.family, run.model):
        return _model("commutators", run.family.commutator_noise.variance, run), run

    may_be_uneven = not (
        has_weights or verdicts.is_structureless(run.family, run.model)
    )
    if may_be_uneven:
        uneven = _with_a_level_for_each_matrix(run)
        if uneven is not None:
            return uneven
    variance = verdicts.residual_variance(run.family, run.model)
    return _model("residual", variance, run), run


def _model(source: Source, variance: float, run: Run) -> NoiseModel:
    variance = max(variance, 1e-100)
    upper = run.family.commutator_noise.variance_if_commuting
    is_hidden_above = upper > verdicts.UNEXPLAINED * variance
    return NoiseModel(source, variance, upper if is_hidden_above else variance)


def _with_user_weights(given: Family, run: Run, *, keep_balance: bool) -> Run:
    """Go on from the scaled family's minimum to that of the user's weights.

    Noisy data were balanced only if their noise is graded too, so that stays. Exact
    data were balanced without such evidence.
    """
    if run.family.is_unscaled:
        return run
    family = given.as_found_for(run.family)
    scaling = run.family.scaling
    if not keep_balance:
        return rough_solver().run(family, scaling.given_flag(run.model.point))
    family = family.replace(
        matrices=given.matrices * (scaling.balance / scaling.balance[:, None]),
        scaling=Scaling(np.ones(given.count), scaling.balance),
    )
    return rough_solver().run(family, run.model.point)


def _with_a_level_for_each_matrix(even_run: Run) -> tuple[NoiseModel, Run] | None:
    """Weigh each matrix by its own residual, or return None if one level will do.

    Levels and fit are found in turn. A likelihood ratio test decides at the end,
    because under equal weights one matrix's noise leaks into the others' residuals.
    """
    energies, freedoms = _residual_of_each_matrix(even_run)
    variances = energies / freedoms
    if variances.max() < _WORTH_WEIGHING * variances.min():
        return None
    if not verdicts.are_uneven(energies, freedoms, _SUSPICIOUS):
        return None

    run = even_run
    for _ in range(_MOST_REWEIGHTINGS):
        log_variances = _log_variances(run.family, energies, freedoms, even_run.family)
        change = log_variances + np.log(run.family.weights)
        weights = np.exp(log_variances.min() - log_variances)
        run = rough_solver().run(run.family.replace(weights=weights), run.model.point)
        # Stop once no level moves, against the others, by half its standard error.
        standard_errors = np.sqrt(2 / freedoms)
        is_settled = (np.abs(change - np.median(change)) < standard_errors / 2).all()
        if is_settled or not run.result.converged:
            break
        energies, freedoms = _residual_of_each_matrix(run)

    limit = chdtri(run.family.count - 1, FALSELY_UNEVEN)
    if not _deviance(even_run) - _deviance(run) > limit:
        return None
    variance = float(np.exp(log_variances.min() - 2 * np.log(run.family.scale)))
    widening = student_widening(np.maximum(freedoms, 1))[:, None]
    return _model("levels", variance, run)._replace(widening=widening), run


def _residual_of_each_matrix(run: Run) -> tuple[Array, Array]:
    """Return each matrix's residual energy and its degrees of freedom, (N,) each.

    Each pair of eigenvalues costs one degree of freedom, which the matrices pay in
    proportion to their squared gaps.
    """
    stack = run.model.rotated
    rows, columns = np.nonzero(lower_mask(run.family.size))
    energies = squared_modulus(stack[rows, :, columns]).sum(axis=0)
    energies += _rounding(run) * len(rows)
    eigenvalues = stacks.diagonals(stack)
    gaps = squared_modulus(eigenvalues[:, rows] - eigenvalues[:, columns])
    gaps += energies[:, None] / len(rows)
    freedoms = np.maximum((1 - gaps / gaps.sum(axis=0)).sum(axis=1), 1e-3)
    return energies, freedoms


def _log_variances(
    family: Family, energies: Array, freedoms: Array, reference: Family
) -> Array:
    """Return the log of each matrix's variance, (N,), in the scaled matrices' units.

    A level with few degrees of freedom is shrunk towards the common one.
    """
    log_units = 2 * np.log(family.scale) - np.log(family.weights)
    log_expected = -np.log(reference.weights)
    log_excess = np.log(energies / freedoms) + log_units - log_expected
    information = freedoms / 2  # The inverse variance of the log of a χ² variable.
    common = np.average(log_excess, weights=information / (1 + information))
    log_excess += (common - log_excess) / (1 + _PRIOR_VARIANCE * information)
    return _raised(log_excess + log_expected, family, log_units)


def _raised(log_variances: Array, family: Family, log_units: Array) -> Array:
    """Raise the lowest variances, lest their matrices drown one that holds a signal."""
    # Noise alone has the ratio 1, and noise of half a matrix's size the ratio 4.
    with np.errstate(divide="ignore"):
        log_signals = 2 * np.log(stacks.norms(family.stack) / family.size) + log_units
    log_ratios = log_signals - log_variances
    weakest = log_ratios[log_ratios > np.log(4)].min(initial=np.inf)
    return log_variances + np.maximum(log_ratios - weakest + 2 * np.log(LEAST_SHARE), 0)


def _deviance(run: Run) -> float:
    """Return −2 log of the restricted likelihood of the run's weights.

    Each entry below the diagonal is a Gaussian regression, over the matrices, on the
    gaps of its two eigenvalues. The common variance is profiled out, and the sum over
    the gaps is the determinant that the restriction adds.
    """
    family = run.family
    pairs = lower_mask(family.size, bool)
    cost = run.model.cost + _rounding(run) * family.freedom
    gaps = squared_gaps(stacks.diagonals(run.model.rotated))[pairs]
    log_weights = np.log(family.weights) - 2 * np.log(family.scale)
    deviance = family.freedom * np.log(cost) - len(gaps) * log_weights.sum()
    deviance += np.log(gaps + cost / len(gaps)).sum()
    return float(deviance) * (2 if family.matrices.dtype.kind == "c" else 1)


def _rounding(run: Run) -> float:
    return max(run.family.commutator_noise.rounding, 1e-100)
