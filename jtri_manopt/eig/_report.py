"""Verify the solutions in the user's units, and report the best."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base.estimates import estimated
from jtri_manopt._base.linalg import EPS, Array, Seed, leading_phases, safe_norm
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import verdicts
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import ROUNDING
from jtri_manopt.eig import _verify
from jtri_manopt.eig._result import EigResult, clusters_of
from jtri_manopt.eig._solution import Request, Solution, solutions
from jtri_manopt.schur._order import permutation_of


def solved(family: Family, request: Request, order: Any, rng: Seed) -> EigResult:
    """Return the result for checked input, without a warning."""
    # Multiples of the identity hold no noise, and would dilute that of the rest.
    telling = _telling(family)
    given = family
    if not telling.all():
        given = family.replace(
            matrices=family.matrices[telling], weights=family.weights[telling]
        )
    answer = _best_answer(given, request, np.random.default_rng(rng))
    return _reported(family, telling, answer, request.noise, order)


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


def _best_answer(
    given: Family, request: Request, rng: np.random.Generator
) -> "_Answer":
    """Return the first answer that the noise explains, or else the least bad."""
    answers = []
    for solution in solutions(given, request, rng):
        answers.append(_verified(given, solution))
        if answers[-1].status is not Status.POOR_FIT:
            return answers[-1]
    return min(answers, key=lambda each: each.backward_errors.max())


class _Answer(NamedTuple):
    """A solution in the user's units and coordinates."""

    solution: Solution
    eigenvalues: Array
    vectors: Array
    backward_errors: Array
    status: Status


def _stack_units(solution: Solution) -> Array:
    """Return what 1 in the stack is in each given matrix, (N, 1)."""
    family, factors, _ = solution.units
    return (family.scale / np.sqrt(family.weights) * factors)[:, None]


def _verified(given: Family, solution: Solution) -> _Answer:
    estimate, units = solution.estimate, solution.units
    shifts, field = given.shifts[:, None], solution.model.point.dtype
    eigenvalues = estimate.eigenvalues * _stack_units(solution)
    is_real = np.abs(shifts.imag) <= ROUNDING * np.abs(eigenvalues + shifts).max(
        axis=1, keepdims=True
    )
    if units.family.is_hermitian and is_real.all():
        eigenvalues = eigenvalues.real + shifts.real
    else:
        eigenvalues = eigenvalues.astype(field, copy=False) + shifts
    limit = _verify.explained_error(solution)
    if solution.commutes:
        vectors = units.balance[:, None] * estimate.vectors.astype(field, copy=False)
        lengths = safe_norm(vectors, axis=0)
        vectors /= np.where(lengths > 0, lengths, 1) * leading_phases(vectors)
        errors = _verify.backward_errors(given.matrices, eigenvalues, vectors, limit)
    else:
        vectors = units.mapped_back(estimate.vectors)
        errors = _verify.flag_errors(given.matrices, eigenvalues, vectors)
    status = estimate.status
    if status is Status.CONVERGED and not errors.max() <= limit:
        status = Status.POOR_FIT
    return _Answer(solution, eigenvalues, vectors, errors, status)


def _reported(
    given: Family, telling: Array, answer: _Answer, noise: float | None, order: Any
) -> EigResult:
    solution, estimate = answer.solution, answer.solution.estimate
    family = solution.units.family
    units, roots = _stack_units(solution), np.sqrt(given.weights)
    if is_estimated := noise is None:
        levels = estimate.variance**0.5 * units
        noise_levels = np.zeros(given.count)
        noise_levels[telling] = levels[:, 0] * solution.units.stretch
        noise = float(safe_norm(noise_levels * roots)) / family.count**0.5
    else:
        noise_levels = noise / roots
        levels = noise_levels[telling, None] / solution.units.stretch
    # No error bar should claim more than the stored digits hold.
    digits = EPS * family.stored_norm / (family.count * family.size**2) ** 0.5
    levels = np.maximum(levels, digits * units) * solution.widening
    scatter = np.sqrt(solution.scatter) * units
    stated, freedom = noise_levels, max(family.freedom, 1)
    if is_estimated:
        noise, stated = estimated(noise, freedom), estimated(noise_levels, freedom)
    eigenvalues = np.repeat(given.shifts[:, None], given.size, axis=1)
    eigenvalues = eigenvalues if eigenvalues[~telling].imag.any() else eigenvalues.real
    eigenvalues = eigenvalues.astype(np.result_type(eigenvalues, answer.eigenvalues))
    eigenvalues[telling] = answer.eigenvalues
    order = permutation_of(order, eigenvalues)
    eigenvalues, labels = eigenvalues[:, order], solution.labels[order]
    reason = solution.reason and f"no common eigenbasis exists: {solution.reason}"
    if reason and answer.status is Status.POOR_FIT:
        reason = "no common eigenbasis was found: the fit is poor"
    floors = ROUNDING * np.abs(given.shifts) + noise_levels / given.size**0.5
    return EigResult(
        eigenvalues=eigenvalues,
        eigenvectors=None if solution.reason else answer.vectors[:, order],
        reason=reason,
        noise=noise,
        noise_levels=stated,
        backward_errors=answer.backward_errors[order],
        clusters=clusters_of(labels, eigenvalues),
        method=estimate.method,
        refined=estimate.refined,
        relative_residual=verdicts.relative_residual(family, solution.model),
        status=answer.status,
        _errors=partial(
            _standard_errors, estimate.gains, levels, scatter, order, telling, floors
        ),
    )


def _standard_errors(
    gains: Callable[[], Array],
    levels: Array,
    scatter: Array,
    order: Array,
    telling: Array,
    scalar_errors: Array,
) -> Array:
    errors = np.repeat(scalar_errors[:, None], len(order), axis=1)
    errors[telling] = np.nan
    if not np.isnan(levels).any():
        errors[telling] = np.hypot(levels * np.sqrt(gains()), scatter)[:, order]
    return errors
