"""Sums of rank-one terms ``Σ_r a_r ⊗ b_r ⊗ …``, held as factor matrices.

There is one for each mode, or in a symmetric sum of order three one for them all.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint

# Entries in one block of residuals: few enough to stay in cache.
_BLOCK = 2**15


def all_modes(items: Sequence[Any]) -> list[Any]:
    """Return an item for each mode, also from the single one of a symmetric sum."""
    return [*items] * (3 if len(items) == 1 else 1)


def khatri_rao(*factors: Array) -> Array:
    """Return the column-wise Kronecker product, (I J …, R)."""
    product, *others = factors
    for factor in others:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


def full_tensor(factors: Sequence[Array]) -> Array:
    """Return the sum of the terms, (I, J, …)."""
    *leading, last = factors = all_modes(factors)
    return (khatri_rao(*leading) @ last.T).reshape([*map(len, factors)])


def row_blocks(shape: tuple[int, ...], rank: int) -> Iterator[slice]:
    """Cut the first mode so that a block of entries or of products stays in cache."""
    height = max(1, _BLOCK // (math.prod(shape[1:-1]) * max(shape[-1], rank)))
    return (slice(first, first + height) for first in range(0, shape[0], height))


def contracted(array: Array, factors: Sequence[Array], kept: Sequence[int]) -> Array:
    """Sum an array, (I, J, …, R), against each factor but the kept ones, by column."""
    for mode in reversed(range(len(factors))):
        if mode not in kept:
            axes = [*range(array.ndim)]
            rest = [axis for axis in axes if axis != mode]
            array = np.einsum(array, axes, factors[mode], [mode, axes[-1]], rest)
    return array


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
