"""An O(d³) approximation of (JᵀJ)⁻¹ from the common eigenbasis.

If ``T_n = R Λ_n R⁻¹`` with ``R`` upper triangular, then ``J_n = Ṽ Γ_n Ṽ⁻¹``, where
``Ṽ y = low(R y R⁻¹)`` and ``Γ_n`` multiplies by the eigenvalue gaps. So
``(JᵀJ)⁻¹ = Ṽ K⁻¹ Ṽᴴ`` with ``K = Σ Γ_nᴴ ṼᴴṼ Γ_n``. Gaps of disjoint pairs are
nearly uncorrelated, so ``K`` mostly couples entries of one row or one column: it
is close to a Kronecker sum. We replace the sum by a Kronecker product of shifted
factors, whose Cholesky factors are triangular and so commute with ``low``.
"""

import numpy as np

from jtri_manopt._linalg import (
    Array,
    adjoint,
    lower_mask,
    squared_gaps,
    squared_modulus,
)
from jtri_manopt.problem._eigenvectors import invert_upper, triangular_eigenvectors
from jtri_manopt.problem._stack import diagonals

# a + b is closest to a multiple of (a + c)(b + c) for c a little below the mean.
_KRONECKER_SHIFT = 0.4
# Past this growth of R and R⁻¹ the eigenbasis is lost to rounding.
_LARGEST_GROWTH = 1e16
# A bound on the estimated cond(JᵀJ) that single precision can work with.
_SINGLE_PRECISION_LIMIT = 1e10


class Preconditioner:
    """Approximate ``(JᵀJ + μI)⁻¹`` at a nearly triangular stack.

    Where no common eigenbasis exists, it is the inverse diagonal of ``JᵀJ``.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    floor : float
        The squared gap below which noise decides; positive.

    Attributes
    ----------
    separated : bool
        Whether the gaps dominate the noise and all that ``R`` fails to explain.
    well_conditioned : bool
        Whether, moreover, single precision is enough for the inner solve.
    growth : float
        How much ``Ṽ`` can stretch a step.
    """

    def __init__(self, stack: Array, floor: float) -> None:
        size = len(stack)
        mask = lower_mask(size)
        gaps = squared_gaps(diagonals(stack))
        basis, inverse, leftover = _fit_eigenbasis(stack, gaps + floor, floor)
        leak = leftover.T @ mask + mask @ leftover.T + floor
        self._curvature = gaps + leak
        self.typical_curvature = float(self._curvature.mean())
        self.separated = bool((4 * leak * mask <= gaps).all())
        self._factors: list[Array] = []
        self._weights, self.growth = mask, 1.0
        if basis is not None and inverse is not None:
            self._couple(basis, inverse)
        smallest = np.where(mask, self._curvature, np.inf).min()
        condition = size * self._curvature.max() / smallest * self.growth**4
        self.well_conditioned = self.separated and condition < _SINGLE_PRECISION_LIMIT
        self._scaled: tuple[float, Array] = (np.nan, mask)

    def _couple(self, basis: Array, inverse: Array) -> None:
        mask = lower_mask(len(basis))
        row_energy = squared_modulus(basis).T @ mask
        column_energy = mask @ squared_modulus(inverse).T
        # ‖Ṽ e_i e_jᵀ‖², at least 1 below the diagonal.
        stretch = np.maximum(row_energy @ squared_modulus(inverse).T, 1)
        self.growth = float((stretch * mask).max(initial=1)) ** 0.5
        share = mask / stretch
        left = _shifted_factor(basis, _average(column_energy, share, axis=1))
        # Flipping both axes turns B = R⁻¹ D R⁻ᴴ into the same kind of product.
        flipped = adjoint(inverse)[::-1, ::-1]
        right = _shifted_factor(flipped, _average(row_energy, share, axis=0)[::-1])
        right = adjoint(right)[::-1, ::-1]
        diagonal = squared_modulus(left).T @ mask @ squared_modulus(right).T
        self._weights = diagonal * share
        self._factors = [basis, inverse, invert_upper(left), invert_upper(right)]

    def __call__(self, vector: Array, damping: float) -> Array:
        """Apply the approximate inverse to a strictly lower (d, d) array."""
        if not self._factors:
            return vector / (self._curvature + damping)
        known_damping, scaling = self._scaled
        if known_damping != damping:
            scaling = np.sqrt(self._weights / (self._curvature + damping))
            self._scaled = (damping, scaling)
        basis, inverse, left, right = self._factors
        mask = lower_mask(len(vector))
        vector = scaling * (adjoint(basis) @ vector @ adjoint(inverse))
        vector = mask * (adjoint(left) @ vector @ adjoint(right))
        vector = scaling * (left @ vector @ right)
        return mask * (basis @ vector @ inverse)


def _fit_eigenbasis(
    stack: Array, gaps: Array, floor: float
) -> tuple[Array | None, Array | None, Array]:
    """Return R, R⁻¹ and the energy they leave above the diagonal; None for R = I."""
    upper = lower_mask(len(stack)).T
    # Signs that follow no pattern in n make one mixture stand for the family.
    signs = np.sign(np.sin(np.arange(1, stack.shape[1] + 1) ** 2.0))
    probe = np.triu(signs @ stack)
    energy = squared_modulus(probe) * upper
    if energy.sum() > 4 * floor * len(stack):
        with np.errstate(over="ignore", invalid="ignore"):
            basis = triangular_eigenvectors(stack, gaps)
            inverse = invert_upper(basis)
            leftover = squared_modulus(inverse @ probe @ basis) * upper
            growth = np.abs(basis).max() * np.abs(inverse).max()
            if growth < _LARGEST_GROWTH and leftover.sum() < energy.sum() / 4:
                return basis, inverse, leftover
    return None, None, energy


def _average(values: Array, weights: Array, axis: int) -> Array:
    """Return weighted means; 1 along the one line that has no weight."""
    totals = weights.sum(axis=axis)
    empty = totals == 0
    return ((values * weights).sum(axis=axis) + empty) / (totals + empty)


def _shifted_factor(triangle: Array, weights: Array) -> Array:
    """Return the upper Cholesky factor of ``Rᴴ D R``, equilibrated and shifted."""
    scaled = np.sqrt(weights)[:, None] * triangle
    scaled /= np.sqrt(squared_modulus(scaled).sum(axis=0))
    gram = adjoint(scaled) @ scaled + _KRONECKER_SHIFT * np.eye(len(triangle))
    return adjoint(np.linalg.cholesky(gram))
