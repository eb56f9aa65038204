"""Split an exact pencil: by its zeros, then at infinity, and then as a family.

The *slices*, (N + 1, d, d), are the matrices ``A_n`` with ``B`` last. In the form that
results, ``left @ B @ right`` has a one for each finite eigenvalue and a zero for each
infinite one, and there the *mixture* ``Σ β_n A_n`` has the one.
"""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from jtri_manopt._base import mixtures
from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    binary_scale,
    each_of_order_one,
    graded_orthonormal_factor,
    patternless,
    squared_modulus,
)
from jtri_manopt._triangular import EXACT
from jtri_manopt.schur import (
    DEVIATES,
    ExactForm,
    by_blocks,
    full_balance,
    joined,
    solve_block,
    split_matrices,
)

SINGULAR = (
    "the pencil is singular: every mixture of the matrices and b is singular, so the "
    "eigenvalues are not determined; project out the null space that they share, or "
    "use a solver for singular pencils"
)
# Dividing by B keeps its zeros, which is worth two digits.
_WELL_CONDITIONED = 100.0
# The ratio of two singular values at which the smaller is of another kind.
_GAP = 1e3


def mixture_weights(matrices: Array) -> Array:
    """Return a generic ``β``, (N,), that gives each ``A_n`` a fair share."""
    # They are positive, as infinite parts are often the same in every matrix.
    return (2 + patternless(len(matrices))) / binary_scale(matrices, axis=(1, 2))


def split_pencil(
    slices: Array, errors: Array, rng: np.random.Generator
) -> ExactForm | None:
    """Return the triangular form of an exact pencil, or None if it is noisy."""
    # First the rows are permuted to fill the diagonal, with B's entries if possible.
    sizes = np.abs(each_of_order_one(slices))
    with np.errstate(divide="ignore"):
        costs = -np.log(sizes[-1] + EPS**2 * sizes[:-1].max(axis=0))
    try:
        rows = linear_sum_assignment(costs.T)[1]
    except ValueError:
        raise ValueError(SINGULAR) from None
    solve = partial(_solve_pencil_block, beta=mixture_weights(slices[:-1]), rng=rng)
    form = by_blocks(slices[:, rows], errors[:, rows], solve)
    return form and form._replace(left=form.left[:, np.argsort(rows)])


def equilibration(sizes: Array) -> tuple[Array, Array]:
    """Return powers of two for the rows and columns that even out their maxima."""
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


def _solve_pencil_block(
    slices: Array, errors: Array, beta: Array, rng: np.random.Generator
) -> ExactForm | None:
    rows, columns, units = _scaling(errors)
    factors = rows[:, None] * columns / units[:, None, None]
    slices, variances = slices * factors, (errors * factors) ** 2
    theta = patternless(len(slices))
    mixture = np.tensordot(theta, slices, 1), np.tensordot(theta**2, variances, 1)
    if _is_singular(slices[-1], variances[-1]) and _is_singular(*mixture):
        raise ValueError(SINGULAR)

    # The form grows from the top left, while the rest of the pencil shrinks.
    size, beta = len(rows), np.append(beta * units[:-1], 0)
    left = np.diag(rows).astype(slices.dtype)
    right = np.diag(columns).astype(slices.dtype)
    forms, done, margin, nullity = [], 0, 1.0, size
    while done < size and _is_singular(slices[-1], margin**2 * variances[-1]):
        null, has_gap = _null_vectors(
            slices[-1], margin**2 * variances[-1], at_most=nullity
        )
        # A margin would eat its way through a B that is merely ill-conditioned.
        if done and not has_gap:
            break
        if (stair := _deflated(slices, variances, null, beta)) is None:
            break
        stair_left, stair_right, slices, variances = stair
        left[done:], right[:, done:] = (
            stair_left @ left[done:],
            right[:, done:] @ stair_right,
        )
        nullity = null.shape[1]
        forms.append(_infinite_form(len(slices) - 1, nullity, slices.dtype))
        # The null vectors' own errors are not tracked. They may cost a digit a stair.
        done, margin = done + nullity, min(10 * margin, EPS**-0.5)
    if done < size:
        if (finite := _solve_by_dividing(slices, variances, beta, rng)) is None:
            return None
        ratios = units[:-1, None] / units[-1]
        is_infinite = np.isinf(finite.eigenvalues[0])
        forms.append(
            finite._replace(
                eigenvalues=np.where(is_infinite, 0, finite.eigenvalues) * ratios,
                errors=finite.errors * ratios,
                left=finite.left / np.where(is_infinite, 1, units[-1])[:, None],
            )
        )
        forms[-1].eigenvalues[:, is_infinite] = np.inf

    ends = np.cumsum([len(form.labels) for form in forms])
    form = joined(forms, np.split(np.arange(size), ends[:-1]))
    is_infinite, right = np.isinf(form.eigenvalues[0]), right @ form.right
    return form._replace(
        labels=np.where(is_infinite, is_infinite.argmax(), form.labels),
        right=right,
        left=form.left @ left,
        flag=graded_orthonormal_factor(right),
        vector_scales=np.outer(columns, np.abs(right / columns[:, None]).max(axis=0)),
    )


