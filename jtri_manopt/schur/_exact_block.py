"""Solve one exact block, which no permutation splits any further."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    binary_scale,
    cluster_means,
    each_of_order_one,
    graded_orthonormal_factor,
    matching,
    orthonormal_factor,
    patternless,
    squared_gaps,
    squared_modulus,
)
from jtri_manopt._triangular import (
    EVEN,
    Family,
    lapack_balance,
    pencil_start,
    stacks,
    verdicts,
)
from jtri_manopt.schur._subspaces import DEVIATES, invariant_subspaces
from jtri_manopt.schur._triangularize import in_best_field
from jtri_manopt.solve import Runner

# A fit is worth its time where conditioning costs the quotients a digit.
_WORTH_POLISHING = 10.0
# Where a fit gains at all it converges quadratically, once it is near the flag.
_POLISHING_STEPS, _FITTING_STEPS = 8, 30


class ExactForm(NamedTuple):
    """Bases in which an exact family is upper triangular: ``left @ M_n @ right``.

    Attributes
    ----------
    eigenvalues, errors : ndarray, shape (N, d)
        The diagonals, and the standard error that rounding gives each.
    labels : ndarray of int, shape (d,)
        Columns with one label are one eigenvalue.
    right, left : ndarray, shape (d, d)
    flag : ndarray, shape (d, d)
        An orthonormal basis with the same leading spans as ``right``.
    coupled : ndarray of bool, shape (d, d)
        The entries above the diagonal that may be more than rounding.
    vector_scales : ndarray, shape (d, d)
        The size that the error in each entry of ``right`` is relative to.
    commutes : bool
        False if the matrices are known not to.
    """

    eigenvalues: Array
    errors: Array
    labels: Array
    right: Array
    left: Array
    flag: Array
    coupled: Array
    vector_scales: Array
    commutes: bool = True


def solve_block(
    matrices: Array, errors: Array, rng: np.random.Generator, polish_up_to: float
) -> ExactForm | None:
    """Return the form of matrices, (N, m, m), or None if they are noisy."""
    size = matrices.shape[1]
    if size == 1:
        one, label = np.ones((1, 1), matrices.dtype), np.zeros(1, int)
        return ExactForm(
            matrices[:, 0], errors[:, 0], label, one, one, one, one == 0, one.real
        )
    # Balancing blows up any dust, and then the matrices commute only as given.
    for balance in (full_balance(errors), np.ones(size)):
        ratios = balance / balance[:, None]
        units = binary_scale(np.abs(matrices * ratios) + errors * ratios, axis=(1, 2))
        ratios = ratios / units[:, None, None]
        family, variances = Family(matrices * ratios), (errors * ratios) ** 2
        form: ExactForm | None
        if (
            family.commutator_noise.is_exact
            or family.commutator_noise.variance_if_commuting
            <= _mean_variance(family, variances)
        ):
            form = _solve_commuting(family, variances, rng)
            if balance.max() > balance.min():
                # A graded flag keeps its digits only if its columns are pivoted.
                graded = balance[:, None] * form.right
                form = _in_order(
                    form, scipy.linalg.qr(graded, mode="r", pivoting=True)[1]
                )
            form = form._replace(flag=orthonormal_factor(form.right))
            if size <= polish_up_to:
                form = _polished(form, family, variances, rng)
        elif family.commutator_noise.is_exactly_nilpotent and not _commute_as_given(
            matrices, balance
        ):
            form = _solve_by_fit(family, variances, rng)
        else:
            continue
        return form and _in_given_coordinates(form, balance, units)
    return None


def _commute_as_given(matrices: Array, balance: Array) -> bool:
    """Test for exact commuting, which no huge entry of a grading has faked."""
    units = binary_scale(matrices, axis=(1, 2))
    balanced = binary_scale(matrices * (balance / balance[:, None]), axis=(1, 2))
    given = Family(matrices / units[:, None, None])
    return bool((units <= EVEN * balanced).all() and given.commutator_noise.is_exact)


def full_balance(sizes: Array) -> Array:
    """Return the diagonal similarity, (d,), that makes these entries, (N, d, d), least.

    ``gebal`` alone leaves a long chain as it is, since each row matches its column.
    So ``log b_i − log b_j`` is first fitted to ``log √(E_ij / E_ji)``.
    """
    size = sizes.shape[1]
    balance, off_diagonal = np.ones(size), sizes * (1 - np.eye(size))
    # A grading misjudges the matrices' relative sizes, so they are measured twice.
    for _ in range(2):
        graded = off_diagonal * (balance / balance[:, None])
        total = each_of_order_one(graded).sum(axis=0)
        weights, logs = np.sqrt(total) * np.sqrt(total.T), np.log2(total + (total == 0))
        laplacian = np.diag(weights.sum(axis=1) * (1 + 1e-12) + 1e-290) - weights
        fitted = np.linalg.solve(laplacian, (weights * (logs - logs.T)).sum(axis=1) / 2)
        step = np.exp2(np.clip(fitted - fitted.mean(), -200, 200).round())
        if (total * (step / step[:, None])).sum() >= total.sum():
            step = np.ones(size)
        step *= lapack_balance(total * (step / step[:, None]))
        if step.max() < EVEN * step.min():
            break
        balance *= step
    return balance


def _mean_variance(family: Family, variances: Array) -> float:
    """Return the variance of a typical entry, in the units of the family's stack."""
    return float(variances.mean()) / family.scale**2


