"""A noisy Hermitian pencil with a definite ``B``, in a basis where ``B`` is ``I``."""

from dataclasses import replace
from functools import partial

import numpy as np

from jtri_manopt._base.linalg import (
    TINY,
    Array,
    adjoint,
    cluster_means,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._direct import are_hermitian, entry_errors
from jtri_manopt._triangular import ROUNDING, Family, invert_upper
from jtri_manopt.eig._fields import noise_fields, unit_columns
from jtri_manopt.eig._reduce.reduction import Reduction, in_given_coordinates
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, labels_of

# The shares of the noise that a fit may spread. The last stands for even noise.
_SPREAD_SHARES = np.array([1e-3, 1e-2, 0.1, 1, 1e3])
# Even noise reaches this deviance once in 600 times, by a χ² of one degree of freedom.
_WHITE_DEVIANCE = 10.0
# Sampling noise is even after whitening. It takes ten million samples to fall to this
# share, so less noise gets no benefit of the doubt.
_LEAST_SAMPLING = 3e-4
# White noise that leaves B definite was measured to leave less than this share. More is
# misfit, as unrelated matrices have it, and the fit of both sides would crawl on it.
_LARGEST_WHITE_RESIDUAL = 0.2


def whitening_of(given: Family) -> Array | None:
    """Return a ``W`` with ``Wᴴ B W = I``, if the pencil is Hermitian and definite."""
    if not are_hermitian(given, entry_errors(given, None)):
        return None
    try:
        factor = np.linalg.cholesky(given.matrices[-1])
    except np.linalg.LinAlgError:
        return None
    # A singular B can factor by rounding, and leaves a pivot of that size.
    pivots = factor.diagonal().real ** 2
    sizes = given.matrices[-1].diagonal().real
    if (pivots <= ROUNDING * len(factor) * sizes).any():
        return None
    return invert_upper(adjoint(factor))


class Whitening(Reduction):
    """The family in the ``basis``, (d, d), where ``B`` is the identity.

    The noise of sample covariances is about even there, whatever the mixing is.
    """

    def __init__(self, request: Request, basis: Array) -> None:
        given = request.given
        self.basis = basis
        self._given = given
        self._stated = request.options.stated_noise
        # The factor by which the basis magnifies noise that is white as given.
        self._gain = safe_norm(basis) ** 2 / given.size

        matrices = adjoint(basis) @ given.matrices[:-1] @ basis
        matrices = (matrices + adjoint(matrices)) / 2
        family = Family(matrices, given.weights[:-1], precision=given.precision)
        options = request.options._replace(is_transformed=True, keeps_vectors=True)
        if self._stated:
            options = options._replace(stated_noise=self._stated * self._gain)
        self.simpler = Request(family.in_field(options.output), options)

    def restore(self, inner: EigResult) -> EigResult:
        """Take the vectors and the noise back to the given basis."""
        given = self._given
        levels = np.array(inner.noise_levels) / self._gain
        # B's noise cannot be told from the others', and is taken to be the same share.
        sizes = np.abs(inner.eigenvalues).max(axis=1).clip(1e-150)
        b_level = safe_norm(levels / sizes) / len(levels) ** 0.5
        noise = noise_fields(
            given, np.append(levels, b_level), self._stated, is_pencil=True
        )
        result = in_given_coordinates(
            given, inner, inner.eigenvalues, inner.eigenvectors, self.basis
        )
        result = replace(result, **noise)
        if self._stated is None or inner.eigenvectors is None:
            return result

        # Stated noise is white as given: λ changes by xᴴ (ΔA − λ ΔB) x, if xᴴ B x = 1.
        lengths = safe_norm(self.basis @ inner.eigenvectors, axis=0)
        errors = np.hypot(
            noise["noise_levels"][:, None], noise["b_noise_level"] * inner.eigenvalues
        )
        errors *= lengths**2 * (1 if np.iscomplexobj(given.matrices) else 2**0.5)
        # A cluster's mean is spoilt by its worst member.
        errors = np.sqrt(cluster_means(errors**2, labels_of(inner)))
        return replace(result, _errors=partial(np.asarray, errors))

    def with_orthogonal_vectors(self, result: EigResult) -> EigResult:
        """Give another route's result the nearest vectors that are B-orthogonal."""
        assert result.eigenvectors is not None
        vectors = unit_columns(np.linalg.solve(self.basis, result.eigenvectors))
        left, _, right = np.linalg.svd(vectors)
        return in_given_coordinates(
            self._given, result, result.eigenvalues, left @ right, self.basis
        )


def is_white_as_given(given: Family, whitening: Array, whitened: EigResult) -> bool:
    """Test whether the residual of a whitened pencil is larger where ``B`` is small.

    Noise that is white as given has the variance ``1 / (β_k β_l)`` there, for the
    eigenvalues β of ``B``. The fit spreads a share of it over all entries.
    """
    if whitened.eigenvectors is None or whitened.reason or not whitened.noise > 0:
        return False
    if whitened.relative_residual > _LARGEST_WHITE_RESIDUAL:
        return False

    # The residual, in the whitened basis that is made of B's eigenvectors.
    _, stretches, turn = np.linalg.svd(whitening)
    vectors = np.linalg.solve(whitening, whitened.eigenvectors)
    vectors = turn @ (vectors / np.linalg.norm(vectors, axis=0))
    fit = vectors * whitened.eigenvalues[:, None] @ adjoint(vectors)
    basis = whitening @ adjoint(turn)
    rest = adjoint(basis) @ given.matrices[:-1] @ basis - fit
    rest /= safe_norm(rest, axis=(1, 2))[:, None, None].clip(min=TINY)
    energies = squared_modulus(rest).sum(axis=0)

    # For each share that is spread: −2 log of the likelihood, for one entry.
    stretches = stretches / stretches[0]
    pattern = np.outer(stretches, stretches) ** 2
    shapes = pattern + pattern.mean() * _SPREAD_SHARES[:, None, None]
    levels = (energies / shapes).mean(axis=(1, 2)) + TINY
    deviances = np.log(levels) + np.log(shapes).mean(axis=(1, 2))
    freedom = (given.count - 2) * given.size * (given.size - 1) / 2
    evidence = freedom * (deviances[-1] - deviances.min())
    may_be_sampling = whitened.relative_residual > _LEAST_SAMPLING
    return bool(evidence > (_WHITE_DEVIANCE if may_be_sampling else 0))
