"""The result for an exact family or pencil, from the triangular form of `split`."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    binary_scale,
    each_of_order_one,
    graded_orthonormal_factor,
    patternless,
    safe_norm,
    squared_gaps,
)
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import (
    EXACT,
    ROUNDING,
    Family,
    invert_upper,
    relative_rounding,
    stacks,
    triangular_eigenvectors,
)
from jtri_manopt.eig._estimate import LARGEST_REFINABLE_CONDITION
from jtri_manopt.eig._exact_pencil import mixture_weights
from jtri_manopt.eig._report import (
    backward_errors,
    energy_in_the_way,
    flag_backward_errors,
    noise_fields,
    pencil_backward_errors,
    unit_columns,
)
from jtri_manopt.eig._result import EigResult, Span, clusters_of, columns_of
from jtri_manopt.eig._structure import (
    DEPENDENT,
    NOT_COMMUTING,
    defective,
    full_reason,
    invariant_subspace,
)
from jtri_manopt.schur import DEVIATES, ExactForm, dust_levels


def report_exact(
    given: Family, scaled: Family, form: ExactForm, stated: float | None, refine: bool
) -> EigResult:
    """Find a family's eigenvectors, and return the result."""
    matrices, eigenvalues = given.matrices, form.eigenvalues
    is_hermitian = are_hermitian(given)
    vectors, reason = form.right, ""
    if is_hermitian or (form.commutes and _flag_is_eigenbasis(matrices, form)):
        vectors = form.flag
    elif form.coupled.any() or not form.commutes:
        vectors, reason = _back_substituted(matrices, None, form, given.precision)
    vectors = unit_columns(vectors.astype(np.result_type(given.stack, vectors)))
    if reason == NOT_COMMUTING:
        errors = flag_backward_errors(matrices, eigenvalues, form.flag)
    else:
        errors = backward_errors(matrices, eigenvalues, vectors, EXACT)

    level = EPS * scaled.stored_norm / scaled.stack.size**0.5
    if reason != NOT_COMMUTING:
        level = max(level, scaled.commutator_noise.variance_if_commuting**0.5)
    levels = level * scaled.scaling.stretch * scaled.units[:, 0]
    noise = noise_fields(given, levels if given.freedom else levels * np.nan, stated)
    span = partial(_family_subspace, matrices, form.flag)
    lower = stacks.lower_energies(stacks.rotate(given.stack, form.flag))
    residual = lower.sum() ** 0.5 / (given.norm or 1.0)
    eigenvalues = (
        eigenvalues.real if is_hermitian else eigenvalues.astype(vectors.dtype)
    )
    form = form._replace(eigenvalues=eigenvalues)
    return _result(form, vectors, reason, span, errors, residual, noise, refine)


def report_exact_pencil(
    given: Family,
    form: ExactForm,
    stated: float | None,
    refine: bool,
    is_definite: bool,
) -> EigResult:
    """Do the same for the slices of a pencil, which may be Hermitian and definite."""
    matrices, b = given.matrices[:-1], given.matrices[-1]
    is_finite = np.isfinite(form.eigenvalues[0])
    mixture = _mixture_to_add(matrices, b, form.eigenvalues[:, is_finite])
    vectors, reason = _back_substituted(matrices, b, form, given.precision)
    if is_definite and not reason:
        # Within a cluster any basis would do, and this one is B-orthogonal.
        vectors = vectors @ invert_upper(cholesky(adjoint(vectors) @ b @ vectors))
    vectors = unit_columns(vectors.astype(np.result_type(given.stack, vectors)))

    norms = safe_norm(given.matrices, axis=(1, 2))
    left_flag = graded_orthonormal_factor((b + mixture) @ form.flag)
    relative = given.matrices / np.where(norms > 0, norms, 1)[:, None, None]
    rotated = (adjoint(left_flag) @ relative @ form.flag).swapaxes(0, 1)
    if reason == NOT_COMMUTING:
        errors = np.sqrt(energy_in_the_way(rotated))
    else:
        # Of a defective eigenvalue's vectors, only the first is an eigenvector.
        firsts = (form.labels[:, None] == form.labels).argmax(axis=0)
        judged = vectors[:, firsts] if reason else vectors
        errors = pencil_backward_errors(given.matrices, form.eigenvalues, judged)
    residual = (stacks.lower_energies(rotated)[:, is_finite].sum() / given.count) ** 0.5
    # The divisor is triangular in these flags, so its quotient is too.
    pair = np.triu(adjoint(left_flag) @ [b + mixture, mixture] @ form.flag)
    span = partial(_pencil_subspace, pair, form.flag)
    levels = max(EPS, residual) * norms / given.size
    has_residual = given.count > 2 and given.size > 1
    noise = noise_fields(
        given, levels if has_residual else levels * np.nan, stated, True
    )
    eigenvalues = form.eigenvalues.astype(vectors.dtype)
    form = form._replace(eigenvalues=eigenvalues.real if is_definite else eigenvalues)
    return _result(form, vectors, reason, span, errors, residual, noise, refine)


