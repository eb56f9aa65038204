"""The least-squares fit of Hermitian slices ``Y diag(h_n) Yᴴ``, linearized in ``Y``.

For a given ``Y`` the best ``h`` solve a linear problem, so they are projected out. A
step ``E`` leads to ``Y (I + E)``, and changes slice n by ``Y (E H_n + H_n Eᴴ) Yᴴ``. The
inner products of such changes need only ``A = YᴴY`` and the Gram matrix of the ``h``.
A step is a real vector: the entries of ``E``, and then any imaginary parts.
"""

from functools import cached_property

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    DampedFactors,
    adjoint,
    ridged_cholesky,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import invert_upper
from jtri_manopt.optimizers import Linearization, decrement

# The normal matrix is factored. Up to this many unknowns that beat the two-sided fit.
_MOST_UNKNOWNS = 1600
# The normal matrix has about the fourth power of this condition number of Y.
_WORST_CONDITION = 2e3


def suits_symmetric_model(vectors: Array) -> bool:
    """Test whether the normal matrix for these eigenvectors can be factored well."""
    unknowns = vectors.size * (2 if np.iscomplexobj(vectors) else 1)
    return unknowns <= _MOST_UNKNOWNS and np.linalg.cond(vectors) <= _WORST_CONDITION


class SymmetricModel(Linearization):
    """The residuals ``Y diag(h_n) Yᴴ − S_n`` at the best ``h`` for this ``Y``.

    Parameters
    ----------
    slices : ndarray, shape (N + 1, d, d)
    labels : ndarray of int, shape (d,)
        Columns with one label share their ``h``.
    factor : ndarray, shape (d, d)

    Attributes
    ----------
    homogeneous : ndarray, shape (N + 1, d)
    residual : ndarray, shape (N + 1, d, d)
    """

    def __init__(self, slices: Array, labels: Array, factor: Array) -> None:
        self.point = factor
        self._slices = slices
        self._labels = labels
        self._a = adjoint(factor) @ factor
        members = np.eye(labels.max() + 1)[labels]
        gram = members.T @ squared_modulus(self._a) @ members
        # Overlaps with the terms y_k y_kᴴ, to those with an orthonormal basis of them.
        self._whitening = (members @ invert_upper(ridged_cholesky(gram, 1e-200))).T
        # The Gram matrix squares their condition, so a second pass mends the first.
        self.homogeneous = np.zeros(slices.shape[:2])
        self.residual = -slices
        for _ in range(2):
            overlaps = np.einsum("ik,nik->nk", factor.conj(), self.residual @ factor)
            self.homogeneous -= overlaps.real @ self._whitening.T @ self._whitening
            self.residual = (
                factor * self.homogeneous[:, None] @ adjoint(factor) - slices
            )
        self.cost = squared_norm(self.residual)
        self.rounding = 2 * EPS * squared_norm(slices) ** 0.5

    def gradient(self) -> Array:
        pulled = adjoint(self.point) @ self.residual @ self.point
        by_entry = 2 * np.einsum("nj,nij->ij", self.homogeneous, pulled).ravel()
        if np.iscomplexobj(by_entry):
            by_entry = np.concatenate([by_entry.real, by_entry.imag])
        return by_entry * self._is_free

    def normal(self, step: Array) -> Array:
        return self._normal_matrix @ step

    def precondition(self, vector: Array, damping: float) -> Array:
        return self._factors.solve(vector, damping)

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        return decrement(self) <= margin

    def move(self, step: Array) -> "SymmetricModel":
        parts = step.reshape(-1, *self.point.shape)
        change = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        return SymmetricModel(
            self._slices, self._labels, self.point + self.point @ change
        )

    def errors(self, levels: Array) -> Array:
        """Return the standard errors of ``h_n − λ_n h_B``, (N, d).

        ``levels``, (N + 1,), are what the slices were divided by to give them noise 1.
        """
        homogeneous = self.homogeneous * levels[:, None]
        eigenvalues = homogeneous[:-1] / homogeneous[-1]
        if_y_were_known = squared_modulus(self._whitening).sum(axis=0)
        variances = if_y_were_known * (
            levels[:-1, None] ** 2 + (eigenvalues * levels[-1]) ** 2
        )

        # The responses of all the slices follow from those of at most d mixtures.
        mixing, mixtures = np.linalg.qr(homogeneous)
        responses = (self._whitening.T @ self._overlaps)[:, None] * mixtures[
            :, self._columns
        ]
        solved = scipy_lapack.solve_triangular(
            self._factors.undamped,
            responses.reshape(-1, len(self._columns)).T,
            trans="T",
        )
        solved = solved.T.reshape(responses.shape)
        covariances = solved @ solved.swapaxes(1, 2)
        contrasts = mixing[:-1] - eigenvalues.T[..., None] * mixing[-1]
        variances += ((contrasts @ covariances) * contrasts).sum(axis=2).T
        return np.sqrt(variances)

    @cached_property
    def _columns(self) -> Array:
        """The column of ``E`` that each unknown is in."""
        size = len(self.point)
        return np.tile(
            np.arange(size), size * (2 if np.iscomplexobj(self.point) else 1)
        )

    @cached_property
    def _is_free(self) -> Array:
        """Mark the unknowns that change the slices in a way that the ``h`` cannot."""
        is_simple = np.bincount(self._labels)[self._labels] == 1
        is_free = ~np.diag(is_simple).ravel()
        if np.isrealobj(self.point):
            return is_free
        return np.concatenate([is_free, ~np.eye(len(self.point), dtype=bool).ravel()])

    @cached_property
    def _overlaps(self) -> Array:
        """The inner products of the orthonormal terms with each unknown's change."""
        products = 2 * (self._a[:, :, None] * self._a.T[:, None]).reshape(
            len(self._a), -1
        )
        if np.iscomplexobj(products):
            products = np.hstack([products.real, -products.imag])
        return self._whitening @ products * self._is_free

    @cached_property
    def _normal_matrix(self) -> Array:
        a = self._a
        entries = a.size
        # Entry (i, j) of E meets entry (k, l) as A_ik A_lj, and (l, k) as A_il A_kj.
        direct = (2 * a[:, None, :, None] * a.T[:, None]).reshape(entries, entries)
        mirrored = (2 * a[:, None, None] * a.T[:, :, None]).reshape(entries, entries)
        if np.isrealobj(a):
            matrix = direct + mirrored
        else:
            plus = direct + mirrored
            minus = direct - mirrored
            matrix = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
        matrix -= self._overlaps.T @ self._overlaps
        weights = self.homogeneous[:, self._columns] * self._is_free
        matrix *= weights.T @ weights
        return matrix

    @cached_property
    def _factors(self) -> DampedFactors:
        return DampedFactors(self._normal_matrix)
