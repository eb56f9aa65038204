"""The eigenvectors of a triangular form, or the reason why it has too few."""

import numpy as np

from jtri_manopt._base.linalg import (
    TINY,
    Array,
    adjoint,
    binary_scale,
    graded_orthonormal_factor,
    identity,
    patternless,
    squared_modulus,
)
from jtri_manopt._base.reasons import Obstacle, Reason
from jtri_manopt._direct.clusters import REACH
from jtri_manopt._direct.form import Form, homogeneous, misses, residuals, substituted
from jtri_manopt._direct.slices import DEVIATES, Slices
from jtri_manopt._triangular import EXACT, ROUNDING, invert_upper


def eigenvectors(
    slices: Slices, form: Form, scales: Array, noise_excess: float
) -> tuple[Array, Reason | None]:
    """Return a vector for each eigenvalue, (d, d), and why they are no eigenbasis.

    Back substitution finds an eigenbasis if there is one. So a vector that fails its
    equation, by far more than the errors of that row, shows that there is none.
    ``scales`` and ``noise_excess`` are those of `Blocks`.
    """
    if not form.coupled.any():
        return form.right, None
    labels = form.labels
    upper, coordinates = _back_substitution(slices, form)
    if not np.isfinite(coordinates).all():
        return form.right, Reason(Obstacle.DEPENDENT)
    coordinates /= binary_scale(coordinates, axis=0)
    vectors = form.right @ coordinates

    # How far each vector may miss each equation: for the errors of the entries, and
    # for those of its eigenvalue.
    alphas, betas = homogeneous(form.eigenvalues)
    is_infinite = betas == 0
    vector_scales = scales @ np.abs(coordinates)
    spread = squared_modulus(form.left) @ slices.variances @ vector_scales**2
    spread = spread[:-1] * betas + spread[-1] * squared_modulus(alphas)[:, None]
    # Noise can pass for a Jordan block only up to about this many standard errors.
    limits = 10 * REACH * noise_excess * np.sqrt(spread)
    value_errors = np.where(is_infinite, 0, form.errors)[:, None]
    images_under_b = np.abs(upper[-1].diagonal() * coordinates.T).T
    limits += DEVIATES * slices.size * value_errors * images_under_b
    excess = np.abs(misses(upper @ coordinates, form.eigenvalues)) / limits
    excess = np.nan_to_num(excess).max(axis=(0, 1))

    # A cluster's first vector is an eigenvector even if the cluster is defective. The
    # commutators have passed already, so here only half the digits are asked for.
    is_first = labels == np.arange(slices.size)
    if slices.count > 1 and excess[is_first].max() > ROUNDING**-0.5:
        return vectors, Reason(Obstacle.NOT_COMMUTING)
    fails = (excess > 1) & ~is_first
    if not fails.any():
        return vectors, None
    column = fails.argmax()
    multiplicity = int(np.count_nonzero(labels == labels[column]))
    if is_infinite[column]:
        return vectors[:, labels], Reason(Obstacle.DEFECTIVE_AT_INFINITY, multiplicity)
    return vectors[:, labels], Reason(Obstacle.DEFECTIVE, multiplicity)


def _back_substitution(slices: Slices, form: Form) -> tuple[Array, Array]:
    """Return the slices in the form's bases, and their eigenvectors there, (d, d)."""
    images = slices.images(form.right)
    upper = form.triangles(images)
    alphas, betas = homogeneous(form.eigenvalues)
    is_infinite = betas == 0
    triangles = upper
    values = form.eigenvalues
    if is_infinite.any():
        # At inf only B is triangular, and one mixture can be made so.
        rows, columns = np.ix_(is_infinite, is_infinite)
        upper[:-1, rows, columns] = form.left[is_infinite] @ images[:-1, :, is_infinite]
        weights = 2 + patternless(slices.count)
        mixture = np.tensordot(weights, upper[:-1], 1)
        triangles = np.array([mixture, upper[-1]])
        triangles[:, is_infinite] = np.linalg.solve(
            mixture[rows, columns], triangles[:, is_infinite]
        )
        values = np.where(is_infinite, np.inf, weights @ alphas)[None]
    known = misses(np.triu(triangles, 1), values)
    above_diagonal = substituted(triangles, values, form.labels, known)
    return upper, identity(slices.size) + above_diagonal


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
    slices: Slices, form: Form, vectors: Array, tolerances: Array
) -> tuple[Array, Array]:
    """Return a normal family's orthonormal vectors, and the tolerances they meet."""
    matrices = slices.entries[:-1]
    # A normal matrix and its transpose stretch a real vector equally.
    probe = patternless(slices.size)
    if not np.allclose(*np.linalg.norm([matrices @ probe, probe @ matrices], axis=2)):
        return vectors, tolerances

    # How far a nearly unitary matrix is from unitary counts as its noise.
    norms = slices.norms[:-1, None] + TINY
    gram = adjoint(matrices) @ matrices / norms[..., None] ** 2 * slices.size
    defects = np.linalg.norm(gram - identity(slices.size), axis=(1, 2))[:, None]
    defects /= slices.size**0.5
    noise = np.where(defects <= EXACT, 2 * defects, 0)

    trial = graded_orthonormal_factor(vectors)
    limits = np.minimum(DEVIATES * slices.size * form.errors / norms, tolerances)
    if (residuals(slices, form.eigenvalues, trial) <= limits + noise).all():
        return trial, tolerances + noise
    return vectors, tolerances
