"""The fields that all routes fill alike: noise, vectors and backward errors."""

from typing import Any

import numpy as np

from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.estimates import estimated
from jtri_manopt._base.linalg import (
    Array,
    binary_scale,
    leading_phases,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._triangular import Family, shifted_svd, stacks


def noise_fields(
    given: Family, levels: Array, stated: float | None, *, is_pencil: bool
) -> dict[str, Any]:
    """Return a result's noise levels: the stated ones, or these as marked estimates."""
    root_weights = np.sqrt(given.weights)
    if stated is not None:
        levels = stated / root_weights
    if is_pencil:
        matrix_levels = levels[:-1]
        b_level = float(levels[-1])
        freedom = (given.count - 2) * given.size * (given.size - 1)
    else:
        matrix_levels = levels
        b_level = None
        freedom = given.freedom

    noise = stated
    if stated is None:
        common = safe_norm(levels * root_weights) / given.count**0.5
        noise = estimated(common, freedom or 1)
        matrix_levels = estimated(matrix_levels, freedom or 1)
    return {"noise": noise, "noise_levels": matrix_levels, "b_noise_level": b_level}


def unit_columns(vectors: Array) -> Array:
    """Give each nonzero column the length 1, and make its largest entry positive."""
    lengths = safe_norm(vectors, axis=0)
    return vectors / (np.where(lengths > 0, lengths, 1) * leading_phases(vectors))


def backward_errors(
    matrices: Array, eigenvalues: Array, vectors: Array, explained: float
) -> Array:
    """Return ``√Σ_n ‖M_n v − λ_n v‖² / ‖M_n‖²`` for each unit vector, (d,).

    Above ``explained`` the vector may be to blame, as balancing can cost it its small
    entries. It is then overwritten by the best one.
    """
    stack, values = _of_unit_norm(matrices, eigenvalues)
    residuals = stacks.right_multiply(stack, vectors) - vectors[:, None] * values
    errors = np.sqrt(squared_modulus(residuals).sum(axis=(0, 1)))
    errors[~vectors.any(axis=0)] = np.inf
    for index in np.flatnonzero(~(errors <= explained)):
        if is_overdue():  # Each takes an SVD, and a run that was cut short needs many.
            break
        residuals, best = shifted_svd(stack, values[:, index])
        errors[index] = residuals[-1]
        # Equal eigenvalues would all get the same vector.
        copies = np.count_nonzero((values == values[:, [index]]).all(axis=0))
        if copies == 1:
            vectors[:, index] = unit_columns(best[:, -1:])[:, 0]
    return errors


def flag_backward_errors(matrices: Array, eigenvalues: Array, point: Array) -> Array:
    """Return the same measure for matrices that share a flag and no eigenvectors.

    It is the change that makes diagonal ``i`` a block of its own, with these values.
    """
    stack, values = _of_unit_norm(matrices, eigenvalues)
    rotated = stacks.rotate(stack, point)
    misses = squared_modulus(stacks.diagonals(rotated) - values).sum(axis=0)
    return np.sqrt(energy_in_the_way(rotated) + misses)


def energy_in_the_way(stack: Array) -> Array:
    """Return the energy, (d,), that keeps each diagonal from being its own block."""
    # Entry (i, j) below the diagonal is in the way of the diagonals j, ..., i.
    return np.tril(stacks.lower_energies(stack).cumsum(axis=1)).sum(axis=0)


def pencil_backward_errors(slices: Array, eigenvalues: Array, vectors: Array) -> Array:
    """Return the relative change in the slices, (d,), that makes each pair exact.

    The images ``A_n x`` and ``B x`` must become ``λ_n y`` and ``y``, for one ``y``.
    """
    is_finite = np.isfinite(eigenvalues[0])
    finite_values = np.where(is_finite, eigenvalues, 0)
    homogeneous = np.vstack([finite_values, np.ones(vectors.shape[1])])
    stack, values = _of_unit_norm(slices, homogeneous)
    images = stacks.right_multiply(stack, vectors)
    values /= np.maximum(safe_norm(values, axis=0), 1e-300)
    misses = images - values * (values.conj() * images).sum(axis=1, keepdims=True)
    of_infinite = np.linalg.norm(images[:, -1], axis=0)
    return np.where(is_finite, np.linalg.norm(misses, axis=(0, 1)), of_infinite)


def _of_unit_norm(matrices: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """Return the stack and the eigenvalues, with each matrix of norm 1."""
    largest = binary_scale(matrices, axis=(1, 2))[:, None]
    stack = np.divide(matrices.transpose(1, 0, 2), largest, order="C")
    norms = stacks.norms(stack)[:, None]
    norms[norms == 0] = np.inf
    stack /= norms
    return stack, eigenvalues / largest / norms
