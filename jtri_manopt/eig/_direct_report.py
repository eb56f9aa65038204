"""Report a solution of the direct method as an `EigResult`."""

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
from jtri_manopt._direct import DirectSolution
from jtri_manopt._triangular import EXACT, Family, stacks
from jtri_manopt.eig._fields import (
    energy_in_the_way,
    flag_backward_errors,
    noise_fields,
    pencil_backward_errors,
    unit_columns,
)
from jtri_manopt.eig._fit.estimate import LARGEST_REFINABLE_CONDITION
from jtri_manopt.eig._fit.structure import invariant_subspace
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, Method, Span, clusters_of, columns_of


def report_family(
    request: Request, scaled: Family, solution: DirectSolution
) -> EigResult:
    """Return the result for a family; ``scaled`` is the same after `scale`."""
    given = request.given
    vectors = unit_columns(solution.vectors)
    flag = vectors
    if solution.reason is not None:
        flag = graded_orthonormal_factor(solution.basis)

    level = EPS * scaled.stored_norm / scaled.stack.size**0.5
    if commutes(solution.reason):
        backward_errors = np.linalg.norm(solution.residuals, axis=0)
        level = max(level, scaled.commutator_noise.variance_if_commuting**0.5)
    else:
        backward_errors = flag_backward_errors(
            given.matrices, solution.eigenvalues, flag
        )
    levels = level * scaled.scaling.stretch * scaled.units[:, 0]
    span = partial(_family_subspace, given.matrices, flag)
    return _result(request, solution, vectors, span, backward_errors, levels)


def report_pencil(
    request: Request, solution: DirectSolution, method: Method | None = None
) -> EigResult:
    """Return the result for a pencil; by default the noise names the ``method``."""
    given = request.given
    eigenvalues = solution.eigenvalues
    vectors = unit_columns(solution.vectors)
    backward_errors = pencil_backward_errors(given.matrices, eigenvalues, vectors)
    span = None
    if solution.reason is not None:
        slices = each_of_order_one(given.matrices)
        mixture = _mixture_to_add(given.matrices, eigenvalues)
        divisor = slices[-1] + mixture
        flag = graded_orthonormal_factor(solution.basis)
        left_flag = graded_orthonormal_factor(divisor @ flag)
        if commutes(solution.reason):
            # The divisor is triangular in these flags, so its quotient is too.
            pair = np.triu(adjoint(left_flag) @ [divisor, mixture] @ flag)
            span = partial(_pencil_subspace, pair, flag)
        else:
            slices /= np.linalg.norm(slices, axis=(1, 2), keepdims=True).clip(min=1)
            rotated = stacks.transform(adjoint(left_flag), slices.swapaxes(0, 1), flag)
            backward_errors = np.sqrt(energy_in_the_way(rotated))
    typical_entries = safe_norm(given.matrices / given.size, axis=(1, 2))
    levels = max(EPS, np.median(backward_errors)) * typical_entries
    return _result(request, solution, vectors, span, backward_errors, levels, method)


def _result(
    request: Request,
    solution: DirectSolution,
    vectors: Array,
    span: Span,
    backward_errors: Array,
    levels: Array,
    method: Method | None = None,
) -> EigResult:
    """Fill in the result. ``span`` serves the clusters that lack eigenvectors."""
    given = request.given
    options = request.options
    if not options.merge:
        solution = solution.without_merges(may_go_complex=options.output != "real")
    eigenvalues = solution.eigenvalues
    reason = solution.reason
    if reason is not None and options.keeps_vectors:
        vectors = unit_columns(graded_orthonormal_factor(solution.basis))
    if given.is_complex or np.iscomplexobj(eigenvalues):
        vectors = vectors.astype(complex)
        if not solution.is_definite:
            eigenvalues = eigenvalues.astype(complex)
    if reason is None:
        span = columns_of(vectors)
    elif not commutes(reason):
        span = None
    elif reason.obstacle is not Obstacle.DEPENDENT:
        span = partial(_span_if_defective, vectors, span)

    # With one matrix, or of size 1, nothing shows that the entries have no noise.
    if len(eigenvalues) == 1 or given.size == 1:
        levels = np.full(given.count, np.nan)
    noise = noise_fields(
        given, levels, options.stated_noise, is_pencil=request.is_pencil
    )
    standard_errors = solution.errors
    if np.isnan(noise["noise"]):
        standard_errors = np.where(np.isinf(eigenvalues), np.inf, np.nan)

    if method is None:
        method = Method.EXACT if solution.relative <= EXACT else Method.RELATIVE
    # For a moderate condition number they are the least-squares fit, to rounding.
    may_refine = options.refine and method is Method.EXACT and reason is None
    return EigResult(
        eigenvalues=eigenvalues,
        eigenvectors=vectors if reason is None or options.keeps_vectors else None,
        reason=worded(reason),
        **noise,
        backward_errors=backward_errors,
        clusters=clusters_of(solution.labels, eigenvalues, span),
        method=method.value,
        refined=may_refine and _is_well_conditioned(vectors),
        relative_residual=float(safe_norm(backward_errors)) / given.size**0.5,
        status=solution.status,
        _errors=partial(np.asarray, standard_errors),
        _reason=reason,
    )


def _mixture_to_add(slices: Array, eigenvalues: Array) -> Array:
    """Return a mixture ``A`` for which ``A + B`` is regular, both being of size 1."""
    units = binary_scale(slices, axis=(1, 2))
    finite = eigenvalues[:, np.isfinite(eigenvalues[0])]
    finite = finite * (units[-1] / units[:-1, None])
    weights = (2 + patternless(len(eigenvalues))) / len(eigenvalues)
    # Of a few multiples, take the one that keeps 1 + θ λ farthest from zero.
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
    quotient = scipy_lapack.solve_triangular(*pair)
    return invariant_subspace(flag, quotient[:, None], members)


def _is_well_conditioned(vectors: Array) -> bool:
    limit = len(vectors) ** 0.5 * LARGEST_REFINABLE_CONDITION
    return bool(np.linalg.cond(vectors, "fro") <= limit)
