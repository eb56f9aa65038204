"""Permute: split the slices into the diagonal blocks that their zeros give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    binary_scale,
    each_of_order_one,
    identity,
)
from jtri_manopt._direct.commutators import SINGULAR
from jtri_manopt._direct.form import Form, all_coupled
from jtri_manopt._direct.slices import DEVIATES, Slices


class Blocks(NamedTuple):
    """The form of one block or of several, and what solving them has shown.

    Attributes
    ----------
    form : Form
    scales : ndarray, shape (d, d)
        The size that the error in each entry of ``form.right`` is relative to.
    noise_excess : float
        The factor by which the noise that was found raises the errors; at least 1.
    commute : bool
        False if the commutators of some block are neither rounding nor noise.
    """

    form: Form
    scales: Array
    noise_excess: float = 1.0
    commute: bool = True


def solve_by_blocks(
    slices: Slices, solve_block: Callable[[Slices], Blocks | None]
) -> Blocks | None:
    """Solve the finest block triangular form, or return None if a block is unsolved.

    An entry that is no larger than its error counts as zero.
    """
    size = slices.size
    is_nonzero: Array = np.abs(slices.entries) > slices.errors
    rows = np.arange(size)
    if not slices.is_standard:
        rows = _rows_to_fill_diagonal(slices.entries * is_nonzero)
    blocks = _irreducible_blocks(is_nonzero[:, rows].max(axis=0))
    if len(blocks) == 1 and size > 1:
        return _solve_in_place(slices, rows, np.arange(size), solve_block)

    # All start as blocks of size 1, and the larger ones are then put in.
    columns = np.concatenate(blocks)
    form = _diagonal_form(slices, rows[columns], columns, is_nonzero[-1])
    scales = identity(size)[:, columns]
    owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    parts = []
    noise_excess = 1.0
    commute = True
    for index, block in enumerate(blocks):
        if len(block) == 1:
            continue
        solved = _solve_in_place(slices, rows[block], block, solve_block)
        if solved is None:
            return None
        places = np.flatnonzero(owners == index)
        parts.append((places, solved.form))
        scales[:, places] = solved.scales
        noise_excess = max(noise_excess, solved.noise_excess)
        commute = commute and solved.commute
    form = form.with_parts(parts)
    _merge_repeats(form, owners)
    return Blocks(form, scales, noise_excess, commute)


def _rows_to_fill_diagonal(entries: Array) -> Array:
    """Order the rows so that the diagonal is full, of ``B``'s entries if possible."""
    sizes = np.abs(each_of_order_one(entries))
    costs = -np.log(sizes[-1] + EPS**2 * sizes[:-1].max(axis=0))
    try:
        return linear_sum_assignment(costs.T)[1]
    except ValueError:
        raise ValueError(SINGULAR) from None


def _irreducible_blocks(pattern: Array) -> list[Array]:
    """Return the strongly connected components, in block upper triangular order."""
    reaches = pattern | np.eye(len(pattern), dtype=bool)
    while not reaches.all():
        paths = reaches.astype(np.float32)
        reaches_further = paths @ paths > 0
        if np.array_equal(reaches_further, reaches):
            break
        reaches = reaches_further
    is_mutual = reaches & reaches.T
    first_members = is_mutual.argmax(axis=0)
    # A block comes after all that reach it, and so more reach it from outside.
    outsiders = (reaches & ~is_mutual).sum(axis=0)
    order = np.lexsort((first_members, outsiders))
    boundaries = np.flatnonzero(np.diff(first_members[order])) + 1
    return np.split(order, boundaries)


def _diagonal_form(
    slices: Slices, rows: Array, columns: Array, b_is_nonzero: Array
) -> Form:
    """Return the form of slices that this permutation makes triangular."""
    entries = slices.entries[:, rows, columns]
    errors = slices.errors[:, rows, columns]
    values = np.where(b_is_nonzero[rows, columns], entries[:-1] / entries[-1], np.inf)
    unit = identity(slices.size)
    return Form(
        eigenvalues=values,
        errors=np.hypot(errors[:-1], np.abs(values) * errors[-1]) / np.abs(entries[-1]),
        labels=np.arange(slices.size),
        unmerged=values,
        right=unit[:, columns].astype(values.dtype),
        left=unit[rows],
        coupled=all_coupled(slices.size),
    )


def _solve_in_place(
    slices: Slices,
    rows: Array,
    columns: Array,
    solve_block: Callable[[Slices], Blocks | None],
) -> Blocks | None:
    """Solve the block in these rows and columns, (m,), and pad its bases to d rows."""
    is_whole = np.array_equal(rows, np.arange(slices.size))
    solved = solve_block(slices if is_whole else slices[:, rows[:, None], columns])
    if solved is None:
        return None
    form = solved.form
    shape = (slices.size, len(rows))
    right = np.zeros(shape, np.result_type(form.eigenvalues, form.right, form.left))
    right[columns] = form.right
    left = np.zeros_like(right)
    left[rows] = form.left.T
    scales = np.zeros(shape)
    scales[columns] = solved.scales
    return solved._replace(form=form._replace(right=right, left=left.T), scales=scales)


def _merge_repeats(form: Form, owners: Array) -> None:
    """Merge, in place, values of different blocks that their errors cannot tell apart.

    ``owners``, (d,), is each column's block. The most accurate values come first, so
    that a vague one cannot join two distinct ones.
    """
    is_finite = np.isfinite(form.eigenvalues[0])
    errors = np.where(is_finite, np.nan_to_num(form.errors), 0)
    agree = is_finite & is_finite[:, None]
    for values, own_errors in zip(form.eigenvalues, errors, strict=True):
        limits = DEVIATES * np.maximum(own_errors[:, None], own_errors)
        agree &= np.abs(values[:, None] - values) <= limits
    agree &= form.labels[:, None] != form.labels

    # One that is in doubt even within its own block is no evidence of a repeat.
    is_in_doubt = (agree & (owners[:, None] == owners)).any(axis=0)
    is_pending = agree.any(axis=0) & ~is_in_doubt
    vagueness = (errors / binary_scale(errors, axis=1)[:, None]).sum(axis=0)
    for best in np.argsort(vagueness, kind="stable"):
        if not is_pending[best]:
            continue
        is_member = (agree[best] & is_pending) | (form.labels == form.labels[best])
        members = np.flatnonzero(is_member)
        # In each matrix, all members get the value that is known best.
        surest = members[errors[:, members].argmin(axis=1), None]
        for field in (form.eigenvalues, form.errors):
            field[:, members] = np.take_along_axis(field, surest, axis=1)
        form.labels[members] = members[0]
        is_pending[members] = False
