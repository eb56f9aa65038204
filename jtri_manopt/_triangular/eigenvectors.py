"""Common eigenvectors of a stack, and the stack in their basis."""

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import Array, adjoint, squared_gaps, squared_modulus
from jtri_manopt._triangular.stacks import diagonals, gap_weighted, transform

# Noise splits a Jordan block of any size into eigenvalues whose gaps are up to π z
# times their first-order errors, for a normal deviate z. This allows z = 3.2.
RESOLVED = 10.0


def triangular_eigenvectors(stack: Array, gaps: Array) -> Array:
    """Solve ``T_n R = R diag(λ_n)`` for unit upper triangular ``R``.

    Back substitution, each entry in least squares over n. ``gaps`` (d, d) holds
    the squared gaps to divide by, made positive by the caller.
    """
    size = len(stack)
    conjugates = np.ascontiguousarray(diagonals(stack).conj())
    basis, ones = np.eye(size, dtype=stack.dtype), np.ones(len(conjugates))
    for row in range(size - 2, -1, -1):
        rest = slice(row + 1, None)
        pulled = stack[row, :, rest] @ basis[rest, rest]
        pulled *= conjugates[:, rest] - conjugates[:, row, None]
        np.divide(ones @ pulled, gaps[row, rest], out=basis[row, rest])
    return basis


def invert_upper(triangle: Array) -> Array:
    """Invert an upper triangular matrix."""
    return scipy_lapack.routine("trtri", triangle)(triangle)[0]


def eigenvalue_conditions(basis: Array) -> Array:
    """Return ``‖v_i‖ ‖w_i‖``, (d,), for upper triangular eigenvectors."""
    columns = squared_modulus(basis).sum(axis=0)
    return np.sqrt(columns * squared_modulus(invert_upper(basis)).sum(axis=1))


def triangular_conditions(stack: Array, gaps: Array) -> Array:
    """Return the same from a triangular stack; not finite beside a Jordan block."""
    with np.errstate(over="ignore", invalid="ignore"):
        return eigenvalue_conditions(triangular_eigenvectors(stack, gaps))


def shifted_svd(stack: Array, eigenvalue: Array) -> tuple[Array, Array]:
    """Return the singular values and right vectors of all ``M_n − λ_n I``, stacked."""
    shifted = stack.astype(np.result_type(stack, eigenvalue))
    diagonals(shifted)[:] -= eigenvalue[:, None]
    triangle = np.linalg.qr(shifted.reshape(-1, len(stack)), mode="r")
    _, values, rows = np.linalg.svd(triangle)
    return values, adjoint(rows)


class Eigenbasis:
    """``X⁻¹ M_n X = Λ_n + rest_n``: two-sided Rayleigh quotients, and what is left.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    vectors : ndarray, shape (d, d)

    Attributes
    ----------
    vectors : ndarray, shape (d, d)
        ``X``, with unit columns.
    eigenvalues : ndarray, shape (N, d)
    rest : ndarray, shape (d, N, d)
    conditions : ndarray, shape (d,)
        The eigenvalues' condition numbers in one matrix.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the vectors are dependent.
    """

    def __init__(self, stack: Array, vectors: Array) -> None:
        self.vectors = vectors / np.linalg.norm(vectors, axis=0)
        inverse = np.linalg.inv(self.vectors)
        self.conditions = np.linalg.norm(inverse, axis=1)
        self.rest = transform(inverse, stack, self.vectors)
        self.eigenvalues = diagonals(self.rest).copy()
        diagonals(self.rest)[:] = 0

    def correction(self, labels: Array) -> Array:
        """Return the ``E``, (d, d), for which ``X (I + E)`` cancels most of `rest`.

        Columns with one label are not mixed.
        """
        pull = gap_weighted(self.rest, self.eigenvalues)
        gaps = squared_gaps(self.eigenvalues)
        is_free = (labels[:, None] != labels) & (gaps > 0)
        return np.divide(-pull, gaps, out=np.zeros_like(pull), where=is_free)

    def leftover(self, labels: Array) -> Array:
        """Return the energy, (d, d), that the correction leaves to first order."""
        gaps = self.eigenvalues.T[:, :, None] - self.eigenvalues
        rest = self.rest + gaps * self.correction(labels)[:, None]
        return squared_modulus(rest).sum(axis=1)

    def corrected(self, labels: Array) -> Array:
        """Return ``X (I + E)``."""
        return self.vectors + self.vectors @ self.correction(labels)
