"""The common eigenbasis of a nearly triangular stack, and the step that it suggests.

If ``T_n = R Λ_n R⁻¹`` with ``R`` upper triangular, then ``J_n = Ṽ Γ_n Ṽ⁻¹``, where
``Ṽ y = low(R y R⁻¹)`` and ``Γ_n`` multiplies entry (i, j) by ``λ_ni − λ_nj``.
"""

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    inner,
    lower_mask,
    patternless,
    single_precision,
    squared_gaps,
    squared_modulus,
    squared_norm,
)
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.eigenvectors import invert_upper, triangular_eigenvectors

# Past this growth of R and R⁻¹ the eigenbasis is lost to rounding.
_LARGEST_GROWTH = 1e16
# The share of the residual that a step must explain to be more than a fit to noise.
_EXPLAINED_SHARE = 0.75


class Diagonalizer:
    """``R``, where it diagonalizes the stack better than the identity does.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    floor : float
        The squared gap below which noise decides; positive.

    Attributes
    ----------
    eigenvalues : ndarray, shape (N, d)
    factors : (R, R⁻¹), or None for the identity
    curvature : ndarray, shape (d, d)
        The squared gaps, plus the noise and all that ``R`` fails to explain.
    separated : bool
        Whether the gaps dominate that sum.
    """

    def __init__(self, stack: Array, floor: float) -> None:
        self.eigenvalues = stacks.diagonals(stack).copy()
        mask, gaps = lower_mask(len(stack)), squared_gaps(self.eigenvalues)
        self._gaps = gaps + floor
        self.factors, leftover = _fit(stack, self._gaps, floor)
        leak = leftover.T @ mask + mask @ leftover.T + floor
        self.curvature = gaps + leak
        self.separated = bool((4 * leak * mask <= gaps).all())

    def step(self, stack: Array) -> Array | None:
        """Return the ``x = Ṽ y`` that minimizes ``Σ ‖Γ_n y + Ṽ⁻¹ r_n‖²``, if it helps.

        Entry by entry this needs no iteration. It removes the error of a start as
        well as a Gauss-Newton step does, but weighs the noise differently, so it
        ends a little above the minimum.
        """
        residual, values = single_precision(stack), single_precision(self.eigenvalues)
        mask = lower_mask(len(stack), np.float32)
        residual *= mask[:, None]
        if self.factors is not None:
            basis, inverse = map(single_precision, self.factors)
            residual = stacks.transform(inverse, residual, basis)
            residual *= mask[:, None]
        pull = -stacks.gap_weighted(residual, values) * mask
        step = pull / self._gaps
        if not inner(step, pull) > _EXPLAINED_SHARE * squared_norm(residual):
            return None
        if self.factors is not None:
            step = mask * (self.factors[0] @ step @ self.factors[1])
        return step


def _fit(
    stack: Array, gaps: Array, floor: float
) -> tuple[tuple[Array, Array] | None, Array]:
    """Return the factors, and the energy that they leave above the diagonal."""
    upper = lower_mask(len(stack)).T
    # Signs that follow no pattern in n make one mixture stand for the family.
    signs = np.sign(patternless(stack.shape[1]))
    probe = (signs @ stack) * (1 - upper.T)
    energy = squared_modulus(probe) * upper
    if energy.sum() > 4 * floor * len(stack):
        with np.errstate(over="ignore", invalid="ignore"):
            basis = triangular_eigenvectors(stack, gaps)
            inverse = invert_upper(basis)
            leftover = squared_modulus(inverse @ probe @ basis) * upper
            growth = np.abs(basis).max() * np.abs(inverse).max()
            if growth < _LARGEST_GROWTH and leftover.sum() < energy.sum() / 4:
                return (basis, inverse), leftover
    return None, energy
