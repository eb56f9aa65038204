"""Upper bounds that hold in spite of rounding. docs/proofs.md derives them."""

from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, adjoint

# Larger than anything that underflow can lose, in data scaled to order 1.
UNDERFLOW = 1e-100
_SQUARINGS = 5


class Rounding:
    """The error constants for a family of N matrices of size d.

    Attributes
    ----------
    eps : float
        Twice the unit roundoff.
    product : float
        ``‖fl(AB) − AB‖_F ≤ product · ‖A‖_F ‖B‖_F``, real or complex.
    slack : float
        The relative error of any other formula.
    """

    def __init__(self, size: int, count: int) -> None:
        self.eps = EPS
        self.product = 2 * (size + 2) * EPS
        self.slack = 8 * (size * size + count + 100) * EPS

    def up(self, value: Any) -> Any:
        """Round up a formula that has no subtraction of inexact numbers."""
        return value * (1 + self.slack) + UNDERFLOW

    def down(self, value: Any) -> Any:
        """Round such a formula down."""
        return value * (1 - self.slack) - UNDERFLOW

    def norm(self, array: Array, axis: Any = None) -> Any:
        """Bound a Euclidean or Frobenius norm."""
        return self.up(np.linalg.norm(array, axis=axis))

    def defect(self, left: Array, right: Array) -> float:
        """Bound ``‖left · right − I‖_F``."""
        computed = self.norm(left @ right - np.eye(len(left)))
        return self.up(computed + self.product * self.norm(left) * self.norm(right))

    def spectral_norm(self, matrix: Array, squarings: int = _SQUARINGS) -> float:
        """Bound ``‖A‖₂`` by ``‖A‖₂² = ‖AᴴA‖₂``, within a factor ``d^(1/64)``."""
        frobenius = self.norm(matrix)
        if squarings == 0:
            return frobenius
        scale = 2.0 ** np.frexp(frobenius)[1]
        scaled = matrix / scale  # Its Frobenius norm is at most 1.
        square = self.spectral_norm(adjoint(scaled) @ scaled, squarings - 1)
        return self.up(scale * np.sqrt(square + self.product))
