"""Sums of rank-one terms ``Σ_r a_r ⊗ b_r ⊗ c_r``, held as factor matrices.

There are three, or in a symmetric sum one that stands for them all.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint

# Entries in one block of residuals: few enough to stay in cache.
_BLOCK = 2**15


def all_modes(items: Sequence[Any]) -> list[Any]:
    """Return an item for each of the three modes, from three or from one."""
    return [*items] * (3 // len(items))


def khatri_rao(first: Array, second: Array) -> Array:
    """Return the column-wise Kronecker product, (I J, R)."""
    return (first[:, None] * second).reshape(-1, first.shape[1])


def full_tensor(factors: Sequence[Array]) -> Array:
    """Return the sum of the terms, (I, J, K)."""
    a, b, c = all_modes(factors)
    return (khatri_rao(a, b) @ c.T).reshape(len(a), len(b), len(c))


def residual_blocks(
    tensor: Array, factors: Sequence[Array]
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield rows of the first mode, their ``a ⊙ b``, and their residuals, (i J, K)."""
    a, b, c = all_modes(factors)
    height = max(1, _BLOCK // (len(b) * max(c.shape)))
    for first in range(0, len(a), height):
        rows = slice(first, first + height)
        pairs = khatri_rao(a[rows], b)
        residual = pairs @ c.T
        residual -= tensor[rows].reshape(residual.shape)
        yield rows, pairs, residual


def balanced(factors: Sequence[Array]) -> list[Array]:
    """Rescale the columns so that those of one term have equal norms."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    shares = norms.prod(axis=0) ** (1 / len(factors)) / np.where(norms > 0, norms, 1)
    return [factor * share for factor, share in zip(factors, shares, strict=True)]


def term_overlaps(factors: Sequence[Array]) -> Array:
    """Return the real inner products of the terms, (R, R)."""
    return np.prod(all_modes([adjoint(f) @ f for f in factors]), axis=0).real


def cancellation(factors: Sequence[Array]) -> float:
    """Return the norm of the terms' sizes over that of their sum: 1 if orthogonal."""
    overlaps = term_overlaps(factors)
    sizes = overlaps.trace()
    return float(sizes / max(overlaps.sum(), 1e-16 * sizes)) ** 0.5 if sizes else 1.0


def cube_root(values: Array) -> Array:
    """Return the real cube roots of real values, or else the principal ones."""
    if values.dtype.kind != "c":
        return np.cbrt(values)
    # A power of 1/3, which is inexact, would lose digits at a large scale.
    return np.cbrt(np.abs(values)) * np.exp(1j / 3 * np.angle(values))
