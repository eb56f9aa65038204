"""The least-squares fit ``S_n ≈ Y diag(h_n) X⁻¹`` of a pencil's slices: a CP model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from jtri_manopt._base.linalg import EPS, TINY, Array, adjoint, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt._base.student import student_widening
from jtri_manopt._triangular import verdicts
from jtri_manopt.eig._fit.noise_model import FALSELY_UNEVEN
from jtri_manopt.eig._fit.probes import probed_gains
from jtri_manopt.eig._modal import ModalSlices, diagonal_variances, have_strayed
from jtri_manopt.eig._reduce.scaled_pencil import PencilEstimate, ScaledPencil, Start
from jtri_manopt.eig._reduce.symmetric_model import SymmetricModel
from jtri_manopt.eig._result import Method
from jtri_manopt.optimizers import GaussNewton, NoiseStop, descend
from jtri_manopt.tensor._cp.model import CPModel, full_tensor

# The eigenvalues are then within about a hundredth of a standard error.
_TOLERANCE = 1e-6
_MOST_REWEIGHTINGS = 4
# No slice is taken to be this much cleaner than another: it would be all of JᵀJ.
_WIDEST_RATIO = 100.0
# White noise is given up at this deviance, which is Akaike's price of one parameter.
_WHITE_DEVIANCE = 2.0


class _Fit(NamedTuple):
    """One descent on weighted slices.

    ``energies``, (N + 1,), are their residuals'. ``errors`` takes the slices' noise
    levels to the standard errors.
    """

    end: Start
    status: Status
    energies: Array
    errors: Callable[[Array], Array]


def fit_both_sides(given: ScaledPencil, start: Start) -> PencilEstimate:
    """Fit both sides of simple eigenvalues, and find the noise and the errors."""
    return _fit_with_levels(given, start, _descend_on_both_sides)


def fit_symmetrically(
    given: ScaledPencil, start: Start, labels: Array
) -> PencilEstimate:
    """Do the same for Hermitian slices, with one side, and with clusters' labels."""
    return _fit_with_levels(given, start, partial(_descend_on_one_side, labels))


def _fit_with_levels(
    given: ScaledPencil,
    start: Start,
    descent: Callable[[Array, Start, NoiseStop], _Fit],
) -> PencilEstimate:
    count, size, _ = given.entries.shape
    freedom = (count - 2) * size * (size - 1)
    # Each slice's noise, as a share of the largest, is given or is found in turns.
    # With three slices the residual has one direction, and cannot part their levels.
    if given.has_user_levels:
        shares = given.user_levels / given.user_levels.max()
        reweightings = 0
    else:
        shares = np.ones(count)
        reweightings = _MOST_REWEIGHTINGS if count > 3 else 0
    stop = NoiseStop(freedom, is_final_fit=True)
    for turn in range(reweightings + 1):
        weighted_start = start._replace(homogeneous=start.homogeneous / shares[:, None])
        fit = descent(given.entries / shares[:, None, None], weighted_start, stop)
        start = fit.end._replace(homogeneous=fit.end.homogeneous * shares[:, None])
        if turn == reweightings or fit.status is not Status.CONVERGED:
            break
        new_shares = _shares_from_residual(fit, shares)
        if new_shares is None:
            break
        shares = new_shares

    if given.stated_noise is not None:
        level = given.user_levels.max() if given.stated_noise > 0 else 0.0
    else:
        level = (fit.energies.sum() / freedom) ** 0.5 if freedom else np.nan
    levels = np.maximum(level, EPS * np.abs(given.entries).mean()) * shares
    errors = partial(fit.errors, levels)
    return PencilEstimate(
        start.homogeneous,
        start.vectors,
        levels,
        errors,
        Method.TWO_SIDED,
        status=fit.status,
    )


def _descend_on_both_sides(slices: Array, start: Start, stop: NoiseStop) -> _Fit:
    factors = [start.homogeneous, start.left, np.linalg.inv(start.vectors).T]
    slices = slices.astype(np.result_type(slices, *factors), copy=False)
    optimizer = GaussNewton(verbosity=0, tolerance=_TOLERANCE)
    result, model = descend(optimizer, partial(CPModel, slices), factors, stop=stop)
    homogeneous, left, right = model.point
    return _Fit(
        Start(homogeneous, left, np.linalg.inv(right.T)),
        result.status,
        energies=squared_modulus(full_tensor(model.point) - slices).sum(axis=(1, 2)),
        errors=partial(_errors, model),
    )


