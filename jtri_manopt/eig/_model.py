"""The least-squares fit of ``V diag(λ_n) V⁻¹``, as a linearization in ``V`` alone.

For a given ``V`` the best eigenvalues solve a linear problem, so they are projected
out. A step ``E`` leads to ``V (I + E)`` and changes matrix n by ``V (E ∘ Γ_n) V⁻¹``,
with the gaps ``Γ_n[i, j] = λ_nj − λ_ni``. All inner products of such changes need
only ``A = VᴴV``, ``B = V⁻¹V⁻ᴴ`` and the Gram matrix of the eigenvalues.
"""

from functools import cached_property

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint, squared_gaps, squared_norm
from jtri_manopt.optimizers._linearization import Linearization, decrement

# Up to this size the d² x d² normal matrix is formed.
DENSE_SIZE = 20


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
        self._matrices, self._labels = matrices, labels
        self.point = vectors = vectors / np.linalg.norm(vectors, axis=0)
        self._inverse = inverse = np.linalg.inv(vectors)
        self._left, self._right = adjoint(vectors) @ vectors, inverse @ adjoint(inverse)
        self._free = labels[:, None] != labels
        members = np.eye(labels.max() + 1)[labels]
        gram = members.T @ (self._left * self._right.T) @ members
        # Maps the overlaps with the projectors v_i w_i to their coefficients.
        self._fit = members @ np.linalg.inv(gram) @ members.T
        # The Gram matrix squares their condition, so fit only a small correction.
        rough = np.einsum("ik,nki->ni", inverse, matrices @ vectors)
        self.eigenvalues = rough @ (members / members.sum(axis=0)) @ members.T
        self.eigenvalues -= self._coefficients(self._residuals())
        self._residual = self._residuals()
        self.cost = squared_norm(self._residual)
        self.rounding = EPS * (squared_norm(inverse) * squared_norm(matrices)) ** 0.5

    def gradient(self) -> Array:
        # Projecting once more removes what rounding left along the projectors.
        stray = self.point * self._coefficients(self._residual)[:, None] @ self._inverse
        pulled = adjoint(self.point) @ (self._residual - stray) @ adjoint(self._inverse)
        values = self.eigenvalues.conj()
        return self._free * (
            np.einsum("nj,nij->ij", values, pulled)
            - np.einsum("ni,nij->ij", values, pulled)
        )

    def normal(self, step: Array) -> Array:
        if len(step) <= DENSE_SIZE:
            return (self._normal_matrix @ step.ravel()).reshape(step.shape)
        a, b = self._left, self._right
        gram = adjoint(self.eigenvalues) @ self.eigenvalues
        left, right = a @ step, step @ b
        result = left @ (b * gram.T) + (a * gram) @ right
        result -= a @ (right * gram.T) + (left * gram) @ b
        # Less the part that the eigenvalues absorb.
        absorbed = self._absorbed(step) @ gram.T
        result -= a @ (absorbed * b) - (a * absorbed.T) @ b
        return self._free * result

    def precondition(self, vector: Array, damping: float) -> Array:
        if len(vector) <= DENSE_SIZE:
            scaling, values, basis = self._spectrum
            coordinates = adjoint(basis) @ (scaling * vector[self._free])
            result = np.zeros_like(vector)
            shift = damping * (np.abs(basis) ** 2).T @ scaling**2 if damping else 0
            result[self._free] = scaling * (basis @ (coordinates / (values + shift)))
            return result
        # Gaps of disjoint pairs hardly correlate, which leaves a Sylvester operator.
        diagonal, (a, left), (b, right) = self._sylvester
        scaling = self._free / np.sqrt(diagonal + damping + ~self._free)
        coordinates = adjoint(left) @ (scaling * vector) @ right
        return scaling * (left @ (2 * coordinates / (a[:, None] + b)) @ adjoint(right))

    def is_within(self, margin: float, at_rest: bool = False) -> bool:
        return decrement(self) <= margin

    def move(self, step: Array) -> "EigenModel":
        return EigenModel(self._matrices, self._labels, self.point + self.point @ step)

    def unit_variances(self) -> Array:
        """Return each eigenvalue's variance, (N, d), under noise of variance 1.

        This is the diagonal of the inverse normal matrix, which it forms.
        """
        scaling, values, basis = self._spectrum
        steps = np.zeros((len(values), *self._free.shape), basis.dtype)
        steps[:, self._free] = (scaling[:, None] * basis / np.sqrt(values)).T
        changes = self._absorbed(steps) @ self.eigenvalues.T
        return self._fit.diagonal().real + (np.abs(changes) ** 2).sum(axis=0).T

    def _residuals(self) -> Array:
        return self.point * self.eigenvalues[:, None] @ self._inverse - self._matrices

    def _coefficients(self, matrices: Array) -> Array:
        """Return the λ, (N, d), whose ``V diag(λ_n) V⁻¹`` are closest to these."""
        images = matrices @ adjoint(self._inverse)
        return np.einsum("ki,nki->ni", self.point.conj(), images) @ self._fit.T

    def _absorbed(self, step: Array) -> Array:
        """Return the ``F`` for which a step moves the best ``λ_n`` by ``−F λ_n``."""
        a, b = self._left, self._right
        return self._fit @ ((a @ step) * b.T - a * (step @ b).swapaxes(-1, -2))

    @cached_property
    def _normal_matrix(self) -> Array:
        size = len(self.point)
        gaps = (self.eigenvalues[:, None] - self.eigenvalues[..., None]) * self._free
        gaps = gaps.reshape(-1, size * size)
        overlaps = (self._left[:, :, None] * self._right.T[:, None]).reshape(size, -1)
        metric = np.kron(self._left, self._right.T)
        return (adjoint(gaps) @ gaps) * (
            metric - adjoint(overlaps) @ self._fit @ overlaps
        )

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """An equilibration of the normal matrix, and its eigenpairs after that."""
        free = self._free.ravel()
        matrix = self._normal_matrix[np.ix_(free, free)]
        scaling = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-290)
        values, basis = np.linalg.eigh(scaling[:, None] * matrix * scaling)
        return scaling, np.maximum(values, EPS * values.max(initial=1)), basis

    @cached_property
    def _sylvester(self) -> tuple[Array, tuple[Array, Array], tuple[Array, Array]]:
        lengths = np.sqrt(self._right.diagonal().real)
        a, left = np.linalg.eigh(self._left)
        b, right = np.linalg.eigh(self._right / lengths / lengths[:, None])
        diagonal = squared_gaps(self.eigenvalues) * lengths**2
        return diagonal, (np.maximum(a, EPS), left), (np.maximum(b, EPS), right)
