"""A noisy pencil's slices at size 1, and the way from an estimate to a result.

Each joint eigenvalue has one number ``h_n`` for each slice. These are the *homogeneous*
eigenvalues, and ``λ_n = h_n / h_B``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, binary_scale
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import EVEN, equilibration
from jtri_manopt.eig._fields import noise_fields
from jtri_manopt.eig._reduce.reduction import in_given_coordinates
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Method, labels_of

# A computed singular matrix keeps a singular value of this many roundings.
_NULL = 4


class PencilEstimate(NamedTuple):
    """An estimate for the scaled slices.

    Attributes
    ----------
    homogeneous : ndarray, shape (N + 1, d)
    vectors : ndarray, shape (d, d), or None
    levels : ndarray, shape (N + 1,)
        The noise in each slice.
    errors : callable
        Returns the standard errors of ``h_n − λ_n h_B``, (N, d).
    method : Method
    refined : bool
    status : Status
    """

    homogeneous: Array
    vectors: Array | None
    levels: Array
    errors: Callable[[], Array]
    method: Method
    refined: bool = True
    status: Status = Status.CONVERGED


class Start(NamedTuple):
    """Slices ``left diag(h_n) vectors⁻¹`` to refine; the ``h`` are (N + 1, d)."""

    homogeneous: Array
    left: Array
    vectors: Array


class ScaledPencil:
    """The slices ``D₁ S_n D₂ / units[n]``. One that ``is_definite`` keeps real values.

    Attributes
    ----------
    entries : ndarray, shape (N + 1, d, d)
    units : ndarray, shape (N + 1,)
    user_levels : ndarray, shape (N + 1,)
        Each slice's noise, by the user's weights. Without ``sigma`` only their ratios
        count, and without ``weights`` too they are only a default.
    has_user_levels : bool
    stated_noise : float or None
    """

    def __init__(self, request: Request, *, is_definite: bool) -> None:
        self._given = request.given
        self._is_definite = is_definite
        self.entries, self.units, self._columns = _scaled(request.given.matrices)
        self.stated_noise = request.options.stated_noise
        root_weights = np.sqrt(request.given.weights)
        self.user_levels = (self.stated_noise or 1) / root_weights / self.units
        self.has_user_levels = (
            request.options.has_weights or self.stated_noise is not None
        )

    def start_from(self, result: EigResult) -> Start:
        """Return the start that a definite pencil's result gives."""
        assert result.eigenvectors is not None
        vectors = result.eigenvectors / self._columns[:, None]
        images = self.entries[-1] @ vectors
        lengths = np.sqrt((vectors.conj() * images).sum(axis=0).real)
        values = result.eigenvalues.real * (self.units[-1] / self.units[:-1, None])
        homogeneous = np.vstack([values, np.ones(len(vectors))])
        return Start(homogeneous, images / lengths, vectors / lengths)

    def report(self, inner: EigResult, estimate: PencilEstimate) -> EigResult:
        """Return the pencil's result, with the clusters and verdicts of ``inner``."""
        given = self._given
        is_infinite = self._infinite(estimate.homogeneous, labels_of(inner))
        homogeneous = estimate.homogeneous * self.units[:, None]
        divisors = np.where(is_infinite, 1, homogeneous[-1])
        eigenvalues = np.where(is_infinite, np.inf, homogeneous[:-1] / divisors)
        if self._is_definite:
            eigenvalues = eigenvalues.real
        result = in_given_coordinates(
            given, inner, eigenvalues, estimate.vectors, np.diag(self._columns)
        )

        # Real symmetric noise has twice the variance on the diagonal.
        is_symmetric = self._is_definite and np.isrealobj(given.matrices)
        errors = partial(
            _standard_errors,
            estimate.errors,
            units=self.units[:-1, None] / divisors,
            is_infinite=is_infinite,
            widening=2**0.5 if is_symmetric else 1,
        )
        levels = estimate.levels * self.units
        has_converged = estimate.status is Status.CONVERGED
        return replace(
            result,
            **noise_fields(given, levels, self.stated_noise, is_pencil=True),
            method=estimate.method.value,
            refined=estimate.refined,
            status=inner.status if has_converged else estimate.status,
            _errors=errors,
        )

    def _infinite(self, homogeneous: Array, labels: Array) -> Array:
        """Mark an eigenvalue, with its cluster, for each null vector of ``B``."""
        stretches = np.linalg.svd(self.entries[-1], compute_uv=False)
        is_null = stretches <= _NULL * self._given.precision * stretches[0]
        shares_of_b = np.abs(homogeneous[-1]) / np.linalg.norm(homogeneous, axis=0)
        largest = np.argsort(shares_of_b)[: np.count_nonzero(is_null)]
        return np.isin(labels, labels[largest]) | (shares_of_b == 0)


def _scaled(slices: Array) -> tuple[Array, Array, Array]:
    """Return ``D₁ S_n D₂ / units[n]``, the units and the diagonal of ``D₂``.

    Noise is taken to be even as given, unless the sizes are far from even.
    """
    units = binary_scale(slices, axis=(1, 2))
    is_zero = ~slices.any(axis=(1, 2))
    units[is_zero] = units.max()
    if units.max() < EVEN * units.min():
        units[:] = units.max()
    slices = slices / units[:, None, None]
    rows, columns = equilibration(np.abs(slices).max(axis=0))
    for factors in (rows, columns):
        if factors.max() <= EVEN**2 * factors.min():
            factors[:] = 1
    return rows[:, None] * slices * columns, units, columns


def _standard_errors(
    errors: Callable[[], Array], *, units: Array, is_infinite: Array, widening: float
) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return widening * np.where(is_infinite, np.inf, np.abs(units) * errors())