def _descend_on_one_side(
    labels: Array, slices: Array, start: Start, stop: NoiseStop
) -> _Fit:
    optimizer = GaussNewton(verbosity=0, tolerance=_TOLERANCE)
    linearize = partial(SymmetricModel, slices, labels)
    result, model = descend(optimizer, linearize, start.left, stop=stop)
    return _Fit(
        Start(model.homogeneous, model.point, adjoint(np.linalg.inv(model.point))),
        result.status,
        energies=squared_modulus(model.residual).sum(axis=(1, 2)),
        errors=model.errors,
    )


def looks_white(given: ScaledPencil, start: Start, fitted: PencilEstimate) -> bool:
    """Compare the likelihood of white noise with that of noise in the eigenbasis.

    Noise that follows the gains of the rows and the columns is nearer the second. It
    leaves the fit a far larger residual than the eigenbasis shows.
    """
    count, size, _ = given.entries.shape
    if count < 3 or size < 2 or given.stated_noise is not None:
        return True
    modal = _modal(given, start)
    ratios = modal.rest(modal.white(fitted.levels)).ratios[~np.eye(size, dtype=bool)]
    # Their mean is the likelihood's own measure. Their geometric mean also shows ratios
    # that differ widely; as it scatters more, it is raised by its bias and its error.
    half = modal.freedom / len(ratios) / 2
    bias = np.log(half) - digamma(half)
    error = (polygamma(1, half) / len(ratios)) ** 0.5
    log_shown = min(
        np.log(ratios.mean() + TINY), np.log(ratios + TINY).mean() + bias + error
    )
    against_white = -log_shown - modal.white_correlation()
    return bool(modal.freedom * against_white <= _WHITE_DEVIANCE)


@np.errstate(divide="ignore", invalid="ignore")  # An eigenvalue may be inf.
def rayleigh_quotients(
    given: ScaledPencil, start: Start, levels: Array
) -> PencilEstimate:
    """Return two-sided quotients, with errors from the noise beside them.

    The noise ``levels``, (N + 1,), are only passed on.
    """
    modal = _modal(given, start)
    count, size = modal.homogeneous.shape
    shares = given.user_levels if given.has_user_levels else np.ones(count)
    rest = modal.rest(modal.white(shares))
    variances = rest.diagonal * diagonal_variances(rest.ratios)
    has_strayed = have_strayed(modal.quotients, modal.homogeneous)
    quotients = np.where(has_strayed, modal.homogeneous, modal.quotients)
    eigenvalues = quotients[:-1] / quotients[-1]
    errors = np.sqrt(variances[:-1] + squared_modulus(eigenvalues) * variances[-1])
    # Each error rests on one row and one column, and gets Student's 95% interval.
    errors *= student_widening(modal.freedom / size)
    return PencilEstimate(
        quotients, start.vectors, levels, partial(np.asarray, errors), Method.QUOTIENTS
    )


def _modal(given: ScaledPencil, start: Start) -> ModalSlices:
    labels = np.arange(len(start.vectors))
    return ModalSlices(
        given.entries, start.homogeneous, start.vectors, labels, is_pencil=True
    )


def _shares_from_residual(fit: _Fit, shares: Array) -> Array | None:
    """Return better shares of the noise, (N + 1,), or None if one level will do."""
    freedoms = _freedoms(fit.end.homogeneous)
    are_equal = np.ptp(shares) == 0
    if are_equal and not verdicts.are_uneven(fit.energies, freedoms, FALSELY_UNEVEN):
        return None
    shares = shares * np.sqrt(fit.energies / freedoms)
    return np.maximum(shares / shares.max(), 1 / _WIDEST_RATIO)


def _freedoms(homogeneous: Array) -> Array:
    """Return each slice's degrees of freedom: each entry of a pair costs two."""
    first, second = np.triu_indices(homogeneous.shape[1], 1)
    planes = np.linalg.qr(homogeneous.T[[first, second]].transpose(1, 2, 0))[0]
    return 2 * (1 - squared_modulus(planes).sum(axis=2)).sum(axis=0) + 1e-3


def _errors(model: CPModel, levels: Array) -> Array:
    """Average the responses to noise that is white in the weighted slices."""
    clean = full_tensor(model.point)
    homogeneous = model.point[0] * levels[:, None]
    eigenvalues = homogeneous[:-1] / homogeneous[-1]

    def pull(noise: Array) -> Array:
        return CPModel(clean - noise, model.point).gradient()

    def response(step: Array) -> Array:
        change = step[: len(levels)] * levels[:, None]
        return change[:-1] - eigenvalues * change[-1]

    return np.sqrt(probed_gains(model, clean.shape, pull, response))