def _solve_commuting(
    family: Family, variances: Array, rng: np.random.Generator
) -> ExactForm:
    """Take two-sided quotients, whose error is of second order in the vectors'."""
    matrices = family.matrices
    if not _explain_commutators(matrices, variances):
        variances = (
            variances + family.commutator_noise.variance_if_commuting * family.scale**2
        )
    right, left, labels = invariant_subspaces(matrices, variances, rng)
    right /= np.linalg.norm(right, axis=0)
    left /= (left.T * right).sum(axis=0)[:, None]

    modal = stacks.transform(left, np.ascontiguousarray(matrices.swapaxes(0, 1)), right)
    eigenvalues = cluster_means(stacks.diagonals(modal), labels)
    spread = (squared_modulus(left) @ variances * squared_modulus(right).T).sum(axis=2)
    same = labels[:, None] == labels
    if family.count > 1:
        correction = _correction(modal, eigenvalues, same)
        right, left = right + right @ correction, left - correction @ left
    return ExactForm(
        eigenvalues=eigenvalues,
        errors=np.sqrt(cluster_means(spread, labels)),
        labels=labels,
        right=right,
        left=left,
        flag=right,
        coupled=np.triu(same, 1),
        vector_scales=np.ones(right.shape),
    )


def _in_order(form: ExactForm, order: Array) -> ExactForm:
    """Permute a commuting form's columns. Those of one cluster keep their order."""
    for label in np.flatnonzero(np.bincount(form.labels) > 1):
        order[form.labels[order] == label] = np.flatnonzero(form.labels == label)
    return form._replace(
        eigenvalues=form.eigenvalues[:, order],
        errors=form.errors[:, order],
        labels=form.labels[order],
        right=form.right[:, order],
        left=form.left[order],
        coupled=form.coupled[np.ix_(order, order)],
    )


