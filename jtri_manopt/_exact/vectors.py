"""The eigenvectors of a triangular form, or the reason why it has too few."""

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    binary_scale,
    graded_orthonormal_factor,
    identity,
    patternless,
    squared_modulus,
)
from jtri_manopt._base.reasons import Obstacle, Reason
from jtri_manopt._exact.blocks import Blocks
from jtri_manopt._exact.clusters import REACH
from jtri_manopt._exact.form import homogeneous, misses, residuals, substituted
from jtri_manopt._exact.slices import DEVIATES, Slices
from jtri_manopt._triangular import EXACT, ROUNDING, invert_upper


def eigenvectors(slices: Slices, blocks: Blocks) -> tuple[Array, Reason | None]:
    """Return a vector for each eigenvalue, (d, d), and why they are no eigenbasis.

    Back substitution finds an eigenbasis if there is one. So a vector that fails its
    equation, by far more than the errors of that row, shows that there is none.
    """
    form, size = blocks.form, slices.size
    if blocks.noise == np.inf:
        return form.right, Reason(Obstacle.NOT_COMMUTING)
    if not form.coupled.any():
        return form.right, None
    values, labels, images = form.eigenvalues, form.labels, slices.images(form.right)
    alphas, betas = homogeneous(values)
    upper = solved = form.triangles(images)
    shifts, is_infinite = values, betas == 0
    if is_infinite.any():
        # At inf only B is triangular, and one mixture can be made so.
        weights = 2 + patternless(slices.count)
        corner = np.ix_(is_infinite, is_infinite)
        upper[:-1, corner[0], corner[1]] = (
            form.left[is_infinite] @ images[:-1, :, is_infinite]
        )
        solved = np.array([np.tensordot(weights, upper[:-1], 1), upper[-1]])
        rows = np.linalg.solve(solved[0][corner], solved[:, is_infinite])
        solved[:, is_infinite] = rows
        shifts = np.where(is_infinite, np.inf, weights @ alphas)[None]
    known = misses(np.triu(solved, 1), shifts)
    solution = identity(size) + substituted(solved, shifts, labels, known)
    if not np.isfinite(solution).all():
        return form.right, Reason(Obstacle.DEPENDENT)
    solution /= binary_scale(solution, axis=0)
    vectors, scales = form.right @ solution, blocks.scales @ np.abs(solution)

    spread = squared_modulus(form.left) @ slices.variances @ scales**2
    spread = spread[:-1] * betas + spread[-1] * squared_modulus(alphas)[:, None]
    # Noise can pass for a Jordan block only up to about this many standard errors.
    limits = 10 * REACH * blocks.noise * np.sqrt(spread)
    of_values = np.where(is_infinite, 0, form.errors)[:, None]
    limits += DEVIATES * size * of_values * np.abs(upper[-1].diagonal() * solution.T).T
    excess = np.abs(misses(upper @ solution, values)) / limits
    excess = np.nan_to_num(excess).max(axis=(0, 1))

    # A cluster's first vector is an eigenvector even if the cluster is defective. The
    # commutators have passed already, so here only half the digits are asked for.
    is_first = labels == np.arange(size)
    if slices.count > 1 and excess[is_first].max() > ROUNDING**-0.5:
        return vectors, Reason(Obstacle.NOT_COMMUTING)
    if not (fails := (excess > 1) & ~is_first).any():
        return vectors, None
    column = fails.argmax()
    obstacle = Obstacle.DEFECTIVE if betas[column] else Obstacle.DEFECTIVE_AT_INFINITY
    return vectors[:, labels], Reason(obstacle, np.sum(labels == labels[column]))


def b_orthogonal(
    slices: Slices, values: Array, vectors: Array, tolerances: Array
) -> Array:
    """Orthogonalize a definite problem's vectors, as far as their residuals allow."""
    if slices.is_standard:
        return graded_orthonormal_factor(vectors)
    gram = adjoint(vectors) @ slices.entries[-1] @ vectors
    # The vectors that B shrinks most are the least accurate, and come last.
    order = np.argsort(-gram.diagonal().real / squared_modulus(vectors).sum(axis=0))
    try:
        factor = np.linalg.cholesky(gram[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        return vectors
    trial = (vectors[:, order] @ invert_upper(adjoint(factor)))[:, np.argsort(order)]
    passes = (residuals(slices, values, trial) <= tolerances).all(axis=0)
    return np.where(passes, trial, vectors)


def orthonormal_if_normal(
    slices: Slices, values: Array, errors: Array, vectors: Array, tolerances: Array
) -> tuple[Array, Array]:
    """Return a normal family's orthonormal vectors, and the tolerances they meet.

    How far a nearly unitary matrix is from unitary counts as its noise.
    """
    matrices, probe = slices.entries[:-1], patternless(slices.size)
    if not np.allclose(*np.linalg.norm([matrices @ probe, probe @ matrices], axis=2)):
        return vectors, tolerances
    trial, norms = graded_orthonormal_factor(vectors), slices.norms[:-1, None] + 1e-290
    gram = adjoint(matrices) @ matrices / norms[..., None] ** 2 * slices.size
    defects = np.linalg.norm(gram - identity(slices.size), axis=(1, 2))[:, None]
    defects /= slices.size**0.5
    defects *= 2 * (defects <= EXACT)
    limits = np.minimum(DEVIATES * slices.size * errors / norms, tolerances) + defects
    if (residuals(slices, values, trial) <= limits).all():
        return trial, tolerances + defects
    return vectors, tolerances
