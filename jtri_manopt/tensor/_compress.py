"""Compress a tensor to a small core by a sequentially truncated higher-order SVD."""

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint

# Below this share of the largest eigenvalue, a Gram matrix has too few digits left.
_GRAM_RESOLUTION = 1e-8
# The guess only feeds a start.
_IMPUTATIONS = 5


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
