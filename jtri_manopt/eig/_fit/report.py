"""Report: give the answer in the user's units, and check it on the given matrices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    cluster_means,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._base.reasons import worded
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import (
    EXACT,
    ROUNDING,
    Family,
    stacks,
    verdicts,
)
from jtri_manopt.eig._fields import (
    backward_errors,
    flag_backward_errors,
    noise_fields,
    unit_columns,
)
from jtri_manopt.eig._fit.estimate import Estimate
from jtri_manopt.eig._fit.noise_model import NoiseModel
from jtri_manopt.eig._fit.structure import Structure, invariant_subspace
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, clusters_of, columns_of
from jtri_manopt.solve import Run


def report(
    request: Request,
    run: Run,
    noise: NoiseModel,
    structure: Structure,
    estimate: Estimate,
) -> EigResult:
    """Return the result, checked against the matrices as they were given."""
    given = request.given
    family = run.family
    eigenvalues = _in_given_units(given, family, estimate.eigenvalues)
    explained = _explained_backward_error(family, noise)
    if structure.commutes:
        vectors = estimate.vectors.astype(family.stack.dtype, copy=False)
        vectors = unit_columns(family.scaling.balance[:, None] * vectors)
        errors = backward_errors(given.matrices, eigenvalues, vectors, explained)
    else:
        vectors = family.scaling.given_flag(estimate.vectors)
        errors = flag_backward_errors(given.matrices, eigenvalues, vectors)

    status = estimate.status if run.result.converged else run.result.status
    is_unexplained = status is Status.CONVERGED and not errors.max() <= explained
    if is_unexplained or verdicts.is_poor_fit(family, run.model):
        status = Status.POOR_FIT
    reason = worded(structure.reason)
    if reason and status is Status.POOR_FIT:
        reason = "no common eigenbasis was found: the fit is poor"

    has_vectors = not reason or request.options.keeps_vectors
    span = None
    if not reason:
        span = columns_of(vectors)
    elif structure.commutes:
        basis = family.scaling.balance[:, None] * run.model.point
        span = partial(invariant_subspace, basis, run.model.rotated)

    levels = noise.reported_variance(estimate.residual_variance) ** 0.5 * family.units
    if noise.stated is not None:
        levels = noise.stated / np.sqrt(given.weights)[:, None] / family.scaling.stretch
    fields = noise_fields(
        given, levels[:, 0] * family.scaling.stretch, noise.stated, is_pencil=False
    )
    # No error bar should claim more than the stored digits hold.
    digits = EPS * family.stored_norm / family.stack.size**0.5 * family.units
    levels = np.maximum(levels, digits) * noise.widening
    return EigResult(
        eigenvalues=eigenvalues,
        eigenvectors=vectors if has_vectors else None,
        reason=reason,
        **fields,
        backward_errors=errors,
        clusters=clusters_of(structure.labels, eigenvalues, span),
        method=estimate.method.value,
        refined=estimate.refined,
        relative_residual=verdicts.relative_residual(family, run.model),
        status=status,
        _reason=structure.reason,
        _errors=partial(
            _standard_errors, estimate.gains, levels, _scatter(run, structure)
        ),
    )


def _in_given_units(given: Family, family: Family, eigenvalues: Array) -> Array:
    """Undo the scaling, and put back the traces that the stack leaves out."""
    shifts = given.shifts[:, None]
    eigenvalues = (eigenvalues * family.units).astype(family.stack.dtype) + shifts
    sizes = np.abs(eigenvalues).max(axis=1, keepdims=True)
    is_real = family.is_hermitian and (np.abs(shifts.imag) <= ROUNDING * sizes).all()
    return eigenvalues.real if is_real else eigenvalues


def _explained_backward_error(family: Family, noise: NoiseModel) -> float:
    """Return the largest backward error that the noise explains."""
    norms = safe_norm(family.matrices, axis=(1, 2))
    variance = max(noise.upper_variance, family.commutator_noise.variance)
    noise_norms = variance**0.5 * family.size * family.scale / np.sqrt(family.weights)
    shares = noise_norms / np.where(norms > 0, norms, np.inf)
    return verdicts.UNEXPLAINED**0.5 * float(safe_norm(shares)) + EXACT


def _scatter(run: Run, structure: Structure) -> Array:
    """Return how far the diagonals lie from the means that replace them, (N, d)."""
    diagonals = stacks.diagonals(run.model.rotated)
    labels = structure.labels
    if not structure.commutes:
        return np.zeros(diagonals.shape)
    deviations = squared_modulus(diagonals - cluster_means(diagonals, labels))
    return np.sqrt(cluster_means(deviations, labels)) * run.family.units


def _standard_errors(
    gains: Callable[[], Array], levels: Array, scatter: Array
) -> Array:
    if np.isnan(levels).any():
        return np.full(scatter.shape, np.nan)
    return np.hypot(levels * np.sqrt(gains()), scatter)
