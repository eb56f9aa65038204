"""The linearization of a Hermitian family, which needs no product but the rotation."""

from jtri_manopt._base.linalg import Array, lower_mask
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt._triangular.stacks import diagonals, gap_weighted, skew
from jtri_manopt.optimizers import slope


class HermitianModel(SchurModel):
    """A `SchurModel` for ``T = Λ + r + rᴴ``.

    The off-diagonal part commutes with itself, so it drops out of the gradient
    exactly. It drops out of ``JᵀJ`` too, to first order in the residual.
    """

    def gradient(self) -> Array:
        pull = gap_weighted(self.rotated, diagonals(self.rotated).copy())
        return pull * lower_mask(len(pull))

    def normal(self, step: Array) -> Array:
        diagonalizer = self.diagonalizer
        if diagonalizer.separated and diagonalizer.factors is None:
            return diagonalizer.curvature * step
        return super().normal(step)

    def eigenbasis_step(self) -> Array | None:
        """Return the Gauss-Newton step, corrected to second order in O(d³).

        The step ``X`` leaves ``[r + rᴴ, X] / 2``, and to first order
        ``r + rᴴ = [X, Λ]``. So the gradient there needs only ``G = ΛᵀΛ``.
        """
        diagonalizer = self.diagonalizer
        if not diagonalizer.separated:
            return None
        first = -slope(self) / diagonalizer.curvature
        gram = diagonalizer.eigenvalues.real.T @ diagonalizer.eigenvalues.real
        turn, lengths = skew(first), gram.diagonal()
        left = skew((gram * turn) @ turn)
        left -= (lengths[:, None] - lengths) / 2 * (turn @ turn)
        return first - lower_mask(len(turn)) * left / diagonalizer.curvature
