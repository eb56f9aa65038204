"""The least-squares fit ``S_n ≈ Y diag(h_n) X⁻¹`` of a pencil's slices: a CP model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma, stdtrit

from jtri_manopt._base.linalg import EPS, TINY, Array, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt.eig._fit.noise_model import FALSELY_UNEVEN
from jtri_manopt.eig._fit.probes import probed_gains
from jtri_manopt.eig._modal import ModalSlices, diagonal_variances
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


class ScaledSlices(NamedTuple):
    """A pencil's slices at about size 1, and what the user has said of their noise.

    Attributes
    ----------
    entries : ndarray, shape (N + 1, d, d)
    user_levels : ndarray, shape (N + 1,), or None
        Each slice's noise, if ``sigma`` or ``weights`` were given. Without ``sigma``
        only their ratios count.
    stated_noise : float or None
    """

    entries: Array
    user_levels: Array | None
    stated_noise: float | None


class PencilEstimate(NamedTuple):
    """An estimate for the slices.

    Attributes
    ----------
    homogeneous : ndarray, shape (N + 1, d)
    vectors : ndarray, shape (d, d), or None
    divisor : ndarray, shape (d, d)
        The mixture of the slices whose homogeneous eigenvalues are 1.
    levels : ndarray, shape (N + 1,)
        The noise in each slice.
    errors : callable
        Returns the standard errors of ``h_n − λ_n h_B``, (N, d).
    method : Method
    status : Status
    """

    homogeneous: Array
    vectors: Array | None
    divisor: Array
    levels: Array
    errors: Callable[[], Array]
    method: Method = Method.TWO_SIDED
    status: Status = Status.CONVERGED


def fit_both_sides(given: ScaledSlices, start: PencilEstimate) -> PencilEstimate:
    """Refine an estimate that has eigenvectors, and find its noise and its errors."""
    assert start.vectors is not None
    count, size, _ = given.entries.shape
    homogeneous = start.homogeneous
    sides = [start.divisor @ start.vectors, np.linalg.inv(start.vectors).T]
    slices = given.entries.astype(np.result_type(given.entries, homogeneous, *sides))

    # Each slice's noise, as a share of the largest, is given or is found in turns.
    # With three slices the residual has one direction, and cannot part their levels.
    if given.user_levels is None:
        shares = np.ones(count)
        reweightings = _MOST_REWEIGHTINGS if count > 3 else 0
    else:
        shares = given.user_levels / given.user_levels.max()
        reweightings = 0
    freedom = (count - 2) * size * (size - 1)
    optimizer = GaussNewton(verbosity=0, tolerance=_TOLERANCE)
    for turn in range(reweightings + 1):
        weighted = slices / shares[:, None, None]
        factors = [homogeneous / shares[:, None], *sides]
        result, model = descend(
            optimizer, partial(CPModel, weighted), factors, stop=NoiseStop(freedom)
        )
        homogeneous = model.point[0] * shares[:, None]
        sides = model.point[1:]
        if turn == reweightings or not result.converged:
            break
        new_shares = _shares_from_residual(model, weighted, shares)
        if new_shares is None:
            break
        shares = new_shares

    if given.user_levels is not None and given.stated_noise is not None:
        level = given.user_levels.max() if given.stated_noise > 0 else 0.0
    else:
        level = (model.cost / freedom) ** 0.5 if freedom else np.nan
    levels = np.maximum(level, EPS * np.abs(slices).mean()) * shares
    return start._replace(
        homogeneous=homogeneous,
        vectors=np.linalg.inv(sides[1].T),
        levels=levels,
        errors=partial(_errors, model, levels),
        status=result.status,
    )


def looks_white(
    given: ScaledSlices, start: PencilEstimate, fitted: PencilEstimate
) -> bool:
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


def rayleigh_quotients(given: ScaledSlices, start: PencilEstimate) -> PencilEstimate:
    """Return two-sided quotients, with errors from the noise beside them."""
    modal = _modal(given, start)
    count, size = modal.homogeneous.shape
    shares = np.ones(count) if given.user_levels is None else given.user_levels
    rest = modal.rest(modal.white(shares))
    variances = rest.diagonal * diagonal_variances(rest.ratios)
    quotients = modal.quotients
    eigenvalues = quotients[:-1] / quotients[-1]
    errors = np.sqrt(variances[:-1] + squared_modulus(eigenvalues) * variances[-1])
    # Each error rests on one row and one column, and gets Student's 95% interval.
    errors *= stdtrit(modal.freedom / size, 0.975) / 1.96
    return start._replace(
        homogeneous=quotients,
        errors=partial(np.asarray, errors),
        method=Method.QUOTIENTS,
    )


def _modal(given: ScaledSlices, estimate: PencilEstimate) -> ModalSlices:
    assert estimate.vectors is not None
    labels = np.arange(len(estimate.vectors))
    return ModalSlices(
        given.entries, estimate.homogeneous, estimate.vectors, labels, is_pencil=True
    )


def _shares_from_residual(
    model: CPModel, weighted: Array, shares: Array
) -> Array | None:
    """Return better shares of the noise, (N + 1,), or None if one level will do."""
    energies = squared_modulus(full_tensor(model.point) - weighted).sum(axis=(1, 2))
    freedoms = _freedoms(model.point[0])
    are_equal = np.ptp(shares) == 0
    if are_equal and not verdicts.are_uneven(energies, freedoms, FALSELY_UNEVEN):
        return None
    shares = shares * np.sqrt(energies / freedoms)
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