def _scaling(errors: Array) -> tuple[Array, Array, Array]:
    """Return factors for the rows and columns, and each slice's unit, for even errors.

    Each slice counts at its own size, so huge entries of an ``A_n`` do not grade ``B``.
    """

    def scaled() -> tuple[Array, Array]:
        sizes = errors * (rows[:, None] * columns)
        units = binary_scale(sizes, axis=(1, 2))
        return sizes / units[:, None, None], units

    rows, columns = np.ones((2, errors.shape[1]))
    for _ in range(2):
        steps = equilibration(scaled()[0].max(axis=0))
        rows, columns = rows * steps[0], columns * steps[1]
        balance = full_balance(scaled()[0])
        rows, columns = rows / balance, columns * balance
    sizes, units = scaled()
    return rows, columns, np.where(sizes.any(axis=(1, 2)), units / EPS, 1.0)


def _is_singular(matrix: Array, variances: Array) -> bool:
    """Test whether the determinant is within its own standard error of zero.

    Its relative error is ``Σ |M⁻¹|ᵀ ∘ errors`` in squares, which no scaling changes.
    """
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return True
    with np.errstate(all="ignore"):
        return not (squared_modulus(inverse).T * variances).sum() < 1


def _null_vectors(matrix: Array, variances: Array, at_most: int) -> tuple[Array, bool]:
    """Return a singular matrix's null vectors, (d, k), and if a gap sets them apart."""
    rows, columns = equilibration(np.sqrt(variances))
    _, values, vectors = np.linalg.svd(rows[:, None] * matrix * columns)
    # The errors are now about 1, and such a matrix has a norm of about √d.
    count = np.clip(np.count_nonzero(values <= len(values) ** 0.5), 1, at_most)
    has_gap = count == len(values) or values[-count - 1] > _GAP * values[-count]
    # Exact vectors keep the zeros that the next stair relies on, and dust would not.
    is_zero = (squared_modulus(matrix) <= variances).all(axis=0)
    if is_zero.sum() >= count:
        return np.eye(len(matrix))[:, is_zero], has_gap
    null = columns[:, None] * adjoint(vectors[-count:])
    null[np.abs(null) <= DEVIATES * EPS * np.abs(null).max(axis=0)] = 0
    return null, has_gap


