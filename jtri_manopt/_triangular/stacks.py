"""Kernels on a family stored as a C-ordered (d, N, d) *stack*.

In this layout ``stack[:, n, :]`` is matrix ``n``. Reshaped to (d, N d) the stack
is all matrices side by side, and reshaped to (d N, d) it is all their rows, so
multiplying every matrix from either side is one GEMM and no copy.
"""

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint, binary_scale, lower_mask

# Entries in a temporary that stays in cache.
_BLOCK = 2**14


def normalized_stack(matrices: Array, weights: Array) -> tuple[Array, float]:
    """Return the traceless, weighted stack with entries of order 1, and its scale.

    A shift by a multiple of the identity changes no residual; removing it keeps
    its rounding errors out of every product.
    """
    stack = np.array(matrices.transpose(1, 0, 2), order="C")
    scale = binary_scale(stack)
    stack /= scale
    diagonal = diagonals(stack)
    diagonal -= diagonal.sum(axis=1, keepdims=True) / len(stack)
    if (weights != 1).any():
        stack *= np.sqrt(weights)[:, None]
    rescale = binary_scale(stack)
    if rescale != 1:
        stack /= rescale
    return stack, scale * rescale


def diagonals(stack: Array) -> Array:
    """Return a writable (N, d) view of the diagonals."""
    return np.einsum("ini->ni", stack)


def norms(stack: Array) -> Array:
    """Return each matrix's Frobenius norm, (N,)."""
    return np.sqrt(np.einsum("inj,inj->n", stack.conj(), stack).real)


def energies(stack: Array) -> Array:
    """Return ``Σ_n |T_n[i, j]|²``, (d, d)."""
    return np.einsum("inj,inj->ij", stack.conj(), stack).real


def lower_energies(stack: Array) -> Array:
    """Return `energies` below the diagonal, and zero elsewhere."""
    return energies(stack) * lower_mask(len(stack))


def lower(stack: Array) -> Array:
    """Return the strictly lower parts."""
    return stack * lower_mask(len(stack), stack.real.dtype)[:, None, :]


def left_multiply(matrix: Array, stack: Array) -> Array:
    """Return ``A T_n`` for all n."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(stack.shape)


def right_multiply(stack: Array, matrix: Array) -> Array:
    """Return ``T_n A`` for all n."""
    return (stack.reshape(-1, len(stack)) @ matrix).reshape(*stack.shape[:2], -1)


def transform(left: Array, stack: Array, right: Array) -> Array:
    """Return ``A T_n B`` for all n, with no temporary of the stack's size."""
    result = left_multiply(left, stack)
    rows = result.reshape(-1, len(stack))
    height = max(_BLOCK // len(stack), 4 * len(stack))
    for first in range(0, len(rows), height):
        block = rows[first : first + height]
        block[:] = block @ right
    return result


def rotate(stack: Array, point: Array) -> Array:
    """Return ``Uᴴ T_n U`` for all n."""
    return transform(adjoint(point), stack, point)


def dominant_mixtures(stack: Array) -> Array:
    """Return ``d`` orthonormal mixtures of ``N > d`` nearly triangular matrices.

    Mixing orthogonally changes no cost, and in a commuting family the mixtures
    orthogonal to the eigenvalues hold noise alone.
    """
    return adjoint(np.linalg.qr(diagonals(stack))[0]) @ stack


def rotate_pair(entries: Array, product: Array, p: int, q: int, givens: Array) -> None:
    """Apply a 2 x 2 rotation of ``p < q`` in place, and record it in ``product``.

    ``entries`` is laid out as (d, d, N), where each entry's N values are adjacent.
    """
    pair = slice(p, q + 1, q - p)
    rows = adjoint(givens) @ entries[pair].reshape(2, -1)
    entries[pair] = rows.reshape(2, len(entries), -1)
    entries[:, pair] = givens.T @ entries[:, pair]
    product[:, pair] = product[:, pair] @ givens


def commutator(stack: Array, matrix: Array) -> Array:
    """Return ``T_n A − A T_n`` for all n."""
    result = right_multiply(stack, matrix)
    result -= left_multiply(matrix, stack)
    return result


def commutator_adjoint(stack: Array, other: Array) -> Array:
    """Return ``Σ_n (T_nᴴ R_n − R_n T_nᴴ)``, the adjoint of `commutator` at ``R``."""
    size, conjugate = len(stack), stack.conj()
    result = conjugate.reshape(-1, size).T @ other.reshape(-1, size)
    result -= other.reshape(size, -1) @ conjugate.reshape(size, -1).T
    return result


def gap_weighted(stack: Array, eigenvalues: Array) -> Array:
    """Return ``Σ_n conj(λ_ni − λ_nj) T_n[i, j]``: `commutator_adjoint` at ``Λ``."""
    values = eigenvalues.conj()
    rows = (np.ascontiguousarray(values.T)[:, None] @ stack)[:, 0]
    return rows - np.einsum("nj,inj->ij", values, stack)


def skew(step: Array) -> Array:
    """Return ``X = x − xᴴ``."""
    return step - adjoint(step)


def skew_adjoint(matrix: Array) -> Array:
    """Return ``low(S − Sᴴ)``, the adjoint of `skew` on strictly lower matrices."""
    return skew(matrix) * lower_mask(len(matrix), matrix.real.dtype)


def jacobian(stack: Array, step: Array) -> Array:
    """Return ``(J x)_n = low(T_n X − X T_n)`` for a strictly lower step ``x``."""
    result = commutator(stack, skew(step))
    result *= lower_mask(len(stack), result.real.dtype)[:, None, :]
    return result


def jacobian_adjoint(stack: Array, residual: Array) -> Array:
    """Return ``Jᵀ r``, (d, d), for a strictly lower stack ``r``."""
    return skew_adjoint(commutator_adjoint(stack, residual))


def half_hessian(stack: Array, step: Array, mask: Array) -> Array:
    """Apply half the Hessian of ``x ↦ L(U exp(x − xᴴ))`` at ``x = 0``.

    ``mask``, (d, d), has ones at the entries that ``L`` sums.
    """
    generator, residual = skew(step), stack * mask[:, None]
    velocity = commutator(stack, generator)
    result = commutator_adjoint(stack, velocity * mask[:, None])
    result += commutator_adjoint(velocity, residual)
    # The gradient turns with the frame; this term makes the operator symmetric.
    gradient = commutator_adjoint(stack, residual)
    result += (generator @ gradient - gradient @ generator) / 2
    return skew_adjoint(result)
