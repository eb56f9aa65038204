"""A start for families that are triangularizable but do not commute.

Only one order of such a family's eigenvalues may be right, and a pencil does not
know which. So we split off one common eigenvector at a time.
"""

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    gaussian,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import stacks

_POLISHED_CANDIDATES = 3
_POLISHING_STEPS = 6


def may_not_commute(stack: Array, rng: np.random.Generator) -> bool:
    """Test in O(d³) whether the order of the eigenvalues could matter.

    It could if a commutator is large, or if it is nilpotent, as it is in a
    triangularizable family and is not if noise has made it.
    """
    size, count, _ = stack.shape
    first, second = (beta @ stack for beta in rng.standard_normal((2, count)))
    product = first @ second
    commutator = product - second @ first
    energy = squared_norm(commutator)
    if energy <= (100 * EPS) ** 2 * squared_norm(first) * squared_norm(second):
        return False
    is_nilpotent = abs(np.sum(commutator * commutator.T)) < 1e-3 * energy / size
    return is_nilpotent or energy > 1e-3 * squared_norm(product)


def deflation_basis(stack: Array, rng: np.random.Generator) -> Array | None:
    """Return a start, (d, d), or None if there is no first common eigenvector.

    Errors grow from each vector to the next, so the work goes on from both ends:
    a common left eigenvector gives the last column instead of the first.
    """
    size = len(stack)
    basis = np.eye(size, dtype=stack.dtype)
    first, last = 0, size
    while last - first > 1:
        right, right_misfit = _common_eigenvector(stack, rng)
        transposed = np.ascontiguousarray(stack.conj().transpose(2, 1, 0))
        left, left_misfit = _common_eigenvector(transposed, rng)
        misfit = min(right_misfit, left_misfit)
        if len(stack) == size > 8 and misfit > 0.25 * squared_norm(stack) / size:
            return None
        from_right = right_misfit <= left_misfit
        rotation = _completed(right) if from_right else _completed(left)[:, ::-1].copy()
        basis[:, first:last] = basis[:, first:last] @ rotation
        rest = slice(1, None) if from_right else slice(-1)
        stack = np.ascontiguousarray(stacks.rotate(stack, rotation)[rest, :, rest])
        first, last = first + from_right, last - (not from_right)
    return basis


def _common_eigenvector(stack: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return the best of a pencil's polished eigenvectors, and its misfit."""
    is_complex = stack.dtype.kind == "c"
    vectors = np.linalg.eig(gaussian(rng, stack.shape[1], is_complex) @ stack)[1]
    if not is_complex:  # A conjugate pair gives two different real vectors.
        vectors = vectors.real + vectors.imag
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    misfits = squared_modulus(_residuals(stack, vectors)[0]).sum(axis=(0, 1))
    best = vectors.T[np.argsort(misfits)[:_POLISHED_CANDIDATES]]
    return min((_polish(stack, vector) for vector in best), key=lambda pair: pair[1])


def _residuals(stack: Array, vectors: Array) -> tuple[Array, Array]:
    """Return ``M_n v − λ_n v``, (d, N, K), and the Rayleigh quotients, (N, K)."""
    images = (stack.reshape(-1, len(stack)) @ vectors).reshape(*stack.shape[:2], -1)
    quotients = np.einsum("ik,ink->nk", vectors.conj(), images)
    return images - vectors[:, None] * quotients, quotients


def _polish(stack: Array, vector: Array) -> tuple[Array, float]:
    """Lower ``Σ ‖M_n v − λ_n v‖²`` by Gauss-Newton steps on the sphere."""
    size = len(stack)
    best = (vector, np.inf)
    for _ in range(_POLISHING_STEPS):
        residual, quotients = _residuals(stack, vector[:, None])
        misfit, previous = squared_norm(residual), best[1]
        if misfit < previous:
            best = (vector, misfit)
        if not 0 < misfit < 0.9 * previous:
            break
        rest = _completed(vector)[:, 1:]
        shifted = stack @ rest - rest[:, None] * quotients
        jacobian = (adjoint(rest) @ shifted.reshape(size, -1)).reshape(-1, size - 1)
        target = (adjoint(rest) @ residual[..., 0]).ravel()
        vector = vector - rest @ np.linalg.lstsq(jacobian, target, rcond=None)[0]
        vector /= np.linalg.norm(vector)
    return best


def _completed(vector: Array) -> Array:
    """Return an orthonormal basis whose first column spans the vector."""
    return np.linalg.qr(vector[:, None], mode="complete")[0]