def _deflated(
    slices: Array, variances: Array, null: Array, beta: Array
) -> tuple[Array, Array, Array, Array] | None:
    """Eliminate null vectors of ``B``, or return None if the ``A_n`` do not share them.

    Returns the row and column operations, and the rest of the slices and variances.
    Gaussian elimination keeps the zeros and gradings that rotations would mix.
    """
    size, count = null.shape
    images, image_variances = slices @ null, variances @ squared_modulus(null)
    side_by_side = np.concatenate(images[:-1], axis=1)
    pivots, rows = np.split(_pivot_order(side_by_side), [count])
    columns = np.sort(_pivot_order(null)[count:])
    inverse = np.linalg.pinv(side_by_side[pivots], rcond=0)
    multipliers = side_by_side[rows] @ inverse

    def eliminated(values: Array, variances: Array) -> tuple[Array, Array]:
        spread = squared_modulus(multipliers) @ variances[:, pivots]
        remainder = values[:, rows] - multipliers @ values[:, pivots]
        return remainder, variances[:, rows] + spread

    leftover, image_variances = eliminated(images, image_variances)
    sizes = np.abs(slices[:-1]).max(axis=(1, 2)) * np.abs(null).max()
    if (np.abs(leftover[:-1]) > EXACT * sizes[:, None, None]).any():
        return None
    rest, variances = eliminated(slices[..., columns], variances[..., columns])
    of_images = np.concatenate(image_variances[:-1], axis=1)
    of_multipliers = of_images @ squared_modulus(inverse)
    variances += of_multipliers @ squared_modulus(slices[:, pivots][..., columns])
    unit = np.eye(size)
    top = np.linalg.solve(np.tensordot(beta, images, 1)[pivots], unit[pivots])
    left = np.vstack([top, unit[rows] - multipliers @ unit[pivots]])
    return left, np.hstack([null, unit[:, columns]]), rest, variances


def _pivot_order(columns: Array) -> Array:
    """Order the rows so that the first few form a well conditioned square."""
    return scipy.linalg.qr(columns.T, mode="r", pivoting=True)[1]


def _infinite_form(count: int, size: int, dtype: np.dtype) -> ExactForm:
    infinite, unit = np.full((count, size), np.inf), np.eye(size, dtype=dtype)
    labels, uncoupled = np.zeros(size, int), np.zeros((size, size), bool)
    return ExactForm(infinite, infinite, labels, unit, unit, unit, uncoupled, unit.real)


def _solve_by_dividing(
    slices: Array, variances: Array, beta: Array, rng: np.random.Generator
) -> ExactForm | None:
    """Divide all slices by a well conditioned mixture, and split that family.

    Each eigenvalue is then the ratio of that of ``A_n`` to that of ``B``.
    """
    rows, columns, units = _scaling(np.sqrt(variances))
    factors = rows[:, None] * columns / units[:, None, None]
    slices, variances = slices * factors, variances * factors**2
    theta = np.eye(len(slices))[-1]
    if not np.linalg.cond(slices[-1]) < _WELL_CONDITIONED:
        theta = mixtures.well_conditioned_theta(slices, rng)
    divisor = np.tensordot(theta, slices, 1)
    inverse, quotients = np.linalg.inv(divisor), np.linalg.solve(divisor, slices)
    of_divisor = np.tensordot(squared_modulus(theta), variances, 1)
    spread = squared_modulus(inverse) @ (
        variances + of_divisor @ squared_modulus(quotients)
    )
    solve = partial(solve_block, rng=rng, polish_up_to=0)
    if (form := split_matrices(quotients, np.sqrt(spread), solve)) is None:
        return None

    values, errors = form.eigenvalues * units[:, None], form.errors * units[:, None]
    is_infinite = values[-1] == 0
    if _is_singular(slices[-1], DEVIATES**2 * variances[-1]):
        is_infinite = np.abs(values[-1]) <= DEVIATES * errors[-1]
    divisors = np.where(is_infinite, beta @ values, values[-1])
    eigenvalues = values[:-1] / divisors
    errors = np.hypot(errors[:-1], np.abs(eigenvalues) * errors[-1]) / np.abs(divisors)
    return form._replace(
        eigenvalues=np.where(is_infinite, np.inf, eigenvalues),
        errors=np.where(is_infinite, np.inf, errors),
        right=columns[:, None] * form.right,
        left=form.left @ inverse * rows / divisors[:, None],
    )
