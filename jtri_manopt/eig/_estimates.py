"""The three estimates of the joint eigenvalues, each with its variances.

All values are in the units of the problem's normalized, traceless stack.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, gaussian, squared_modulus, squared_norm
from jtri_manopt._base.status import Status
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt.eig._clusters import NoEigenbasis, cluster_means
from jtri_manopt.eig._model import DENSE_SIZE, EigenModel
from jtri_manopt.optimizers._gauss_newton import GaussNewton
from jtri_manopt.solve._runner import Attempt

_SIMULATIONS = 64
_MAX_ITERATIONS = 200


class Estimate(NamedTuple):
    """Eigenvalues (N, d) and eigenvectors, and how noise carries over to them.

    ``unit_variances(s²)`` returns the variances, (N, d), divided by ``s²``. It can
    be slow, so it is called on demand; and it pickles.
    """

    eigenvalues: Array
    eigenvectors: Array | None
    noise_variance: float
    unit_variances: Callable[[float], Any]
    status: Status


def from_diagonals(attempt: Attempt, labels: Array, vectors: Array | None) -> Estimate:
    """Read the eigenvalues off the triangular matrices."""
    rotated = attempt.model.rotated
    triangles = np.triu(rotated.transpose(1, 0, 2))
    return Estimate(
        cluster_means(diagonals(rotated), labels),
        vectors,
        attempt.model.cost / attempt.freedom if attempt.freedom else np.nan,
        partial(_simulate, partial(_solve_diagonals, labels), triangles),
        attempt.result.status,
    )


def from_hermitian(attempt: Attempt, labels: Array) -> Estimate:
    """Take the triangularizer as the eigenvectors: it is the least-squares fit."""
    estimate = from_diagonals(attempt, labels, attempt.model.point)
    # Real symmetric noise has twice the variance on the diagonal as off it.
    factor = 1 if attempt.family.matrices.dtype.kind == "c" else 2
    variances = factor / np.bincount(labels)[labels]
    return estimate._replace(
        eigenvalues=estimate.eigenvalues.real,
        unit_variances=partial(_known, variances),
    )


def from_least_squares(attempt: Attempt, labels: Array, vectors: Array) -> Estimate:
    """Fit ``V diag(λ_n) V⁻¹`` by Gauss-Newton, starting at ``vectors``."""
    matrices = np.ascontiguousarray(attempt.family.stack.transpose(1, 0, 2))
    count, size, _ = matrices.shape
    optimizer = GaussNewton(verbosity=0, max_iterations=_MAX_ITERATIONS)
    result, model = optimizer._minimize(partial(EigenModel, matrices, labels), vectors)
    sizes = np.bincount(labels)
    freedom = (count - 1) * size**2 + int(sizes @ sizes) - count * len(sizes)
    exceeds = model.cost > 100 * model.rounding**2 and freedom > 0
    if result.converged and exceeds and not attempt.explains(model.cost, freedom):
        raise NoEigenbasis(
            "the best diagonalizable family fits far worse than a triangular one"
        )
    if size <= DENSE_SIZE:
        unit_variances = partial(_known, model.unit_variances())
    else:
        fitted = model.point * model.eigenvalues[:, None] @ np.linalg.inv(model.point)
        refit = partial(_solve_least_squares, labels, model.point)
        unit_variances = partial(_simulate, refit, fitted)
    variance = model.cost / freedom if attempt.freedom else np.nan
    status = result.status if attempt.result.converged else attempt.result.status
    return Estimate(model.eigenvalues, model.point, variance, unit_variances, status)


def _known(unit_variances: Array, noise_variance: float) -> Array:
    return unit_variances


def _simulate(
    estimator: Callable[[Array], Array], clean: Array, variance: float
) -> Array:
    """Return the estimator's variances over fresh noise on the fitted family."""
    # Noise near rounding level would measure the rounding instead.
    level = (
        max(variance, (1e4 * EPS) ** 2 * squared_norm(clean) / clean.size, 1e-100)
        ** 0.5
    )
    rng, center = np.random.default_rng(0), estimator(clean)
    total = np.zeros(center.shape)
    for _ in range(_SIMULATIONS):
        noise = level * gaussian(rng, clean.shape, clean.dtype.kind == "c")
        total += squared_modulus(estimator(clean + noise) - center)
    return total / (_SIMULATIONS * level**2)


def _rough_optimizer() -> GaussNewton:
    return GaussNewton(verbosity=0, max_iterations=10, tolerance=1e-5)


def _solve_diagonals(labels: Array, triangles: Array) -> Array:
    problem = Family(triangles)
    result, _ = _rough_optimizer()._minimize(problem.linearize, np.eye(len(labels)))
    return cluster_means(problem.diagonals(result.point), labels)


def _solve_least_squares(labels: Array, start: Array, matrices: Array) -> Array:
    _, model = _rough_optimizer()._minimize(
        partial(EigenModel, matrices, labels), start
    )
    return model.eigenvalues
