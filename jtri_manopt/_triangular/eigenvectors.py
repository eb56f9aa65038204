"""Common eigenvectors of a nearly triangular stack."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from jtri_manopt._base.linalg import Array, squared_modulus
from jtri_manopt._triangular.stacks import diagonals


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
    return get_lapack_funcs("trtri", (triangle,))(triangle)[0]


def eigenvalue_conditions(basis: Array) -> Array:
    """Return ``‖v_i‖ ‖w_i‖``, (d,), for upper triangular eigenvectors."""
    columns = squared_modulus(basis).sum(axis=0)
    return np.sqrt(columns * squared_modulus(invert_upper(basis)).sum(axis=1))
