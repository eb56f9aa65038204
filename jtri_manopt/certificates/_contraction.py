"""Theorem F of docs/proofs.md: shrink a proved ``α`` to about its first-order size."""

import numpy as np

from jtri_manopt._base.linalg import Array, adjoint
from jtri_manopt.certificates._proof import Rounding, ScaledFamily

# JᴴJ takes N d⁶ / 8 products, and a solve a multiple of N d³. Up to this size it
# costs a few solves at most, as benchmarks.certificate_cost measures.
LARGEST_SIZE = 20
# Each pass is valid by itself. Near the limit a pass leaves the share α₋ / α₊ of the
# excess, the ratio of the two roots: for ½, this many leave under a millionth.
_PASSES = 20


def contracted(family: ScaledFamily, point: Array, alpha: float) -> float:
    """Return the lesser of Theorem E's bound ``alpha`` and Theorem F's.

    Parameters
    ----------
    family : ScaledFamily
    point : ndarray, shape (d, d)
        ``U``, in the field of the family.
    alpha : float
        A proved bound on the distance of the point's polar factor.
    """
    if not (1 < len(point) <= LARGEST_SIZE and alpha < np.inf):
        return alpha
    rounding, up, down = family.rounding, family.rounding.up, family.rounding.down
    rotated, noise = _rotated(family, point)
    residual = rounding.norm(rounding.norm(np.tril(rotated, -1), axis=(1, 2)))
    try:
        smallest, step = _least_squares(rotated, residual)
    except np.linalg.LinAlgError:
        return alpha

    # α ≤ constant + linear · α + quadratic · α², which is (6).
    constant = up(np.sqrt(2) * (step + noise / smallest))
    linear = up(2 * residual / smallest)
    quadratic = up(_commutator_norm(np.triu(rotated), rounding) / smallest)
    for _ in range(_PASSES):
        room = down(1 - up(linear + quadratic * alpha))
        if room > 0:
            alpha = min(alpha, up(constant / room))
    return alpha


def _rotated(family: ScaledFamily, point: Array) -> tuple[Array, float]:
    """Return the weighted ``Uᴴ M_n U``, (N, d, d), and ``ε``, their total error."""
    rounding = family.rounding
    defect = rounding.defect(adjoint(point), point)
    products = 3 * rounding.product * rounding.norm(point) * (1 + defect)
    slip = (defect * (2 + defect) + products) * family.norms
    errors = rounding.up(family.levels + slip)
    # A matrix that noise alone could make of a multiple of I would only add to ε.
    weights = (family.norms > 2 * errors) / errors
    rotated = weights[:, None, None] * (adjoint(point) @ family.matrices @ point)
    return rotated, rounding.norm(weights * errors)


def _commutator_norm(triangles: Array, rounding: Rounding) -> float:
    """Return ``μ``, which bounds ``‖[C_n, X]‖_F / ‖X‖_F`` for skew ``X``, over n."""
    squares = adjoint(triangles) @ triangles + triangles @ adjoint(triangles)
    norm = rounding.norm(rounding.norm(triangles, axis=(1, 2)))
    slip = 2 * rounding.summed * norm**2
    return rounding.up(np.sqrt(2 * (rounding.spectral_norm(squares.sum(0)) + slip)))


def _normal_equations(rotated: Array, rounding: Rounding) -> tuple[Array, Array, float]:
    """Return ``JᴴJ``, (m, m), ``Jᴴr``, (m,), and a bound on ``‖J‖_F``."""
    rows, columns = np.tril_indices(rotated.shape[1], -1)
    # low(C Y − Y C) joins the unknowns of one column, and those of one row.
    left, right = np.nonzero(columns[:, None] == columns)
    above, below = np.nonzero(rows[:, None] == rows)
    gram = np.zeros((len(rows), len(rows)), rotated.dtype)
    slope, norms = np.zeros_like(gram[0]), []
    for matrix in rotated:  # One block at a time, so that memory does not grow with N.
        triangle, block = np.triu(matrix), np.zeros_like(gram)
        block[left, right] = triangle[rows[left], rows[right]]
        block[above, below] -= triangle[columns[below], columns[above]]
        gram += adjoint(block) @ block
        slope += adjoint(block) @ matrix[rows, columns]
        norms.append(rounding.norm(block))
    return gram, slope, rounding.norm(np.array(norms))


def _least_squares(rotated: Array, residual: float) -> tuple[float, float]:
    """Lemma G: return ``s ≤ σ_min(J)`` and a bound on ``‖J⁺r‖``, or raise.

    LAPACK only proposes a shift, a factor and a step. Their residuals prove the bounds.
    """
    count, size, _ = rotated.shape
    rounding = Rounding(size * (size - 1) // 2, count)
    up, down, norm = rounding.up, rounding.down, rounding.norm
    gram, slope, jacobian_norm = _normal_equations(rotated, rounding)
    blur = up(rounding.summed * jacobian_norm**2)

    # The blur also exceeds LAPACK's usual errors, so the factorization should succeed.
    shift = np.linalg.eigvalsh(gram)[0] - blur
    shifted = gram - shift * np.eye(len(gram))
    factor = np.linalg.cholesky(shifted)
    misfit = norm(factor @ adjoint(factor) - shifted)
    misfit += rounding.product * norm(factor) ** 2 + rounding.eps * norm(shifted)
    least = down(shift - up(blur + misfit))
    if not least > 0:
        raise np.linalg.LinAlgError("J may be singular")

    step = np.linalg.solve(gram, slope)
    leftover = norm(gram @ step - slope) + rounding.summed * jacobian_norm * residual
    leftover += (blur + rounding.product * norm(gram)) * norm(step)
    return down(np.sqrt(least)), up(norm(step) + leftover / least)
