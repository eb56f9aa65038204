"""A noisy pencil, divided by the best conditioned mixture of its slices.

The quotients are a family. Each of its joint eigenvalues gives one number ``h_n`` for
each slice. These are the *homogeneous* eigenvalues, and ``λ_n = h_n / h_B``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jtri_manopt._base import mixtures
from jtri_manopt._base.linalg import Array, binary_scale, safe_norm
from jtri_manopt._base.status import Status
from jtri_manopt._direct import SINGULAR
from jtri_manopt._triangular import EVEN, Family, equilibration, relative_rounding
from jtri_manopt.eig._fields import noise_fields
from jtri_manopt.eig._reduce.reduction import Reduction, in_given_coordinates
from jtri_manopt.eig._reduce.two_sided import PencilEstimate, ScaledSlices
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, labels_of

# A computed singular matrix keeps a singular value of this many roundings.
_NULL = 4


class Division(Reduction):
    """The family of the quotients. A pencil that ``is_definite`` keeps real values.

    Attributes
    ----------
    slices : ScaledSlices
        What was divided.
    """

    def __init__(
        self, request: Request, rng: np.random.Generator, *, is_definite: bool
    ) -> None:
        given = request.given
        options = request.options
        if is_definite and not given.is_complex:
            options = options._replace(output="real")
        self._given = given
        self._stated = options.stated_noise
        self._is_definite = is_definite

        entries, self._units, self._columns = _scaled(given.matrices)
        user_levels = (self._stated or 1) / np.sqrt(given.weights) / self._units
        is_weighted = options.has_weights or self._stated is not None
        self.slices = ScaledSlices(
            entries, user_levels if is_weighted else None, self._stated
        )

        # The divisor is the last row of a unitary mixing. Its own quotient is the
        # identity, and would only dilute the others' noise.
        theta = mixtures.well_conditioned_theta(entries, rng)
        self._mixing = np.linalg.qr(theta[:, None], mode="complete")[0].T[::-1]
        *dividends, self._divisor = np.tensordot(self._mixing, entries, 1)
        stretches = np.linalg.svd(self._divisor, compute_uv=False)
        if not stretches[-1] > relative_rounding(given.precision) * stretches[0]:
            raise ValueError(SINGULAR)

        # Dividing magnifies both the rounding and the noise.
        precision = given.precision * (stretches[0] / stretches[-1])
        self._gain = safe_norm(1 / stretches) / given.size**0.5
        if self._stated:
            typical_level = safe_norm(user_levels) / given.count**0.5
            options = options._replace(stated_noise=typical_level * self._gain)

        # The user's weights are not the quotients'. A replicate's are even, and fixed.
        template = options.template
        options = options._replace(
            has_weights=template is not None,
            template=None if template is None else template.after(self._ratios),
            is_transformed=True,
        )
        quotients = Family(
            np.linalg.solve(self._divisor, dividends), precision=precision
        )
        self.simpler = Request(quotients.in_field(options.output), options)

    def estimate(self, inner: EigResult) -> PencilEstimate:
        """Return what the quotients' result says of the slices."""
        homogeneous = self._homogeneous(inner.eigenvalues)
        return PencilEstimate(
            homogeneous,
            inner.eigenvectors,
            self._divisor,
            levels=np.full(self._given.count, inner.noise / self._gain),
            errors=partial(_errors_from_quotients, inner, self._mixing, homogeneous),
        )

    def restore(
        self, inner: EigResult, fitted: PencilEstimate | None = None
    ) -> EigResult:
        """Return the pencil's result; ``fitted`` is a refinement of `estimate`."""
        given = self._given
        estimate = self.estimate(inner) if fitted is None else fitted
        is_infinite = self._infinite(estimate.homogeneous, labels_of(inner))
        homogeneous = estimate.homogeneous * self._units[:, None]
        divisors = np.where(is_infinite, 1, homogeneous[-1])
        eigenvalues = np.where(is_infinite, np.inf, homogeneous[:-1] / divisors)
        result = in_given_coordinates(
            given, inner, eigenvalues, estimate.vectors, np.diag(self._columns)
        )

        # Real symmetric noise has twice the variance on the diagonal.
        is_symmetric = self._is_definite and np.isrealobj(given.matrices)
        errors = partial(
            _standard_errors,
            estimate.errors,
            units=self._units[:-1, None] / divisors,
            is_infinite=is_infinite,
            widening=2**0.5 if is_symmetric else 1,
        )
        levels = estimate.levels * self._units
        result = replace(
            result,
            eigenvalues=eigenvalues.real if self._is_definite else eigenvalues,
            **noise_fields(given, levels, self._stated, is_pencil=True),
            _errors=errors,
        )
        if fitted is None:
            return result
        status = inner.status if fitted.status is Status.CONVERGED else fitted.status
        return replace(result, method=fitted.method.value, refined=True, status=status)

    def _homogeneous(self, of_quotients: Array) -> Array:
        """Take the quotients' eigenvalues, (N, d), to the slices', (N + 1, d)."""
        of_divisor = np.ones(self._given.size)
        return self._mixing.conj().T @ np.vstack([of_quotients, of_divisor])

    def _ratios(self, of_quotients: Array) -> Array:
        """Take them to the pencil's, (N, d)."""
        homogeneous = self._homogeneous(of_quotients) * self._units[:, None]
        with np.errstate(all="ignore"):
            return homogeneous[:-1] / homogeneous[-1]

    def _infinite(self, homogeneous: Array, labels: Array) -> Array:
        """Mark an eigenvalue, with its cluster, for each null vector of ``B``."""
        stretches = np.linalg.svd(self.slices.entries[-1], compute_uv=False)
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


def _errors_from_quotients(
    inner: EigResult, mixing: Array, homogeneous: Array
) -> Array:
    """Return the errors of ``h_n − λ_n h_B``, (N, d), from the quotients' errors."""
    ratios = homogeneous[:-1] / homogeneous[-1]
    slopes = mixing[:-1, :-1, None].conj() - mixing[:-1, -1:, None].conj() * ratios
    return np.linalg.norm(slopes * inner.standard_errors[:, None], axis=0)


def _standard_errors(
    errors: Callable[[], Array], *, units: Array, is_infinite: Array, widening: float
) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return widening * np.where(is_infinite, np.inf, np.abs(units) * errors())