def _polished(
    form: ExactForm, family: Family, variances: Array, rng: np.random.Generator
) -> ExactForm:
    """Fit the flag if the eigenvectors are ill-conditioned, and take its diagonals.

    The matrices together can fix an eigenvalue far better than any one of them does.
    """
    even_errors = np.sqrt(variances.mean(axis=(1, 2)))[:, None] + 1e-150
    losses = (form.errors / even_errors).max(axis=0)
    is_simple = len(set(form.labels)) == family.size
    # The fit's errors are even, so it would harm an eigenvalue with a far smaller one.
    if losses.min() < 1 / _WORTH_POLISHING or (
        is_simple and losses.max() < _WORTH_POLISHING
    ):
        return form
    family = family.over_complex() if np.iscomplexobj(form.flag) else family
    model = family.linearize(form.flag)
    if not verdicts.is_exact(family, model):
        rival = family.linearize(pencil_start(family.stack, rng)[0])
        model = min(model, rival, key=lambda each: each.cost)
    elif not is_simple:  # Steps would spread a multiple eigenvalue again.
        return form
    solver = Runner(options={"max_iterations": _POLISHING_STEPS})
    flag = solver.run(family, model.point).model.point
    diagonals = family.diagonals(flag)
    form = _in_order(form, matching(form.eigenvalues, diagonals))._replace(flag=flag)
    diagonals = cluster_means(diagonals, form.labels)
    agrees = (np.abs(diagonals - form.eigenvalues) <= DEVIATES * form.errors).all()
    return form._replace(eigenvalues=diagonals) if agrees and family.count > 1 else form


def _explain_commutators(matrices: Array, variances: Array) -> bool:
    """Test whether each entry of a commutator is as small as these errors make it."""
    if len(matrices) == 1:
        return True
    betas = patternless(2 * len(matrices)).reshape(2, -1)
    pencils = np.tensordot(betas, matrices, 1)
    noise = np.tensordot(betas**2, variances, 1)
    commutator = pencils[0] @ pencils[1] - pencils[1] @ pencils[0]
    others = squared_modulus(pencils[::-1])
    expected = (noise @ others + others @ noise).sum(axis=0)
    return bool((squared_modulus(commutator) <= expected).all())


def _correction(modal: Array, eigenvalues: Array, same: Array) -> Array:
    """Return the Newton step ``E``, for ``X (I + E)``, that all the matrices ask for.

    One pencil's eigenvectors are poor where only the other matrices have a gap. The
    step treats a cluster as a multiple of I, and is left out where that is far off.
    """
    gaps = squared_gaps(eigenvalues)
    couplings = squared_modulus(modal).sum(axis=1) * np.triu(same, 1)
    nilpotent = couplings.sum(axis=0) @ same
    is_clear = gaps > 100 * (nilpotent[:, None] + nilpotent)
    pull = stacks.gap_weighted(modal, eigenvalues)
    step = np.divide(-pull, gaps, out=np.zeros_like(pull), where=is_clear & ~same)
    return np.where(np.abs(step) < 1e-3, step, 0)


def _solve_by_fit(
    family: Family, variances: Array, rng: np.random.Generator
) -> ExactForm | None:
    """Triangularize matrices that do not commute, and so allow only some flags."""
    solver = Runner(options={"max_iterations": _FITTING_STEPS})
    run = in_best_field(family, solver, rng, may_go_complex=True)
    if not verdicts.is_exact(run.family, run.model):
        return None
    flag, diagonals = run.model.point, family.diagonals(run.model.point)
    # A generic pencil has the family's multiplicities, and commutes with itself.
    beta = patternless(family.count)
    pencil = Family(np.tensordot(beta, family.matrices, 1)[None])
    alone = _solve_commuting(pencil, np.tensordot(beta**2, variances, 1)[None], rng)
    order = matching(alone.eigenvalues, (beta @ diagonals)[None])
    labels, errors = alone.labels[order], alone.errors[:, order]
    return ExactForm(
        eigenvalues=cluster_means(diagonals, labels),
        errors=np.repeat(errors, family.count, axis=0),
        labels=labels,
        right=flag,
        left=adjoint(flag),
        flag=flag,
        coupled=~np.tri(family.size, dtype=bool),
        vector_scales=np.ones(flag.shape),
        commutes=False,
    )


def _in_given_coordinates(form: ExactForm, balance: Array, units: Array) -> ExactForm:
    form = form._replace(
        eigenvalues=form.eigenvalues * units[:, None],
        errors=form.errors * units[:, None],
    )
    if balance.max() == balance.min():
        return form
    return form._replace(
        right=balance[:, None] * form.right,
        left=form.left / balance,
        flag=graded_orthonormal_factor(balance[:, None] * form.flag),
        vector_scales=balance[:, None] * form.vector_scales,
    )
