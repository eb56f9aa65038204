"""A floor under the standard errors, from the given matrices and the answer alone.

Each route derives its errors from one account of the noise. If that is wrong, they can
be far too small. So the noise is measured again in the answer's own eigenbasis, both
as white and as relative to each entry, and every account that fits has its say.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, binary_scale, squared_modulus
from jtri_manopt._base.student import student_widening
from jtri_manopt._direct import homogeneous
from jtri_manopt.eig._modal import ModalSlices, Rest, diagonal_variances
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Method, labels_of

# These were all found by trial, on 2,500 noisy families and pencils of many kinds.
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
def quotient_errors(slices: Array, result: EigResult) -> Array:
    """Return a pencil's errors, (N, d), if its values were Rayleigh quotients.

    They bound those of least squares, and take no iteration.
    """
    try:
        view = _View(slices, result, is_pencil=True)
    except np.linalg.LinAlgError:  # The vectors are dependent.
        return np.full(result.eigenvalues.shape, np.inf)
    return view.errors_from(view.levels[:, None] ** 2 * view.modal.white_gains)


class _View:
    """The matrices, each at size 1, in the eigenbasis of a result that has vectors.

    Attributes
    ----------
    modal : ModalSlices
    levels : ndarray, shape (S,)
        The noise that the result gives each slice, at that size.
    """

    def __init__(self, given: Array, result: EigResult, *, is_pencil: bool) -> None:
        assert result.eigenvectors is not None
        sizes = binary_scale(given, axis=(1, 2))
        self._is_pencil = is_pencil
        self._units = _units(given, is_pencil=is_pencil)
        self._values = result.eigenvalues / self._units
        levels = np.array(result.noise_levels, float)
        if is_pencil:
            levels = np.append(levels, result.b_noise_level or 0.0)
        self.levels = np.fmax(levels / sizes, EPS)
        self.modal = ModalSlices(
            given / sizes[:, None, None],
            np.vstack(homogeneous(self._values)) if is_pencil else self._values,
            result.eigenvectors,
            labels_of(result),
            is_pencil=is_pencil,
        )

    def errors_from(self, variances: Array) -> Array:
        """Take the modal diagonals' variances, (S, d), to the eigenvalues' errors."""
        if self._is_pencil:
            variances = variances[:-1] + squared_modulus(self._values) * variances[-1]
            variances /= squared_modulus(self.modal.homogeneous[-1])
        return self._units * np.sqrt(variances)


def _units(given: Array, *, is_pencil: bool) -> Array:
    """Return the typical size, (N, 1), of each matrix's eigenvalues."""
    sizes = binary_scale(given, axis=(1, 2))[:, None]
    return sizes[:-1] / sizes[-1] if is_pencil else sizes


@np.errstate(all="ignore")
def _raised_errors(
    given: Array, result: EigResult, *, is_pencil: bool, is_stated: bool
) -> Array:
    errors = result.standard_errors
    has_rest = len(result.eigenvalues) > 1 and len(result.clusters) > 1
    if has_rest and result.eigenvectors is not None and not is_stated:
        with suppress(np.linalg.LinAlgError):  # Dependent vectors give no floor.
            floor = _floor(_View(given, result, is_pencil=is_pencil), result)
            is_exact = Method(result.method) is Method.EXACT
            margin = _EXACT_MARGIN if is_exact else _MARGIN
            errors = np.where(floor > margin * errors, floor, errors)
    if is_pencil:
        units = _units(given, is_pencil=True)
        errors = _widened_near_infinity(errors, result.eigenvalues, units)
    return errors


def _floor(view: _View, result: EigResult) -> Array:
    """Return the floor, (N, d): the largest error under any account that fits."""
    modal = view.modal
    floor = np.zeros(result.eigenvalues.shape)
    misses = squared_modulus(modal.homogeneous - modal.quotients)
    for rest in _plausible_accounts(modal, view.levels):
        own_levels = diagonal_variances(rest.ratios)
        levels = np.minimum(rest.level, _MOST_OVER_OWN**2 * own_levels)
        of_quotients = levels * rest.diagonal
        # An answer that stays with the quotients has their variance. One that has left
        # them may be as good as least squares.
        departure = (misses / of_quotients).mean()
        shares = np.fmax(modal.least_squares_gains(), 1 - 4 * departure)
        floor = np.fmax(floor, view.errors_from(shares * of_quotients))

    # A cluster's mean is known better than any of its members.
    for cluster in result.clusters:
        members = list(cluster.indices)
        best = floor[:, members].min(axis=1, keepdims=True)
        floor[:, members] = best / len(members) ** 0.5
    return floor * student_widening(modal.freedom)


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
