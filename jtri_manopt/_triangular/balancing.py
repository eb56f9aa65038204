"""Diagonal scalings, by powers of two, that even out the sizes of the entries."""

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import Array, each_of_order_one

# Random matrices in one unit differ by up to this factor. It costs about one digit,
# which is not worth a second solve.
EVEN = 16


def lapack_balance(sizes: Array) -> Array:
    """Return ``gebal``'s diagonal similarity, (d,), for the entries' sizes, (d, d)."""
    return scipy_lapack.routine("gebal", sizes)(sizes, scale=1)[3]


def full_balance(sizes: Array) -> Array:
    """Return the diagonal similarity, (d,), that makes these entries, (N, d, d), least.

    A grading misjudges the matrices' relative sizes, so they are measured again after
    each step. And the sum hides one matrix's grading behind the others' entries, so
    the most lopsided matrix is tried alone too.
    """
    size = sizes.shape[1]
    balance, off_diagonal = np.ones(size), 1 - np.eye(size)
    # Any grading would set most entries far below the mean, or far above.
    means = sizes.mean(axis=(1, 2), keepdims=True)
    if size > 8 and (np.count_nonzero(sizes > means / EVEN, axis=1) > 0.6 * size).all():
        return balance
    for _ in range(3):
        graded = each_of_order_one(sizes * (balance / balance[:, None]))
        parts = each_of_order_one(graded * off_diagonal)
        step = _balancing_step(parts.sum(axis=0))
        if len(sizes) > 1:
            lopsidedness = np.abs(parts.sum(axis=1) - parts.sum(axis=2)).sum(axis=1)
            worst = np.argmax(lopsidedness / parts.sum(axis=(1, 2)).clip(min=1))
            alone = _balancing_step(parts[worst])
            norms = [
                np.log(
                    (graded * (each / each[:, None])).sum(axis=(1, 2)).clip(min=1e-290)
                ).sum()
                for each in (step, alone)
            ]
            step = alone if norms[1] < norms[0] - np.log(EVEN) else step
        if step.max() < EVEN * step.min():
            break
        balance = _within_range(np.log2(balance) + np.log2(step))
    return balance


def _balancing_step(sizes: Array) -> Array:
    """Balance one matrix's entries off the diagonal, (d, d).

    ``gebal`` alone leaves a long chain as it is, since each row matches its column.
    So ``log b_i − log b_j`` is first fitted to ``log √(E_ij / E_ji)``.
    """
    weights, logs = np.sqrt(sizes) * np.sqrt(sizes.T), np.log2(sizes + (sizes == 0))
    laplacian = np.diag(weights.sum(axis=1) * (1 + 1e-12) + 1e-290) - weights
    fitted = np.linalg.solve(laplacian, (weights * (logs - logs.T)).sum(axis=1) / 2)
    step = _within_range(fitted)
    if (sizes * (step / step[:, None])).sum() >= sizes.sum():
        step = np.ones(len(sizes))
    rest = lapack_balance(sizes * (step / step[:, None]))
    return _within_range(np.log2(step) + np.log2(rest))


def _within_range(exponents: Array) -> Array:
    """Return the powers of two, drawn together if their ratios' squares overflow."""
    exponents = exponents - exponents.min() - np.ptp(exponents) / 2
    return np.exp2(np.floor(exponents / max(np.ptp(exponents) / 480, 1) + 0.5))


def pencil_balance(sizes: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns, (d,), of slices, (N + 1, d, d)."""
    rows, columns = np.ones((2, sizes.shape[1]))
    for _ in range(2):
        # Each slice counts at its own size, so huge entries of an A_n do not grade B.
        largest = each_of_order_one(sizes * np.outer(rows, columns)).max(axis=0)
        steps = equilibration(largest)
        rows, columns = rows * steps[0], columns * steps[1]
        balance = full_balance(sizes * np.outer(rows, columns))
        if np.ptp([*steps, balance], axis=1).max() == 0:
            break
        rows, columns = rows / balance, columns * balance
    return rows, columns


def equilibration(sizes: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that even out their maxima."""
    rows, columns = np.ones((2, len(sizes)))
    # Each sweep halves the exponents, of which a double has at most 2¹¹.
    for _ in range(12):
        scaled = rows[:, None] * sizes * columns
        largest = np.array([scaled.max(axis=1), scaled.max(axis=0)])
        steps = np.exp2((np.log2(largest + (largest == 0)) / 2).round())
        if (steps == 1).all():
            break
        rows, columns = rows / steps[0], columns / steps[1]
    return rows, columns
