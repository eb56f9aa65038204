"""The estimates of the joint eigenvalues, each with its variances.

All values are in the units of the family's stack.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, squared_modulus
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import common_vectors, verdicts
from jtri_manopt._triangular.eigenbasis import Eigenbasis
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.stacks import diagonals
from jtri_manopt._triangular.starts import ExactStart
from jtri_manopt.eig import _variances
from jtri_manopt.eig._clusters import cluster_means
from jtri_manopt.eig._model import DENSE_SIZE, EigenModel
from jtri_manopt.optimizers import GaussNewton, descend

# The fit's normal equations have a condition of about κ(V)⁴.
LARGEST_REFINABLE_CONDITION = 1e4
_MAX_ITERATIONS = 200
# The fit stops at a step of this many standard errors. A small one converges so
# fast that it may as well finish.
_NEGLIGIBLE, _SMALL_TOLERANCE = 0.02, 1e-12
# Polishing one eigenvalue takes d³ operations. This many take a few milliseconds.
_POLISHING_WORK = 1_200_000


class Estimate(NamedTuple):
    """Eigenvalues, eigenvectors, and how noise carries over to the eigenvalues.

    Attributes
    ----------
    eigenvalues : ndarray, shape (N, d)
    vectors : ndarray, shape (d, d)
    method : str
    variance : float
        That of the noise on one entry, by this fit; NaN if it leaves no residual.
    gains : callable
        Returns the eigenvalues' variances, (N, d), over that of the noise. It can
        be slow, so it is called on demand; and it pickles.
    refined : bool
        Whether this is the least-squares fit.
    status : Status
    """

    eigenvalues: Array
    vectors: Array
    method: str
    variance: float
    gains: Callable[[], Array]
    refined: bool = False
    status: Status = Status.CONVERGED


def from_diagonals(
    family: Family, model: SchurModel, labels: Array, variance: float
) -> Estimate:
    """Read the eigenvalues off the triangular matrices."""
    return Estimate(
        cluster_means(diagonals(model.rotated), labels),
        model.point,
        "triangular diagonals",
        model.cost / family.freedom if family.freedom else np.nan,
        partial(_variances.of_diagonals, model, labels, variance),
    )


def from_normal(family: Family, model: SchurModel, labels: Array) -> Estimate:
    """Take the triangularizer as the eigenvectors: it is the least-squares fit."""
    eigenvalues = cluster_means(diagonals(model.rotated), labels)
    # Real symmetric noise has twice the variance on the diagonal as off it.
    is_symmetric = family.is_hermitian and family.matrices.dtype.kind != "c"
    return Estimate(
        eigenvalues.real if family.is_hermitian else eigenvalues,
        model.point,
        "least squares, with a unitary basis",
        model.cost / family.freedom if family.freedom else np.nan,
        partial(np.asarray, (1 + is_symmetric) / np.bincount(labels)[labels]),
        refined=True,
    )


def from_exact_basis(family: Family, start: ExactStart, refine: bool) -> Estimate:
    """Take the Rayleigh quotients, and polish those that rounding has hurt most."""
    basis, step = start.basis, start.correction
    eigenvalues, vectors = basis.eigenvalues.copy(), basis.corrected(step)
    vectors /= np.linalg.norm(vectors, axis=0)
    variance, gains = np.nan, basis.conditions**2
    if family.freedom:
        variance = max(
            family.noise.commutator, (EPS * family.norm) ** 2 / basis.rest.size
        )
    # Polishing under a fifth of them would hardly lower the largest error.
    budget = _POLISHING_WORK // family.size**3
    if family.freedom and refine and 5 * budget >= family.size:
        errors = _quotient_variances(basis.leftover(step), family.count) / variance
        worst = np.argsort(-errors)[:budget]
        # These variances are rough, so ask for a clear gain.
        if len(worst := worst[errors[worst] > 4]):
            moved, joint = common_vectors.polished(basis.stack, vectors[:, worst])
            # The step's equations square the condition, so it may take several.
            for _ in range(
                2 * int(basis.conditions.max() > LARGEST_REFINABLE_CONDITION)
            ):
                moved, joint = common_vectors.polished(basis.stack, moved)
            _, quotients = common_vectors.residuals(basis.stack, moved)
            # A change beyond two of the quotients' own errors is the polish's error.
            # Where it promises a gain of many digits, up to ten of them are let pass.
            changes = squared_modulus(quotients - eigenvalues[:, worst]).mean(axis=0)
            promise = errors[worst] / joint
            allowed = np.clip(promise**0.5, 4, 100) * variance * errors[worst]
            is_better = (promise > 4) & (changes < allowed)
            better = worst[is_better]
            eigenvalues[:, better] = quotients[:, is_better]
            vectors[:, better], gains[better] = moved[:, is_better], joint[is_better]
    # For a moderate condition number all estimates agree, up to rounding.
    refined = refine and np.linalg.norm(basis.conditions) <= LARGEST_REFINABLE_CONDITION
    method = "Rayleigh quotients of exact data"
    return Estimate(
        eigenvalues,
        vectors,
        method,
        variance,
        partial(np.asarray, gains),
        bool(refined),
    )


def from_modal_noise(
    family: Family, labels: Array, vectors: Array, variance: float
) -> Estimate | None:
    """Return the Rayleigh quotients, if the noise is nearer white in the eigenbasis.

    White noise of variance ``s²`` shows there as ``s² κ_i²``, and noise that is white
    there as about ``s²``. The rule is at their geometric middle, but never within
    what chance allows white noise.
    """
    if not family.freedom:
        return None
    free = labels[:, None] != labels
    basis = Eigenbasis(family.stack, vectors)
    step = basis.correction(free)
    errors = _quotient_variances(basis.leftover(step), family.count) / variance
    chance = verdicts.variance_ratio_limit(family.freedom, family.freedom)
    shortfalls = basis.conditions**2 / errors
    if not np.median(shortfalls / np.maximum(basis.conditions, chance)) > 1:
        return None
    basis = Eigenbasis(family.stack, basis.corrected(step))
    return Estimate(
        cluster_means(basis.eigenvalues, labels),
        basis.corrected(basis.correction(free)),
        "Rayleigh quotients, as the noise is not white",
        variance,
        partial(np.asarray, errors),
        refined=True,
    )


def from_least_squares(family: Family, labels: Array, vectors: Array) -> Estimate:
    """Fit ``V diag(λ_n) V⁻¹`` by Gauss-Newton, starting at ``vectors``."""
    matrices = np.ascontiguousarray(family.stack.transpose(1, 0, 2))
    count, size, _ = matrices.shape
    # The cost is about N − 1 times what a standard error in every unknown adds to it.
    tolerance = _SMALL_TOLERANCE if size <= DENSE_SIZE else _NEGLIGIBLE**2 / count
    optimizer = GaussNewton(
        verbosity=0, max_iterations=_MAX_ITERATIONS, tolerance=tolerance
    )
    result, model = descend(optimizer, partial(EigenModel, matrices, labels), vectors)
    sizes = np.bincount(labels)
    freedom = (count - 1) * size**2 + int(sizes @ sizes) - count * len(sizes)
    return Estimate(
        model.eigenvalues,
        model.point,
        "least squares",
        model.cost / freedom if family.freedom else np.nan,
        partial(_variances.of_least_squares, model),
        True,
        result.status,
    )


def _quotient_variances(leftover: Array, count: int) -> Array:
    """Return the variances of the quotients, (d,), from the noise beside them.

    Noise ``P E Q`` with a white ``E`` has variances ``a_i b_j`` in any basis. The
    energies off the diagonal, (d, d), give the factors, and so the diagonal.
    """
    size = len(leftover)
    energies, columns = leftover / (count - 1) + 1e-150, np.ones(size)
    np.fill_diagonal(energies, 0)
    for _ in range(3):
        rows = energies @ (1 / columns) / (size - 1)
        columns = (1 / rows) @ energies / (size - 1)
    return rows * columns
