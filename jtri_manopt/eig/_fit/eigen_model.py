"""The least-squares fit of ``V diag(λ_n) V⁻¹``, as a linearization in ``V`` alone.

For a given ``V`` the best eigenvalues solve a linear problem, so they are projected
out. A step ``E`` leads to ``V (I + E)`` and changes matrix n by ``V (E ∘ Γ_n) V⁻¹``,
with the gaps ``Γ_n[i, j] = λ_nj − λ_ni``. All inner products of such changes need
only ``A = VᴴV``, ``B = V⁻¹V⁻ᴴ`` and the Gram matrix of the eigenvalues. Above the
dense size, `normal` and `precondition` also take a block of steps, (K, d, d).
"""

from functools import cached_property
from typing import Any

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    DampedFactors,
    adjoint,
    ridged_cholesky,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import invert_upper
from jtri_manopt.optimizers import Linearization, decrement

# Up to this size, forming the d² x d² normal matrix beats iterating with it.
DENSE_SIZE = 12
# The diagonal's share in the preconditioner. From 0.2 to 1 the iterations hardly vary.
_DIAGONAL_SHARE = 0.2
# Eigenvectors with a cosine above this, and their nearest few, get an exact block.
_PARALLEL = 0.95
_NEIGHBOURS = 4


class EigenModel(Linearization):
    """The residuals ``V diag(λ_n) V⁻¹ − M_n`` at the best ``λ`` for this ``V``.

    Parameters
    ----------
    matrices : ndarray, shape (N, d, d)
    labels : ndarray of int, shape (d,)
        Columns with one label share one joint eigenvalue.
    vectors : ndarray, shape (d, d)

    Attributes
    ----------
    eigenvalues : ndarray, shape (N, d)
    """

    def __init__(self, matrices: Array, labels: Array, vectors: Array) -> None:
        vectors = vectors / np.linalg.norm(vectors, axis=0)
        inverse = np.linalg.inv(vectors)
        self.point = vectors
        self._inverse = inverse
        self._matrices = matrices
        self._labels = labels
        self._a = adjoint(vectors) @ vectors
        self._b = inverse @ adjoint(inverse)
        self._free = labels[:, None] != labels
        members = np.eye(labels.max() + 1)[labels]
        gram = members.T @ (self._a * self._b.T) @ members
        # Overlaps with the projectors v_i w_i, to those with an orthonormal basis of
        # them. The Gram matrix's own inverse would lose twice the digits.
        root = invert_upper(ridged_cholesky(gram, 1e-200))
        self._whitening = adjoint(members @ root)
        # The Gram matrix squares their condition, so fit only a small correction.
        rough = np.einsum("ik,nki->ni", inverse, matrices @ vectors)
        self.eigenvalues = rough @ (members / members.sum(axis=0)) @ members.T
        self.eigenvalues -= self._coefficients(self._residuals())
        self._residual = self._residuals()
        self.cost = squared_norm(self._residual)
        self.rounding = EPS * (squared_norm(inverse) * squared_norm(matrices)) ** 0.5

    def gradient(self) -> Array:
        return self.pull(self._residual)

    def pull(self, residual: Array) -> Array:
        """Return ``Jᵀ r``, (d, d), for any matrices ``r``, (N, d, d)."""
        # Projecting once more removes what rounding left along the projectors.
        stray = self.point * self._coefficients(residual)[:, None] @ self._inverse
        pulled = adjoint(self.point) @ (residual - stray) @ adjoint(self._inverse)
        values = self.eigenvalues.conj()
        return self._free * (
            np.einsum("nj,nij->ij", values, pulled)
            - np.einsum("ni,nij->ij", values, pulled)
        )

    def normal(self, step: Array) -> Array:
        if len(self.point) <= DENSE_SIZE:
            return (self._normal_matrix @ step.ravel()).reshape(step.shape)
        a = self._a
        b = self._b
        gram, weighted_a, weighted_b = self._grams
        left = a @ step
        right = step @ b
        # The part that the eigenvalues absorb is taken out.
        absorbed = self._fit(left * b.T - a * right.swapaxes(-1, -2)) @ gram.T
        result = left @ weighted_b + weighted_a @ right
        result -= a @ (right * gram.T + absorbed * b)
        result -= (left * gram - a * absorbed.swapaxes(-1, -2)) @ b
        return self._free * result

    def precondition(self, vector: Array, damping: float) -> Array:
        if len(self.point) <= DENSE_SIZE:
            return self._factors.solve(vector.ravel(), damping).reshape(vector.shape)
        # Without its mixed terms JᵀJ is a Kronecker sum, which is right for the
        # conditioning. Its diagonal is right for the pairs with small gaps.
        left, right, sums, lengths, diagonal = self._kronecker_sum
        coordinates = adjoint(left) @ vector @ right / (sums + damping * lengths)
        result = left @ coordinates @ adjoint(right)
        result += _DIAGONAL_SHARE * vector / (diagonal + damping)
        rows, columns, bases, values = self._neighbourhoods
        if len(rows):
            parts = vector[..., rows, columns, None]
            parts = bases @ (adjoint(bases) @ parts / (values + damping)[..., None])
            entries: Any = ..., rows, columns
            np.add.at(result, entries, _DIAGONAL_SHARE * parts[..., 0])
        return self._free * result

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        return decrement(self) <= margin

    def move(self, step: Array) -> "EigenModel":
        return EigenModel(self._matrices, self._labels, self.point + self.point @ step)

    @property
    def own_variances(self) -> Array:
        """The eigenvalues' variances, (d,), under unit noise if ``V`` were known."""
        return squared_modulus(self._whitening).sum(axis=0)

    def response(self, step: Array) -> Array:
        """Return how a step moves the best eigenvalues, (N, d), up to the sign."""
        a = self._a
        b = self._b
        return self.eigenvalues @ self._fit((a @ step) * b.T - a * (step @ b).T).T

    def added_variances(self) -> Array:
        """Return what the error in ``V`` adds to them, (N, d), by forming ``JᵀJ``."""
        # The responses of all the matrices follow from those of at most d mixtures.
        mixing, values = np.linalg.qr(self.eigenvalues)
        rows = self._fit(self._overlaps) * self._gaps(values)[:, None]
        solved = scipy_lapack.solve_triangular(
            self._factors.undamped, adjoint(rows.reshape(-1, rows.shape[2])), trans="C"
        )
        solved = solved.T.conj().reshape(rows.shape).swapaxes(0, 1)
        covariances = solved @ adjoint(solved)
        return ((mixing @ covariances) * mixing.conj()).sum(axis=2).real.T

    def _fit(self, overlaps: Array) -> Array:
        """Return the projectors' coefficients, (..., d, K), from overlaps with them."""
        return adjoint(self._whitening) @ (self._whitening @ overlaps)

    def _residuals(self) -> Array:
        return self.point * self.eigenvalues[:, None] @ self._inverse - self._matrices

    def _coefficients(self, matrices: Array) -> Array:
        """Return the λ, (N, d), whose ``V diag(λ_n) V⁻¹`` are closest to these."""
        images = matrices @ adjoint(self._inverse)
        return self._fit(np.einsum("ki,nki->in", self.point.conj(), images)).T

    def _gaps(self, values: Array) -> Array:
        gaps = (values[:, None] - values[..., None]) * self._free
        return gaps.reshape(len(values), -1)

    @property
    def _overlaps(self) -> Array:
        """The inner products of the projectors with each ``v_k w_l``, (d, d²)."""
        products = self._a[:, :, None] * self._b.T[:, None]
        return products.reshape(len(products), -1)

    @cached_property
    def _normal_matrix(self) -> Array:
        gaps = self._gaps(self.eigenvalues)
        overlaps = self._whitening @ self._overlaps
        matrix = self._a[:, None, :, None] * self._b.T[:, None]  # A ⊗ Bᵀ
        matrix = matrix.reshape(gaps.shape[1], -1)
        matrix -= adjoint(overlaps) @ overlaps
        matrix *= adjoint(gaps) @ gaps
        return matrix

    @cached_property
    def _factors(self) -> DampedFactors:
        return DampedFactors(self._normal_matrix)

    @cached_property
    def _grams(self) -> tuple[Array, Array, Array]:
        """The Gram matrix ``G`` of the eigenvalues, ``A ∘ G`` and ``B ∘ Gᵀ``."""
        gram = adjoint(self.eigenvalues) @ self.eigenvalues
        return gram, self._a * gram, self._b * gram.T

    @cached_property
    def _neighbourhoods(self) -> tuple[Array, ...]:
        """The entries (i, j) among nearly parallel vectors, and ``JᵀJ`` on them.

        Turning such vectors into each other hardly changes the matrices, and the rest
        of the preconditioner does not know of that. Each block is given by the rows and
        columns of its entries, (K, m), its eigenvectors and its eigenvalues.
        """
        a = self._a
        b = self._b
        nearest = np.argsort(-np.abs(a), axis=1)[:, :_NEIGHBOURS]
        is_parallel = np.abs(np.take_along_axis(a, nearest, 1)[:, 1]) > _PARALLEL
        members = np.unique(np.sort(nearest[is_parallel]), axis=0)
        i, j = (members[:, k] for k in np.nonzero(1 - np.eye(_NEIGHBOURS)))
        overlaps = (a.T[i] * b[j]) @ self._whitening.T
        blocks = a[i[..., None], i[:, None]] * b[j[:, None], j[..., None]]
        sizes = np.einsum("kmm->km", blocks).real.max(axis=1, keepdims=True)
        blocks -= overlaps.conj() @ overlaps.swapaxes(1, 2)
        gaps = (self.eigenvalues.T[j] - self.eigenvalues.T[i]) * self._free[i, j, None]
        values, bases = np.linalg.eigh(blocks * (gaps.conj() @ gaps.swapaxes(1, 2)))
        # What the subtraction has left to rounding is not trusted.
        widest_gaps = squared_modulus(gaps).sum(axis=2).max(axis=1)
        floor = 10 * EPS * sizes * widest_gaps[:, None]
        return i, j, bases, np.where(values > floor, values, np.inf)

    @cached_property
    def _kronecker_sum(self) -> tuple[Array, ...]:
        """Bases that diagonalize ``(A ∘ G) E B + A E (B ∘ Gᵀ)``, and its spectrum.

        Then the same for the identity, roughly, and the diagonal of ``JᵀJ``.
        """
        _, weighted_a, weighted_b = self._grams
        vectors = self.point
        inverse = self._inverse
        a, left = np.linalg.eigh(adjoint(inverse) @ weighted_a @ inverse)
        b, right = np.linalg.eigh(vectors @ weighted_b @ adjoint(vectors))
        left = inverse @ left
        right = adjoint(vectors) @ right
        sums = np.abs(a)[:, None] + np.abs(b) + EPS * a[-1] + 1e-200
        lengths = np.outer(*(squared_modulus(x).sum(axis=0) for x in (left, right)))
        diagonal = squared_gaps(self.eigenvalues) * self._b.diagonal().real
        return left, right, sums, lengths, np.where(diagonal > 0, diagonal, np.inf)
