"""Check an answer against the matrices as they were given."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    binary_scale,
    leading_phases,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.common_vectors import shifted_svd
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import EXACT, ROUNDING
from jtri_manopt._triangular.verdicts import UNEXPLAINED
from jtri_manopt.eig._solution import Request, Solution, solutions


class Answer(NamedTuple):
    """A solution in the user's units and coordinates."""

    solution: Solution
    eigenvalues: Array
    vectors: Array
    backward_errors: Array
    status: Status


def best_answer(given: Family, request: Request, rng: np.random.Generator) -> Answer:
    """Return the first answer that the noise explains, or else the least bad."""
    answers = []
    for solution in solutions(given, request, rng):
        answers.append(_verified(given, solution))
        if answers[-1].status is not Status.POOR_FIT:
            return answers[-1]
    return min(answers, key=lambda each: each.backward_errors.max())


def stack_units(solution: Solution) -> Array:
    """Return what 1 in the stack is in each given matrix, (N, 1)."""
    family, factors, _ = solution.units
    return (family.scale / np.sqrt(family.weights) * factors)[:, None]


def _verified(given: Family, solution: Solution) -> Answer:
    estimate, units = solution.estimate, solution.units
    shifts, field = given.shifts[:, None], solution.model.point.dtype
    eigenvalues = estimate.eigenvalues * stack_units(solution)
    is_real = np.abs(shifts.imag) <= ROUNDING * np.abs(eigenvalues + shifts).max(
        axis=1, keepdims=True
    )
    if units.family.is_hermitian and is_real.all():
        eigenvalues = eigenvalues.real + shifts.real
    else:
        eigenvalues = eigenvalues.astype(field, copy=False) + shifts
    limit = _explained_error(solution)
    if solution.commutes:
        vectors = units.balance[:, None] * estimate.vectors.astype(field, copy=False)
        lengths = safe_norm(vectors, axis=0)
        vectors /= np.where(lengths > 0, lengths, 1) * leading_phases(vectors)
        errors = _backward_errors(given.matrices, eigenvalues, vectors, limit)
    else:
        vectors = units.mapped_back(estimate.vectors)
        errors = _flag_errors(given.matrices, eigenvalues, vectors)
    status = estimate.status
    if status is Status.CONVERGED and not errors.max() <= limit:
        status = Status.POOR_FIT
    return Answer(solution, eigenvalues, vectors, errors, status)


def _explained_error(solution: Solution) -> float:
    """Return the largest backward error that the noise explains."""
    family = solution.units.family
    sizes = safe_norm(family.matrices, axis=(1, 2))
    variance = max(solution.variance, family.noise.variance)
    levels = variance**0.5 * family.scale / np.sqrt(family.weights)
    shares = levels[sizes > 0] * family.size / sizes[sizes > 0]
    return UNEXPLAINED**0.5 * float(safe_norm(np.append(shares, 0))) + EXACT


def _backward_errors(
    matrices: Array, eigenvalues: Array, vectors: Array, limit: float
) -> Array:
    """Return ``√Σ_n ‖M_n v − λ_n v‖² / ‖M_n‖²`` for each unit vector, (d,).

    Above ``limit`` the vector may be to blame, so the best one is taken instead.
    """
    stack, values = _relative(matrices, eigenvalues)
    residuals = stacks.right_multiply(stack, vectors) - vectors[:, None] * values
    errors = np.sqrt(squared_modulus(residuals).sum(axis=(0, 1)))
    errors[~vectors.any(axis=0)] = np.inf
    for index in np.flatnonzero(~(errors <= limit)):
        errors[index] = shifted_svd(stack, values[:, index])[0][-1]
    return errors


def _flag_errors(matrices: Array, eigenvalues: Array, point: Array) -> Array:
    """Return the same measure for matrices that share a flag and no eigenvectors.

    It is the change that makes diagonal ``i`` a block of its own, with these values.
    """
    stack, values = _relative(matrices, eigenvalues)
    rotated = stacks.transform(adjoint(point), stack, point)
    lower = stacks.lower_energies(rotated)
    # Entry (i, j) below the diagonal is in the way of the diagonals j, ..., i.
    blocks = np.tril(lower.cumsum(axis=1)).sum(axis=0)
    misses = squared_modulus(stacks.diagonals(rotated) - values).sum(axis=0)
    return np.sqrt(blocks + misses)


def _relative(matrices: Array, eigenvalues: Array) -> tuple[Array, Array]:
    """Return the stack and the eigenvalues, with each matrix of norm 1."""
    scales = binary_scale(matrices, axis=(1, 2))[:, None]
    stack = np.divide(matrices.transpose(1, 0, 2), scales, order="C")
    norms = stacks.norms(stack)[:, None]
    norms[norms == 0] = np.inf
    return stack / norms, eigenvalues / scales / norms
