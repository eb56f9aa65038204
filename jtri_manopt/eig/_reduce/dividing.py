"""A noisy pencil, divided by the best conditioned mixture of its slices.

The quotients are a family, whose joint eigenvalues give the pencil's homogeneous ones.
"""

from functools import partial

import numpy as np

from jtri_manopt._base import mixtures
from jtri_manopt._base.linalg import Array, safe_norm
from jtri_manopt._direct import SINGULAR
from jtri_manopt._triangular import Family, relative_rounding
from jtri_manopt.eig._reduce.reduction import Reduction
from jtri_manopt.eig._reduce.scaled_pencil import PencilEstimate, ScaledPencil, Start
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Method


class Division(Reduction):
    """The family of the quotients. A pencil that ``is_definite`` keeps real values.

    Attributes
    ----------
    pencil : ScaledPencil
        What was divided.
    """

    def __init__(
        self, request: Request, rng: np.random.Generator, *, is_definite: bool
    ) -> None:
        given = request.given
        options = request.options
        if is_definite and not given.is_complex:
            options = options._replace(output="real")
        self.pencil = ScaledPencil(request, is_definite=is_definite)
        entries = self.pencil.entries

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
        if options.stated_noise:
            typical_level = safe_norm(self.pencil.user_levels) / given.count**0.5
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

    def restore(self, inner: EigResult) -> EigResult:
        """Return the pencil's result, as the quotients alone give it."""
        homogeneous = self._homogeneous(inner.eigenvalues)
        estimate = PencilEstimate(
            homogeneous,
            inner.eigenvectors,
            levels=np.full(len(homogeneous), inner.noise / self._gain),
            errors=partial(_errors_from_quotients, inner, self._mixing, homogeneous),
            method=Method(inner.method),
            refined=inner.refined,
        )
        return self.pencil.report(inner, estimate)

    def start_from(self, inner: EigResult) -> Start:
        """Return the start that the quotients' result gives a fit of the slices."""
        vectors = inner.eigenvectors
        assert vectors is not None
        return Start(
            self._homogeneous(inner.eigenvalues), self._divisor @ vectors, vectors
        )

    def _homogeneous(self, of_quotients: Array) -> Array:
        """Take the quotients' eigenvalues, (N, d), to the slices', (N + 1, d)."""
        of_divisor = np.ones(len(self._divisor))
        return self._mixing.conj().T @ np.vstack([of_quotients, of_divisor])

    def _ratios(self, of_quotients: Array) -> Array:
        """Take them to the pencil's, (N, d)."""
        homogeneous = self._homogeneous(of_quotients) * self.pencil.units[:, None]
        with np.errstate(all="ignore"):
            return homogeneous[:-1] / homogeneous[-1]


def _errors_from_quotients(
    inner: EigResult, mixing: Array, homogeneous: Array
) -> Array:
    """Return the errors of ``h_n − λ_n h_B``, (N, d), from the quotients' errors."""
    ratios = homogeneous[:-1] / homogeneous[-1]
    slopes = mixing[:-1, :-1, None].conj() - mixing[:-1, -1:, None].conj() * ratios
    return np.linalg.norm(slopes * inner.standard_errors[:, None], axis=0)
