"""Tensors as products: sums of rank-one terms, and a small core times bases.

A sum ``Σ_r a_r ⊗ b_r ⊗ …`` is held as one factor matrix for each mode. A symmetric
sum has order three, and a single factor for all its modes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint

# A block of residuals with this many entries stays in the cache.
_BLOCK_ENTRIES = 2**15
# Below this share of the largest eigenvalue, a Gram matrix has too few digits left.
_GRAM_RESOLUTION = 1e-8
# A few rounds are enough, because the guessed entries only serve to find a start.
_IMPUTATIONS = 5


def all_modes(items: Sequence[Any]) -> list[Any]:
    """Return an item for each mode, also from the single one of a symmetric sum."""
    return [items[0]] * 3 if len(items) == 1 else list(items)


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
    height = max(1, _BLOCK_ENTRIES // (math.prod(shape[1:-1]) * max(shape[-1], rank)))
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


def compress(tensor: Array, rank: int, symmetric: bool) -> tuple[Array, list[Array]]:
    """Return the core, no mode of it longer than ``rank``, and each mode's basis."""
    bases: dict[int, Array] = {}
    # The first mode unfolds without a copy; a long one is cheapest when it is last.
    for mode in [0, *sorted(range(1, tensor.ndim), key=tensor.shape.__getitem__)]:
        moved = np.moveaxis(tensor, mode, 0)
        unfolding = moved.reshape(len(moved), -1)
        basis = bases[0] if symmetric and bases else _leading_basis(unfolding, rank)
        reduced = (adjoint(basis) @ unfolding).reshape(-1, *moved.shape[1:])
        bases[mode], tensor = basis, np.moveaxis(reduced, 0, mode)
    return np.ascontiguousarray(tensor), [bases[mode] for mode in sorted(bases)]


def imputed(tensor: Array, missing: Array, rank: int) -> Array:
    """Return a copy with the missing entries guessed from its own compression."""
    filled = np.where(missing, tensor.sum() / np.count_nonzero(~missing), tensor)
    for _ in range(_IMPUTATIONS):
        guess, bases = compress(filled, rank, False)
        for basis in bases:
            guess = np.tensordot(guess, basis, (0, 1))
        np.copyto(filled, guess, where=missing)
    return filled


def mode_spectra(core: Array, rank: int) -> Array:
    """Return each unfolding's singular values over its largest, (order, rank).

    Values at rounding level, and those that a short mode lacks, are zero.
    """
    spectra = np.zeros((core.ndim, rank))
    for mode, length in enumerate(core.shape):
        unfolding = np.moveaxis(core, mode, 0).reshape(length, -1)
        values = np.linalg.svd(unfolding, compute_uv=False)
        spectra[mode, : len(values)] = values / (values[0] or 1)
    return np.where(spectra > 200 * EPS, spectra, 0)


def _leading_basis(matrix: Array, rank: int) -> Array:
    """Return orthonormal columns that span the leading left singular vectors."""
    rows, columns = matrix.shape
    if rows <= rank:
        return np.eye(rows, dtype=matrix.dtype)
    if rows > columns:
        # Padding keeps the core large enough for the rank, whatever the tensor's.
        image = matrix @ _leading_basis(adjoint(matrix), rank)
        return np.linalg.qr(np.pad(image, [(0, 0), (0, rank - image.shape[1])]))[0]
    values, vectors = np.linalg.eigh(matrix @ adjoint(matrix))
    basis = vectors[:, : -rank - 1 : -1]
    if values[-rank] < _GRAM_RESOLUTION * values[-1]:
        right = np.linalg.qr(adjoint(adjoint(basis) @ matrix))[0]
        return np.linalg.qr(matrix @ right)[0]
    return np.ascontiguousarray(basis)