def _mixture_to_add(matrices: Array, b: Array, eigenvalues: Array) -> Array:
    """Return a mixture ``A``, as large as ``B``, for which ``B + A`` is regular."""
    beta = mixture_weights(matrices)
    mixture = np.tensordot(beta, matrices, 1)
    thetas = patternless(8) * binary_scale(b) / binary_scale(mixture)
    pivots = np.abs(1 + np.outer(thetas, beta @ eigenvalues)).min(axis=1, initial=1)
    return thetas[np.argmax(pivots * np.abs(thetas))] * mixture


def _result(
    form: ExactForm,
    vectors: Array,
    reason: str,
    span: Span,
    errors: Array,
    residual: float,
    noise: dict[str, Any],
    refine: bool,
) -> EigResult:
    if not reason:
        span = columns_of(vectors)
    elif reason == NOT_COMMUTING:
        span = None
    elif reason != DEPENDENT:
        span = partial(_span_if_defective, vectors, span)
    standard_errors = form.errors
    if np.isnan(noise["noise"]):  # Nothing shows that the entries have no other error.
        standard_errors = np.where(np.isinf(form.errors), np.inf, np.nan)
    return EigResult(
        eigenvalues=form.eigenvalues,
        eigenvectors=None if reason else vectors,
        reason=full_reason(reason),
        **noise,
        backward_errors=errors,
        clusters=clusters_of(form.labels, form.eigenvalues, span),
        method="Rayleigh quotients of exact data",
        # For a moderate condition number they are the least-squares fit, to rounding.
        refined=refine and not reason and _is_well_conditioned(vectors),
        relative_residual=float(residual),
        status=Status.CONVERGED,
        _errors=partial(np.asarray, standard_errors),
    )


def _span_if_defective(vectors: Array, span: Any, members: Array) -> Array:
    return vectors[:, members] if len(members) == 1 else span(members)


def _family_subspace(matrices: Array, flag: Array, members: Array) -> Array:
    triangles = each_of_order_one(np.triu(adjoint(flag) @ matrices @ flag))
    return invariant_subspace(flag, triangles.swapaxes(0, 1), members)


def _pencil_subspace(pair: Array, flag: Array, members: Array) -> Array:
    return invariant_subspace(flag, solve_triangular(*pair)[:, None], members)


def _is_well_conditioned(vectors: Array) -> bool:
    return bool(
        np.linalg.cond(vectors, "fro")
        <= len(vectors) ** 0.5 * LARGEST_REFINABLE_CONDITION
    )


def are_hermitian(family: Family) -> bool:
    """Test for symmetry, up to the rounding of each entry's own row and column."""
    matrices, dust = family.matrices, dust_levels(family.matrices, family.precision)
    tolerance = 20 * relative_rounding(family.precision)  # As after a few products.
    roots = np.sqrt(tolerance * np.abs(matrices).max(axis=2))
    limits = roots[:, None] * roots[..., None] + 2 * dust[:, None, None]
    return bool((np.abs(matrices - adjoint(matrices)) <= limits).all())


