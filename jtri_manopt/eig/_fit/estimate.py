"""Estimate: choose between diagonals, quotients and least squares.

All values are in the units of the family's stack. A *gain* is the first-order
variance of an eigenvalue under white noise of variance 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array, cluster_means
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import Eigenbasis, Family, SchurModel, stacks, verdicts
from jtri_manopt.eig._fit.eigen_model import DENSE_SIZE, EigenModel
from jtri_manopt.eig._fit.noise_model import NoiseModel
from jtri_manopt.eig._fit.probes import probed_gains
from jtri_manopt.eig._fit.structure import Structure
from jtri_manopt.eig._modal import diagonal_variances, have_strayed
from jtri_manopt.eig._result import Method
from jtri_manopt.optimizers import GaussNewton, NoiseStop, descend
from jtri_manopt.solve import Run

# The fit's normal equations have a condition of about κ(V)⁴.
LARGEST_REFINABLE_CONDITION = 1e4
_MAX_ITERATIONS = 200
# The fit stops at a step of this many standard errors.
_NEGLIGIBLE_STEP = 0.02
# Up to this size one factorization is cheaper than the probes, and exact.
_FORMED_SIZE = 22


class Estimate(NamedTuple):
    """Eigenvalues, their vectors, and how noise carries over to the eigenvalues.

    Attributes
    ----------
    method : Method
    eigenvalues : ndarray, shape (N, d)
    vectors : ndarray, shape (d, d)
    residual_variance : float
        This fit's residual, per degree of freedom; NaN if it has none.
    gains : callable
        Returns the gains, (N, d). It can be slow, so it is called on demand.
    refined : bool
        Whether the entries above the diagonal were used too.
    status : Status
    """

    method: Method
    eigenvalues: Array
    vectors: Array
    residual_variance: float
    gains: Callable[[], Array]
    refined: bool = True
    status: Status = Status.CONVERGED


def choose_method(
    run: Run, noise: NoiseModel, structure: Structure, *, refine: bool
) -> Method:
    """Choose the best estimate that the structure and the noise allow."""
    if structure.is_normal:
        return Method.UNITARY
    if not refine or structure.reason is not None:
        return Method.DIAGONALS
    if _is_white_in_eigenbasis(run, noise, structure):
        return Method.QUOTIENTS
    is_refinable = np.linalg.cond(structure.vectors) <= LARGEST_REFINABLE_CONDITION
    return Method.LEAST_SQUARES if is_refinable else Method.DIAGONALS


def estimate_eigenvalues(
    run: Run, noise: NoiseModel, structure: Structure, method: Method
) -> Estimate:
    """Return the estimate by this method; any other gives the diagonals."""
    if structure.is_normal:
        return _from_unitary_basis(run, structure)
    if method is Method.QUOTIENTS:
        return _from_quotients(run, noise, structure)
    if method is Method.LEAST_SQUARES:
        fitted = _from_least_squares(run.family, structure)
        # An unmerged Jordan block has no eigenbasis, so the search for one goes astray.
        shown = run.family.commutator_noise.variance_if_commuting
        limit = verdicts.UNEXPLAINED * max(noise.upper_variance, shown)
        if not fitted.residual_variance > limit:
            return fitted
    return _from_diagonals(run, noise, structure)


def _from_diagonals(run: Run, noise: NoiseModel, structure: Structure) -> Estimate:
    """Read the eigenvalues off the triangular matrices."""
    # Without commuting, equal diagonals need not be neighbours in any flag.
    labels = structure.labels if structure.commutes else np.arange(run.family.size)
    return Estimate(
        Method.DIAGONALS,
        cluster_means(stacks.diagonals(run.model.rotated), labels),
        structure.vectors,
        _per_freedom(run.model.cost, run.family.freedom),
        partial(_gains_of_diagonals, run.model, labels, noise.upper_variance),
        refined=False,
    )


def _gains_of_diagonals(model: SchurModel, labels: Array, variance: float) -> Array:
    stack = model.rotated

    def pull(noise: Array) -> Array:
        return stacks.jacobian_adjoint(stack, stacks.lower(noise))

    def response(step: Array) -> Array:
        turn = stacks.skew(step)
        change = np.einsum("ink,ki->ni", stack, turn)
        return cluster_means(change - np.einsum("ik,kni->ni", turn, stack), labels)

    direct = 1 / np.bincount(labels)[labels]
    return probed_gains(model, stack.shape, pull, response, direct, damping=variance)


def _from_unitary_basis(run: Run, structure: Structure) -> Estimate:
    """Take the diagonals of a normal family, which are its least-squares fit."""
    family = run.family
    labels = structure.labels
    eigenvalues = cluster_means(stacks.diagonals(run.model.rotated), labels)
    # Real symmetric noise has twice the variance on the diagonal as off it.
    is_symmetric = family.is_hermitian and family.matrices.dtype.kind != "c"
    gains = (2 if is_symmetric else 1) / np.bincount(labels)[labels]
    return Estimate(
        Method.UNITARY,
        eigenvalues.real if family.is_hermitian else eigenvalues,
        structure.vectors,
        _per_freedom(run.model.cost, family.freedom),
        partial(np.asarray, gains),
    )


def _is_white_in_eigenbasis(run: Run, noise: NoiseModel, structure: Structure) -> bool:
    """Test whether the noise is nearer white in the eigenbasis than as it was given.

    White noise of variance ``s²`` shows there as ``s² κ_i²``, and noise that is white
    there as about ``s²``. The rule is at their geometric middle, but never within
    what chance allows white noise.
    """
    family = run.family
    if not family.freedom or verdicts.is_exact(family, run.model):
        return False
    basis = Eigenbasis(family.stack, structure.vectors)
    gains = _quotient_variances(basis, structure.labels) / noise.upper_variance
    chance = verdicts.variance_ratio_limit(family.freedom, family.freedom)
    limits = basis.conditions**2 / np.maximum(basis.conditions, chance)
    return bool(np.median(limits / gains) > 1)


def _from_quotients(run: Run, noise: NoiseModel, structure: Structure) -> Estimate:
    """Take two-sided Rayleigh quotients, after one correction of the vectors."""
    stack = run.family.stack
    labels = structure.labels
    first = Eigenbasis(stack, structure.vectors)
    gains = _quotient_variances(first, labels) / noise.upper_variance
    second = Eigenbasis(stack, first.corrected(labels))
    quotients = cluster_means(second.eigenvalues, labels)
    diagonals = cluster_means(stacks.diagonals(run.model.rotated), labels)
    has_strayed = have_strayed(quotients, diagonals)
    if has_strayed.all():
        return _from_diagonals(run, noise, structure)
    return Estimate(
        Method.QUOTIENTS,
        np.where(has_strayed, diagonals, quotients),
        np.where(has_strayed, first.vectors, second.corrected(labels)),
        noise.upper_variance,
        partial(np.asarray, gains),
    )


def _quotient_variances(basis: Eigenbasis, labels: Array) -> Array:
    """Return the variances of the quotients, (d,), from the noise beside them."""
    return diagonal_variances(basis.leftover(labels) / (len(basis.eigenvalues) - 1))


def _from_least_squares(family: Family, structure: Structure) -> Estimate:
    """Fit ``V diag(λ_n) V⁻¹`` by Gauss-Newton."""
    matrices = np.ascontiguousarray(family.stack.transpose(1, 0, 2))
    count, size, _ = matrices.shape
    # The cost is about N − 1 times what a standard error in every unknown adds to it.
    # A small fit converges so fast that it may as well have a few more digits.
    tolerance = 1e-10 if size <= DENSE_SIZE else _NEGLIGIBLE_STEP**2 / count
    optimizer = GaussNewton(
        verbosity=0, max_iterations=_MAX_ITERATIONS, tolerance=tolerance
    )
    linearize = partial(EigenModel, matrices, structure.labels)
    stop = NoiseStop(2 * family.freedom, is_final_fit=True)
    result, model = descend(optimizer, linearize, structure.vectors, stop=stop)
    sizes = np.bincount(structure.labels)
    freedom = (count - 1) * size**2 + int(sizes @ sizes) - count * len(sizes)
    return Estimate(
        Method.LEAST_SQUARES,
        model.eigenvalues,
        model.point,
        _per_freedom(model.cost, freedom if family.freedom else 0),
        partial(_gains_of_least_squares, model),
        status=result.status,
    )


def _gains_of_least_squares(model: EigenModel) -> Array:
    count, size = model.eigenvalues.shape
    known = model.own_variances
    if size <= _FORMED_SIZE:
        return known + model.added_variances()
    shape = (count, size, size)
    return probed_gains(
        model, shape, model.pull, model.response, known, takes_blocks=True
    )


def _per_freedom(cost: float, freedom: int) -> float:
    return cost / freedom if freedom else np.nan
