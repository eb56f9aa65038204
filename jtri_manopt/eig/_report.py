"""Turn the best answer into a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jtri_manopt._base.estimates import estimated, freedom_of
from jtri_manopt._base.linalg import EPS, Array, Seed, safe_norm
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import ROUNDING
from jtri_manopt.eig._result import EigResult, clusters_of, in_order, labels_of
from jtri_manopt.eig._solution import Request
from jtri_manopt.eig._verify import Answer, best_answer, stack_units
from jtri_manopt.schur._order import permutation_of


def solved(family: Family, request: Request, order: Any, rng: Seed) -> EigResult:
    """Return the result for checked input, without a warning."""
    # Multiples of the identity hold no noise, and would dilute that of the rest.
    telling, rest = _telling(family), family
    if not telling.all():
        rest = family.replace(
            matrices=family.matrices[telling], weights=family.weights[telling]
        )
    answer = best_answer(rest, request, np.random.default_rng(rng))
    result = _reported(rest, answer, request.noise)
    if not telling.all():
        result = _with_scalars(result, family, telling)
    return in_order(result, permutation_of(order, result.eigenvalues))


def _telling(family: Family) -> Array:
    """Mark the matrices, (N,), that are not scalar; all, if fewer than two are."""
    diagonals = np.einsum("nii->ni", family.matrices)
    spreads = np.abs(diagonals - family.shifts[:, None]).max(axis=1)
    limits = ROUNDING * np.abs(family.shifts)
    telling = spreads > limits
    for n in np.flatnonzero(~telling):
        rest = family.matrices[n] - np.diag(diagonals[n])
        telling[n] = np.abs(rest).max() > limits[n]
    return telling | (telling.sum() < 2)


def _reported(given: Family, answer: Answer, noise: float | None) -> EigResult:
    solution, estimate = answer.solution, answer.solution.estimate
    family, stretch = solution.units.family, solution.units.stretch
    units, roots = stack_units(solution), np.sqrt(given.weights)
    if noise is None:
        levels, freedom = estimate.variance**0.5 * units, max(family.freedom, 1)
        noise_levels = estimated(levels[:, 0] * stretch, freedom)
        noise = estimated(safe_norm(noise_levels * roots) / family.count**0.5, freedom)
    else:
        noise_levels = noise / roots
        levels = noise_levels[:, None] / stretch
    # No error bar should claim more than the stored digits hold.
    digits = EPS * family.stored_norm / (family.count * family.size**2) ** 0.5
    levels = np.maximum(levels, digits * units) * solution.widening
    scatter = np.sqrt(solution.scatter) * units
    reason = solution.reason and f"no common eigenbasis exists: {solution.reason}"
    if reason and answer.status is Status.POOR_FIT:
        reason = "no common eigenbasis was found: the fit is poor"
    return EigResult(
        eigenvalues=answer.eigenvalues,
        eigenvectors=None if reason else answer.vectors,
        reason=reason,
        noise=noise,
        noise_levels=noise_levels,
        backward_errors=answer.backward_errors,
        clusters=clusters_of(solution.labels, answer.eigenvalues),
        method=estimate.method,
        refined=estimate.refined,
        relative_residual=verdicts.relative_residual(family, solution.model),
        status=answer.status,
        _errors=partial(_standard_errors, estimate.gains, levels, scatter, family.size),
    )


def _standard_errors(
    gains: Callable[[], Array], levels: Array, scatter: Array, size: int
) -> Array:
    if np.isnan(levels).any():
        return np.full((len(levels), size), np.nan)
    return np.hypot(levels * np.sqrt(gains()), scatter)


def _with_scalars(result: EigResult, family: Family, telling: Array) -> EigResult:
    """Put back the rows of the multiples of the identity."""
    shifts = family.shifts if family.shifts[~telling].imag.any() else family.shifts.real
    freedom = freedom_of(result.noise)
    levels = (result.noise if freedom is None else 0) / np.sqrt(family.weights)
    errors = ROUNDING * np.abs(shifts) + levels / family.size**0.5
    levels[telling] = result.noise_levels
    eigenvalues = _filled(result.eigenvalues, telling, shifts)
    return replace(
        result,
        eigenvalues=eigenvalues,
        noise_levels=levels if freedom is None else estimated(levels, freedom),
        clusters=clusters_of(labels_of(result), eigenvalues),
        _errors=partial(_filled_errors, result, telling, errors),
    )


def _filled(rows: Array, telling: Array, constants: Array) -> Array:
    filled = constants[:, None] + np.zeros_like(rows[0])
    filled[telling] = rows
    return filled


def _filled_errors(result: EigResult, telling: Array, constants: Array) -> Array:
    return _filled(result.standard_errors, telling, constants)