def _back_substituted(
    matrices: Array, b: Array | None, form: ExactForm, precision: float
) -> tuple[Array, str]:
    """Return a vector for each eigenvalue, (d, d), and why they are no eigenbasis.

    Back substitution finds an eigenbasis if there is one. So a vector that fails its
    equation, by more than the rounding of that row, shows that there is none.
    """
    if not form.commutes:
        return form.right, NOT_COMMUTING
    # An eigenvalue α / β has β A x = α B x, which holds for β = 0 too.
    betas, unit = np.isfinite(form.eigenvalues[0]), np.eye(len(form.labels))
    alphas = np.where(betas, form.eigenvalues, 1)
    errors = np.where(betas, form.errors, 0)
    upper = (
        form.left @ matrices @ form.right * (form.coupled | np.outer(~betas, ~betas))
    )
    upper = upper + unit * (alphas * betas)[:, None]
    are_one = form.labels[:, None] == form.labels
    with np.errstate(over="ignore", invalid="ignore"):
        if b is None:
            b = upper_b = unit
            stack = each_of_order_one(upper).swapaxes(0, 1)
            gaps = squared_gaps(stacks.diagonals(stack))
            solution = triangular_eigenvectors(
                stack, np.where(are_one | (gaps == 0), np.inf, gaps)
            )
        else:
            upper_b = form.left @ b @ form.right * form.coupled + unit * betas
            mixture = np.tensordot(mixture_weights(matrices), upper, 1)
            solution = _pencil_eigenvectors(mixture, upper_b, are_one)
    if not np.isfinite(solution).all():
        return form.right, DEPENDENT
    solution /= binary_scale(solution, axis=0)
    vectors, scales = form.right @ solution, form.vector_scales @ np.abs(solution)

    residuals = np.abs(upper @ solution * betas - upper_b @ solution * alphas[:, None])
    limits = _tolerances(matrices, precision) @ scales * betas
    limits += _tolerances(b[None], precision) @ scales * np.abs(alphas)[:, None]
    limits = np.abs(form.left) @ limits
    limits += DEVIATES * len(unit) * errors[:, None] * np.abs(solution)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.nan_to_num(residuals / limits).max(axis=(0, 1))

    # A cluster's first vector is an eigenvector even if the cluster is defective. The
    # commutators have passed already, so here only half the digits are asked for.
    _, firsts = np.unique(form.labels, return_index=True)
    if len(matrices) > 1 and excess[firsts].max() > EXACT**-0.5:
        return vectors, NOT_COMMUTING
    fails = excess > 1
    fails[firsts] = False
    if fails.any():
        column = fails.argmax()
        multiplicity = int(np.sum(form.labels == form.labels[column]))
        return vectors, defective(multiplicity, is_infinite=not betas[column])
    return vectors, ""


def _pencil_eigenvectors(upper: Array, upper_b: Array, are_one: Array) -> Array:
    """Solve ``β_j A x_j = α_j B x_j`` for triangles with diagonals α and β."""
    alphas, betas = upper.diagonal(), upper_b.diagonal()
    solution = np.eye(len(upper), dtype=np.result_type(upper, upper_b))
    for row in range(len(upper) - 2, -1, -1):
        rest = slice(row + 1, None)
        pulled = upper[row, rest] @ solution[rest, rest] * betas[rest]
        pulled = pulled - upper_b[row, rest] @ solution[rest, rest] * alphas[rest]
        gaps = alphas[rest] * betas[row] - alphas[row] * betas[rest]
        is_free = ~are_one[row, rest] & (gaps != 0)
        np.divide(pulled, gaps, out=solution[row, rest], where=is_free)
    return solution


def _tolerances(matrices: Array, precision: float) -> Array:
    """Return how far off each entry may be, (N, d, d), if it was computed.

    That is a share of its own size, and a diagonal's rounding if it is dust.
    """
    sizes = np.abs(matrices)
    largest = binary_scale(sizes, axis=(1, 2))[:, None]
    diagonals = (np.einsum("nii->ni", sizes) / largest).max(axis=0)
    dust = ROUNDING * largest[..., None] * np.maximum(diagonals[:, None], diagonals)
    dust = dust * ((sizes > 0) & (sizes <= dust)).any(axis=0)
    dust += DEVIATES * dust_levels(matrices)[:, None, None]
    return (EXACT + DEVIATES * precision) * sizes + dust


def _flag_is_eigenbasis(matrices: Array, form: ExactForm) -> bool:
    """Test for a normal family, whose eigenvectors should come out orthonormal."""
    flag, size = form.flag, len(form.flag)
    # The last column is the first to fail, and spares the products with the others.
    for columns in (slice(-1, None), slice(None)):
        values, vectors = form.eigenvalues[:, None, columns], flag[:, columns]
        residuals = np.abs(matrices @ vectors - vectors * values).max(axis=1)
        if (residuals > DEVIATES * size**0.5 * form.errors[:, columns]).any():
            return False
    return True
