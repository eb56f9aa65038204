"""A floor under the standard errors, from the given matrices and the answer alone.

Each route derives its errors from one account of the noise. If that is wrong, they can
be far too small. So the noise is measured again in the answer's own eigenbasis, both
as white and as relative to each entry, and every account that fits has its say.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from jtri_manopt._base.linalg import EPS, Array, binary_scale, squared_modulus
from jtri_manopt._direct import homogeneous
from jtri_manopt.eig._modal import ModalSlices, Rest, diagonal_variances
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Method, labels_of

# The next three were found by trial, on 1,500 hard noisy families and pencils.
# White noise is ruled out if relative noise lowers the deviance by this much.
_CLEARLY = 6.0
# Relative noise of a larger variance is misfit.
_MOST_RELATIVE_VARIANCE = 0.05**2
# The floor is itself an estimate, so it replaces only errors this far below it.
_MARGIN = 4.5
# The errors of exact input rest on commutators, which show the noise more roughly.
_EXACT_MARGIN = 2.0
# The misfit of a model's surplus modes says little about its true ones. So a value gets
# at most this many times the noise in its own row and column. By trial on such models.
_MOST_OVER_OWN = 30.0


def with_error_floor(request: Request, result: EigResult) -> EigResult:
    """Return the result with errors that the floor raises, on their first use."""
    errors = partial(
        _raised_errors,
        request.given.matrices,
        result,
        is_pencil=request.is_pencil,
        is_stated=request.options.stated_noise is not None,
    )
    return replace(result, _errors=errors)


@np.errstate(all="ignore")
def _raised_errors(
    given: Array, result: EigResult, *, is_pencil: bool, is_stated: bool
) -> Array:
    sizes = binary_scale(given, axis=(1, 2))
    units = sizes[:-1, None] / sizes[-1] if is_pencil else sizes[:, None]
    errors = result.standard_errors
    has_rest = len(result.eigenvalues) > 1 and len(result.clusters) > 1
    if has_rest and result.eigenvectors is not None and not is_stated:
        try:
            floor = units * _floor(given, sizes, units, result, is_pencil=is_pencil)
        except np.linalg.LinAlgError:  # The vectors are dependent.
            return errors
        margin = _EXACT_MARGIN if Method(result.method) is Method.EXACT else _MARGIN
        errors = np.where(floor > margin * errors, floor, errors)
    if is_pencil:
        errors = _widened_near_infinity(errors, result.eigenvalues, units)
    return errors


def _floor(
    given: Array, sizes: Array, units: Array, result: EigResult, *, is_pencil: bool
) -> Array:
    """Return the floor, (N, d), for the matrices divided by their ``sizes``."""
    values = result.eigenvalues / units
    assert result.eigenvectors is not None
    slices = given / sizes[:, None, None]
    levels = np.array(result.noise_levels, float)
    if is_pencil:
        levels = np.append(levels, result.b_noise_level or 0.0)
    levels = np.fmax(levels / sizes, EPS)
    modal = ModalSlices(
        slices,
        np.vstack(homogeneous(values)) if is_pencil else values,
        result.eigenvectors,
        labels_of(result),
        is_pencil=is_pencil,
    )

    floor = np.zeros(values.shape)
    accounts = _plausible_accounts(modal, levels)
    if not accounts:
        return floor
    gains = modal.least_squares_gains()
    misses = squared_modulus(modal.homogeneous - modal.quotients)
    for rest in accounts:
        own_levels = diagonal_variances(rest.ratios)
        variances = (
            np.minimum(rest.level, _MOST_OVER_OWN**2 * own_levels) * rest.diagonal
        )
        # An answer that stays with the quotients has their variance. One that has left
        # them may be as good as least squares.
        departure = (misses / variances).mean()
        variances = variances * np.fmax(gains, 1 - 4 * departure)
        if is_pencil:
            variances = variances[:-1] + squared_modulus(values) * variances[-1]
            variances /= squared_modulus(modal.homogeneous[-1])
        floor = np.fmax(floor, np.sqrt(variances))
    # A cluster's mean is known better than any of its members.
    for cluster in result.clusters:
        members = list(cluster.indices)
        floor[:, members] = (
            floor[:, members].min(axis=1, keepdims=True) / len(members) ** 0.5
        )
    # This takes 95% intervals from the normal distribution to Student's.
    return floor * stdtrit(modal.freedom, 0.975) / 1.96


def _plausible_accounts(modal: ModalSlices, levels: Array) -> list[Rest]:
    """Return the rests under each pattern that fits; none if they are only rounding."""
    white = modal.rest(modal.white(levels))
    if white.level * levels.max() ** 2 <= EPS**2:
        return []
    relative = modal.rest(modal.relative())
    advantage = white.deviance - relative.deviance
    if relative.level > _MOST_RELATIVE_VARIANCE or not advantage > 0:
        return [white]
    return [relative] if advantage > _CLEARLY else [white, relative]


def _widened_near_infinity(errors: Array, eigenvalues: Array, units: Array) -> Array:
    """Allow for the error in the divisor of a pencil's ``λ = h_n / h_B``.

    If ``h_B`` is off by the share r, the 95% interval is ``1 / (1 − 1.96 r)`` times as
    long on its far side, and has no end once it takes in ``h_B = 0`` (Fieller).
    """
    shares = (errors / np.hypot(np.abs(eigenvalues), units)).min(axis=0)
    room = 1 - 1.96 * np.nan_to_num(shares)
    return np.where(room > 0, errors / room, np.inf)
