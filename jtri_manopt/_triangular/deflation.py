"""A start for families that are triangularizable but do not commute.

Only one order of such a family's eigenvalues may be right, and a pencil does not
know which. So we split off one common eigenvector at a time.
"""

import numpy as np

from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    gaussian,
    identity,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import stacks

_POLISHED_CANDIDATES = 3
_POLISHING_STEPS = 5


def deflation_basis(stack: Array, rng: np.random.Generator) -> Array | None:
    """Return a start, (d, d), or None if there is no common eigenvector, or no time.

    Errors grow from each vector to the next, so the work goes on from both ends:
    a common left eigenvector gives the last column instead of the first.
    """
    size = len(stack)
    basis = np.eye(size, dtype=stack.dtype)
    first, last = 0, size
    while last - first > 1:
        if is_overdue():
            return None
        right, right_misfit = _common_eigenvector(stack, rng)
        transposed = np.ascontiguousarray(stack.conj().transpose(2, 1, 0))
        left, left_misfit = _common_eigenvector(transposed, rng)
        misfit = min(right_misfit, left_misfit)
        # A vector without any structure misses by about ‖stack‖² / d.
        if len(stack) == size > 8 and misfit > 0.25 * squared_norm(stack) / size:
            return None
        from_right = right_misfit <= left_misfit
        rotation = _completed(right) if from_right else _completed(left)[:, ::-1].copy()
        basis[:, first:last] = basis[:, first:last] @ rotation
        rest = slice(1, None) if from_right else slice(-1)
        stack = np.ascontiguousarray(stacks.rotate(stack, rotation)[rest, :, rest])
        first, last = first + from_right, last - (not from_right)
    return basis


def leading_flag(stack: Array, columns: int, rng: np.random.Generator) -> Array:
    """Return a start, (d, columns), for matrices that may share no longer flag."""
    basis = np.eye(len(stack), dtype=stack.dtype)
    for first in range(columns):
        rotation = _completed(_common_eigenvector(stack, rng)[0])
        basis[:, first:] = basis[:, first:] @ rotation
        stack = np.ascontiguousarray(stacks.rotate(stack, rotation)[1:, :, 1:])
    return basis[:, :columns].copy()


def _common_eigenvector(stack: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the best of a pencil's polished eigenvectors, and its misfit."""
    is_complex = stack.dtype.kind == "c"
    vectors = np.linalg.eig(gaussian(rng, stack.shape[1], is_complex) @ stack)[1]
    if not is_complex:  # A conjugate pair gives two different real vectors.
        vectors = vectors.real + vectors.imag
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    misfits = _misfits(stack, vectors)
    chosen = np.argsort(misfits)[:_POLISHED_CANDIDATES]
    vectors, misfits = vectors[:, chosen], misfits[chosen]
    for _ in range(_POLISHING_STEPS):
        moved = _polished(stack, vectors)
        after = _misfits(stack, moved)
        goes_on = (after < 0.9 * misfits).any()
        vectors = np.where(after < misfits, moved, vectors)
        misfits = np.fmin(after, misfits)
        if not goes_on:
            break
    return vectors[:, misfits.argmin()], misfits.min()


def _residuals(stack: Array, vectors: Array) -> tuple[Array, Array]:
    """Return ``M_n v − λ_n v``, (d, N, K), and the Rayleigh quotients, (N, K)."""
    images = (stack.reshape(-1, len(stack)) @ vectors).reshape(*stack.shape[:2], -1)
    quotients = np.einsum("ik,ink->nk", vectors.conj(), images)
    return images - vectors[:, None] * quotients, quotients


def _misfits(stack: Array, vectors: Array) -> Array:
    """Return ``Σ_n ‖M_n v − λ_n v‖²`` for each unit vector, (K,)."""
    return squared_modulus(_residuals(stack, vectors)[0]).sum(axis=(0, 1))


def _polished(stack: Array, vectors: Array) -> Array:
    """Take a Gauss-Newton step on the misfit from each unit vector, (d, K)."""
    size, count, _ = stack.shape
    residual, quotients = _residuals(stack, vectors)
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
    try:
        steps = np.linalg.solve(normal, slope.T[:, :, None])
    except np.linalg.LinAlgError:  # At a defective eigenvalue it is singular.
        steps = np.linalg.pinv(normal) @ slope.T[:, :, None]
    moved = vectors - steps[:, :, 0].T
    return moved / np.linalg.norm(moved, axis=0)


def _completed(vector: Array) -> Array:
    """Return an orthonormal basis whose first column spans the vector."""
    return np.linalg.qr(vector[:, None], mode="complete")[0]
