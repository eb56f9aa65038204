"""An O(d³) approximation of (JᵀJ)⁻¹ from the common eigenbasis.

With ``J_n = Ṽ Γ_n Ṽ⁻¹`` as for the `Diagonalizer`, ``(JᵀJ)⁻¹ = Ṽ K⁻¹ Ṽᴴ``, where
``K = Σ Γ_nᴴ ṼᴴṼ Γ_n``. Let ``A = RᴴR``, ``B = R⁻¹R⁻ᴴ``, and let ``C`` hold the
correlations of the joint eigenvalues. Then ``K`` is close to a scaling of the
Kronecker sum ``(A ∘ C) ⊗ B + A ⊗ (B ∘ C)``. We replace the sum by the product
``(A + c A ∘ C) ⊗ (B + c B ∘ C)``, whose Cholesky factors are triangular and so
commute with ``low``.
"""

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    lower_mask,
    ridged_cholesky,
    single_precision,
    squared_modulus,
)
from jtri_manopt._triangular.diagonalizer import Diagonalizer
from jtri_manopt._triangular.eigenvectors import invert_upper

# a + b is closest to a multiple of (a + c)(b + c) for c a little below the mean.
_KRONECKER_SHIFT = 0.5
# Keeps the factors well conditioned when few matrices make C singular.
_RIDGE = 0.15
# A bound on the estimated cond(JᵀJ) that single precision can work with. The estimate
# is far too high: up to here, iterations and costs were measured to be those of double.
_SINGLE_PRECISION_LIMIT = 1e14


class Preconditioner:
    """Approximate ``(JᵀJ + μI)⁻¹`` at a nearly triangular stack.

    Where no common eigenbasis exists, it is the inverse diagonal of ``JᵀJ``.

    Attributes
    ----------
    well_conditioned : bool
        Whether single precision is enough for the inner solve.
    growth : float
        How much ``Ṽ`` can stretch a step.
    """

    def __init__(self, diagonalizer: Diagonalizer) -> None:
        self._curvature = diagonalizer.curvature
        size = len(self._curvature)
        mask = lower_mask(size)
        self.typical_curvature = float(self._curvature.mean())
        self._factors: list[Array] = []
        self._weights, self.growth = mask, 1.0
        if diagonalizer.factors is not None:
            self._couple(*diagonalizer.factors, diagonalizer.eigenvalues)
        smallest = self._curvature[lower_mask(size, bool)].min(initial=np.inf)
        condition = size * self._curvature.max() / smallest * self.growth**4
        self.well_conditioned = (
            diagonalizer.separated and condition < _SINGLE_PRECISION_LIMIT
        )
        self._rough_factors = [single_precision(f) for f in self._factors]
        self._scaled: tuple[float, Array] = (np.nan, mask)

    def _couple(self, basis: Array, inverse: Array, eigenvalues: Array) -> None:
        size = len(basis)
        mask = lower_mask(size)
        # ‖Ṽ e_i e_jᵀ‖², at least 1 below the diagonal.
        stretch = np.maximum(_energies(basis, inverse), 1)
        self.growth = float((stretch * mask).max(initial=1)) ** 0.5
        # Low keeps more of the later rows of R, and of the earlier columns of R⁻¹.
        emphasis = np.arange(1.0, size + 1)[:, None]
        rows, columns = emphasis * basis, emphasis[::-1] * adjoint(inverse)
        correlations = _correlations(eigenvalues)
        left = _shifted_factor(rows, correlations)
        # Flipping both axes makes the factor of B upper triangular too.
        flip = (slice(None, None, -1),) * 2
        right = adjoint(_shifted_factor(columns[flip], correlations.T[flip]))[flip]
        self._weights = mask * _energies(left, right) / stretch
        self._factors = [basis, inverse, invert_upper(left), invert_upper(right)]

    def __call__(self, vector: Array, damping: float) -> Array:
        """Apply the approximate inverse to a strictly lower (d, d) array.

        It works in the precision of the array.
        """
        if not self._factors:
            return vector / (self._curvature + damping)
        known_damping, scaling = self._scaled
        if known_damping != damping:
            scaling = np.sqrt(self._weights / (self._curvature + damping))
            self._scaled = (damping, scaling)
        precision = vector.real.dtype
        factors = self._rough_factors if precision == np.float32 else self._factors
        basis, inverse, left, right = factors
        mask, scaling = lower_mask(len(vector), precision), scaling.astype(precision)
        vector = scaling * (adjoint(basis) @ vector @ adjoint(inverse))
        vector = mask * (adjoint(left) @ vector @ adjoint(right))
        vector = scaling * (left @ vector @ right)
        return mask * (basis @ vector @ inverse)


def _energies(left: Array, right: Array) -> Array:
    """Return ``‖low(L e_i e_jᵀ R)‖²`` for all i and j."""
    return squared_modulus(left).T @ lower_mask(len(left)) @ squared_modulus(right).T


def _correlations(columns: Array) -> Array:
    """Return the cosines between the columns; a zero column has none."""
    gram = adjoint(columns) @ columns
    lengths = np.sqrt(gram.diagonal().real) + 1e-150
    return gram / lengths / lengths[:, None]


def _shifted_factor(triangle: Array, correlations: Array) -> Array:
    """Return the upper Cholesky factor of ``A + c A ∘ C``, with ``A`` equilibrated."""
    gram = _correlations(triangle) * (1 + _KRONECKER_SHIFT * correlations)
    return ridged_cholesky(gram, _RIDGE)
