"""Report an exact family's or pencil's solution as an `EigResult`."""

from functools import partial
from typing import Any

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    binary_scale,
    each_of_order_one,
    graded_orthonormal_factor,
    patternless,
    safe_norm,
)
from jtri_manopt._base.reasons import Obstacle, commutes, worded
from jtri_manopt._exact import ExactSolution
from jtri_manopt._triangular import EXACT, Family, stacks
from jtri_manopt.eig._estimate import LARGEST_REFINABLE_CONDITION
from jtri_manopt.eig._report import (
    energy_in_the_way,
    flag_backward_errors,
    noise_fields,
    pencil_backward_errors,
    unit_columns,
)
from jtri_manopt.eig._result import EigResult, Method, Span, clusters_of, columns_of
from jtri_manopt.eig._structure import invariant_subspace


def report_exact(
    given: Family,
    scaled: Family,
    solution: ExactSolution,
    stated: float | None,
    refine: bool,
) -> EigResult:
    """Return the result for a family; ``scaled`` is the same after `scale`."""
    matrices, eigenvalues = given.matrices, solution.eigenvalues
    vectors = unit_columns(solution.vectors)
    flag = graded_orthonormal_factor(solution.basis) if solution.reason else vectors
    level = EPS * scaled.stored_norm / scaled.stack.size**0.5
    if commutes(solution.reason):
        errors = np.linalg.norm(solution.residuals, axis=0)
        if given.count > 1:
            level = max(level, scaled.commutator_noise.variance_if_commuting**0.5)
    else:
        errors = flag_backward_errors(matrices, eigenvalues, flag)
    levels = level * scaled.scaling.stretch * scaled.units[:, 0]
    noise = noise_fields(given, levels if given.freedom else levels * np.nan, stated)
    span = partial(_family_subspace, matrices, flag)
    return _result(given, solution, vectors, span, errors, noise, refine)


def report_exact_pencil(
    given: Family, solution: ExactSolution, stated: float | None, refine: bool
) -> EigResult:
    """Do the same for the slices of a pencil."""
    slices, eigenvalues = each_of_order_one(given.matrices), solution.eigenvalues
    vectors, span = unit_columns(solution.vectors), None
    errors = pencil_backward_errors(given.matrices, eigenvalues, vectors)
    if solution.reason:
        flag = graded_orthonormal_factor(solution.basis)
        mixture = _mixture_to_add(given.matrices, eigenvalues)
        left_flag = graded_orthonormal_factor((slices[-1] + mixture) @ flag)
        # The divisor is triangular in these flags, so its quotient is too.
        pair = np.triu(adjoint(left_flag) @ [slices[-1] + mixture, mixture] @ flag)
        span = partial(_pencil_subspace, pair, flag)
        if not commutes(solution.reason):
            slices /= np.linalg.norm(slices, axis=(1, 2), keepdims=True).clip(min=1)
            rotated = stacks.transform(adjoint(left_flag), slices.swapaxes(0, 1), flag)
            errors = np.sqrt(energy_in_the_way(rotated))
    levels = max(EPS, np.median(errors)) * safe_norm(
        given.matrices / given.size, axis=(1, 2)
    )
    has_residual = given.count > 2 and given.size > 1
    noise = noise_fields(
        given, levels if has_residual else levels * np.nan, stated, True
    )
    return _result(given, solution, vectors, span, errors, noise, refine)


def _result(
    given: Family,
    solution: ExactSolution,
    vectors: Array,
    span: Span,
    errors: Array,
    noise: dict[str, Any],
    refine: bool,
) -> EigResult:
    eigenvalues, reason = solution.eigenvalues, solution.reason
    if given.is_complex or np.iscomplexobj(eigenvalues):
        vectors = vectors.astype(complex)
        eigenvalues = (
            eigenvalues if solution.is_definite else eigenvalues.astype(complex)
        )
    if reason is None:
        span = columns_of(vectors)
    elif not commutes(reason):
        span = None
    elif reason.obstacle is not Obstacle.DEPENDENT:
        span = partial(_span_if_defective, vectors, span)
    standard_errors = solution.errors
    if np.isnan(noise["noise"]):  # Nothing shows that the entries have no other error.
        standard_errors = np.where(np.isinf(eigenvalues), np.inf, np.nan)
    return EigResult(
        eigenvalues=eigenvalues,
        eigenvectors=None if reason else vectors,
        reason=worded(reason),
        **noise,
        backward_errors=errors,
        clusters=clusters_of(solution.labels, eigenvalues, span),
        method=(Method.RELATIVE if solution.relative > EXACT else Method.EXACT).value,
        # For a moderate condition number they are the least-squares fit, to rounding.
        refined=refine
        and not reason
        and solution.relative <= EXACT
        and _is_well_conditioned(vectors),
        relative_residual=float(safe_norm(errors)) / len(errors) ** 0.5,
        status=solution.status,
        _errors=partial(np.asarray, standard_errors),
        _reason=reason,
    )


def _mixture_to_add(slices: Array, eigenvalues: Array) -> Array:
    """Return a mixture ``A`` for which ``A + B`` is regular, both being of size 1."""
    units = binary_scale(slices, axis=(1, 2))
    weights = (2 + patternless(len(eigenvalues))) / len(eigenvalues)
    finite = eigenvalues[:, np.isfinite(eigenvalues[0])] * (
        units[-1] / units[:-1, None]
    )
    thetas = patternless(8)
    pivots = np.abs(1 + np.outer(thetas, weights @ finite)).min(axis=1, initial=1)
    theta = thetas[np.argmax(pivots * np.abs(thetas))]
    return np.tensordot(theta * weights, each_of_order_one(slices[:-1]), 1)


def _span_if_defective(vectors: Array, span: Any, members: Array) -> Array:
    return vectors[:, members] if len(members) == 1 else span(members)


def _family_subspace(matrices: Array, flag: Array, members: Array) -> Array:
    triangles = np.triu(adjoint(flag) @ each_of_order_one(matrices) @ flag)
    return invariant_subspace(flag, triangles.swapaxes(0, 1), members)


def _pencil_subspace(pair: Array, flag: Array, members: Array) -> Array:
    return invariant_subspace(
        flag, scipy_lapack.solve_triangular(*pair)[:, None], members
    )


def _is_well_conditioned(vectors: Array) -> bool:
    limit = len(vectors) ** 0.5 * LARGEST_REFINABLE_CONDITION
    return bool(np.linalg.cond(vectors, "fro") <= limit)
