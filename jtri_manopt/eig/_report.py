"""Report: give the answer in the user's units, and check it on the given matrices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jtri_manopt._base.estimates import estimated, freedom_of
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    binary_scale,
    cluster_means,
    leading_phases,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._base.reasons import worded
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import (
    EXACT,
    ROUNDING,
    Family,
    shifted_svd,
    stacks,
    verdicts,
)
from jtri_manopt.eig._estimate import Estimate
from jtri_manopt.eig._noise_model import NoiseModel
from jtri_manopt.eig._result import EigResult, clusters_of, columns_of, with_new_means
from jtri_manopt.eig._structure import Structure, invariant_subspace
from jtri_manopt.solve import Run


def report(
    given: Family, run: Run, noise: NoiseModel, structure: Structure, estimate: Estimate
) -> EigResult:
    """Return the result, checked against the matrices as they were given."""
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

    span = None
    if not reason:
        span = columns_of(vectors)
    elif structure.commutes:
        basis = family.scaling.balance[:, None] * run.model.point
        span = partial(invariant_subspace, basis, run.model.rotated)

    levels = noise.reported_variance(estimate.residual_variance) ** 0.5 * family.units
    if noise.stated is not None:
        levels = noise.stated / np.sqrt(given.weights)[:, None] / family.scaling.stretch
    fields = noise_fields(given, levels[:, 0] * family.scaling.stretch, noise.stated)
    # No error bar should claim more than the stored digits hold.
    digits = EPS * family.stored_norm / family.stack.size**0.5 * family.units
    levels = np.maximum(levels, digits) * noise.widening
    return EigResult(
        eigenvalues=eigenvalues,
        eigenvectors=None if reason else vectors,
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


def noise_fields(
    given: Family, levels: Array, stated: float | None, is_pencil: bool = False
) -> dict[str, Any]:
    """Return a result's noise levels: the stated ones, or these as marked estimates."""
    roots = np.sqrt(given.weights)
    levels = levels if stated is None else stated / roots
    fields = {"noise": stated, "noise_levels": levels, "b_noise_level": None}
    freedom = given.freedom
    if is_pencil:
        fields |= {"noise_levels": levels[:-1], "b_noise_level": float(levels[-1])}
        freedom = (given.count - 2) * given.size * (given.size - 1)
    if stated is None:
        common = safe_norm(levels * roots) / len(roots) ** 0.5
        fields["noise"] = estimated(common, freedom or 1)
        fields["noise_levels"] = estimated(fields["noise_levels"], freedom or 1)
    return fields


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
        residuals, best = shifted_svd(stack, values[:, index])
        errors[index] = residuals[-1]
        # Equal eigenvalues would all get the same vector.
        if (values == values[:, [index]]).all(axis=0).sum() == 1:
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
    homogeneous = np.vstack(
        [np.where(is_finite, eigenvalues, 0), np.ones(vectors.shape[1])]
    )
    stack, values = _of_unit_norm(slices, homogeneous)
    images = stacks.right_multiply(stack, vectors)
    values /= np.maximum(safe_norm(values, axis=0), 1e-300)
    misses = images - values * (values.conj() * images).sum(axis=1, keepdims=True)
    of_infinite = np.linalg.norm(images[:, -1], axis=0)
    return np.where(is_finite, np.linalg.norm(misses, axis=(0, 1)), of_infinite)


def non_scalar(family: Family) -> Array:
    """Mark the matrices, (N,), that are no multiples of I; all, if under two are."""
    diagonals = np.einsum("nii->ni", family.matrices)
    limits = ROUNDING * np.abs(family.shifts)
    marked = np.abs(diagonals - family.shifts[:, None]).max(axis=1) > limits
    for n in np.flatnonzero(~marked):
        marked[n] = np.abs(family.matrices[n] - np.diag(diagonals[n])).max() > limits[n]
    return marked | (marked.sum() < 2)


def with_scalar_matrices(result: EigResult, family: Family, kept: Array) -> EigResult:
    """Put back the rows of the multiples of the identity, which are not ``kept``."""
    shifts = family.shifts if family.shifts[~kept].imag.any() else family.shifts.real
    freedom = freedom_of(result.noise)
    levels = (result.noise if freedom is None else 0) / np.sqrt(family.weights)
    errors = ROUNDING * np.abs(shifts) + levels / family.size**0.5
    levels[kept] = result.noise_levels
    eigenvalues = among_constants(result.eigenvalues, kept, shifts)
    return replace(
        result,
        eigenvalues=eigenvalues,
        noise_levels=levels if freedom is None else estimated(levels, freedom),
        clusters=with_new_means(result.clusters, eigenvalues),
        _errors=partial(_errors_among_constants, result, kept, errors),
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


def _of_unit_norm(matrices: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """Return the stack and the eigenvalues, with each matrix of norm 1."""
    largest = binary_scale(matrices, axis=(1, 2))[:, None]
    stack = np.divide(matrices.transpose(1, 0, 2), largest, order="C")
    norms = stacks.norms(stack)[:, None]
    norms[norms == 0] = np.inf
    stack /= norms
    return stack, eigenvalues / largest / norms


def _scatter(run: Run, structure: Structure) -> Array:
    """Return how far the diagonals lie from the means that replace them, (N, d)."""
    diagonals, labels = stacks.diagonals(run.model.rotated), structure.labels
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


def among_constants(rows: Array, kept: Array, constants: Array) -> Array:
    """Return the ``kept`` rows, with constant ones between them: (N, d)."""
    filled = constants[:, None] + np.zeros_like(rows[0])
    filled[kept] = rows
    return filled


def _errors_among_constants(result: EigResult, kept: Array, constants: Array) -> Array:
    return among_constants(result.standard_errors, kept, constants)
