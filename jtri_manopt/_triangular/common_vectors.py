"""Single common eigenvectors: the minima of ``Σ ‖M_n v − λ_n v‖²`` on the sphere."""

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint, identity, squared_modulus
from jtri_manopt._triangular.stacks import diagonals


def residuals(stack: Array, vectors: Array) -> tuple[Array, Array]:
    """Return ``M_n v − λ_n v``, (d, N, K), and the Rayleigh quotients, (N, K)."""
    images = (stack.reshape(-1, len(stack)) @ vectors).reshape(*stack.shape[:2], -1)
    quotients = np.einsum("ik,ink->nk", vectors.conj(), images)
    return images - vectors[:, None] * quotients, quotients


def misfits(stack: Array, vectors: Array) -> Array:
    """Return the cost of each unit vector, (K,)."""
    return squared_modulus(residuals(stack, vectors)[0]).sum(axis=(0, 1))


def polished(stack: Array, vectors: Array) -> tuple[Array, Array]:
    """Take a Gauss-Newton step from each unit vector, (d, K).

    The second value, (K,), is the variance of a vector's quotients under noise of
    variance 1. It depends on the whole family, and can be far below the squared
    condition number of the eigenvalue in any one matrix.
    """
    size, count, _ = stack.shape
    residual, quotients = residuals(stack, vectors)
    rows, columns = stack.reshape(-1, size), vectors.T[:, :, None]
    # vᴴ (M_n − λ_n): how the quotients follow the vector.
    coupling = (adjoint(vectors) @ stack.reshape(size, -1)).reshape(-1, count, size)
    coupling -= quotients.T[:, :, None] * adjoint(columns)
    gram = adjoint(rows) @ rows
    scale = gram.trace().real / size or 1.0
    mixed = np.tensordot(quotients.conj(), stack, (0, 1))
    normal = gram - mixed - adjoint(mixed) - adjoint(coupling) @ coupling
    shift = squared_modulus(quotients).sum(axis=0) + size * EPS * scale
    normal += shift[:, None, None] * identity(size) + scale * columns * adjoint(columns)
    slope = adjoint(rows) @ residual.reshape(size * count, -1)
    slope -= np.einsum("nk,ink->ik", quotients.conj(), residual)
    sides = np.concatenate([slope.T[:, :, None], adjoint(coupling)], axis=2)
    try:
        solutions = np.linalg.solve(normal, sides)
    except np.linalg.LinAlgError:  # At a defective eigenvalue it is singular.
        solutions = np.linalg.pinv(normal) @ sides
    moved = vectors - solutions[:, :, 0].T
    gains = np.abs(np.einsum("kni,kin->k", coupling, solutions[:, :, 1:]))
    return moved / np.linalg.norm(moved, axis=0), 1 + gains / count


def shifted_svd(stack: Array, eigenvalue: Array) -> tuple[Array, Array]:
    """Return the singular values and right vectors of all ``M_n − λ_n I``, stacked."""
    shifted = stack.astype(np.result_type(stack, eigenvalue))
    diagonals(shifted)[:] -= eigenvalue[:, None]
    triangle = np.linalg.qr(shifted.reshape(-1, len(stack)), mode="r")
    _, values, rows = np.linalg.svd(triangle)
    return values, adjoint(rows)
