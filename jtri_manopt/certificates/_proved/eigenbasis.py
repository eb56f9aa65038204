"""The family in an approximate common eigenbasis, with rigorous error terms.

The symbols are those of docs/proofs.md.
"""

import numpy as np

from jtri_manopt._base.linalg import Array, binary_scale
from jtri_manopt.certificates._frame import UNRESOLVED, NotApplicable
from jtri_manopt.certificates._proved.rounding import Rounding


class ScaledFamily:
    """``M_n / scale_n − shift_n I`` and its noise levels, all of order 1 at most."""

    def __init__(self, matrices: Array, levels: Array) -> None:
        count, size, _ = matrices.shape
        self.rounding = Rounding(size, count)
        self.scale = np.maximum(
            binary_scale(matrices, axis=(1, 2)),
            np.where(levels > 0, binary_scale(levels[:, None], axis=1), 0),
        )
        self.matrices = matrices / self.scale[:, None, None]
        diagonals = np.einsum("nii->ni", self.matrices)
        self.shift = diagonals.mean(axis=1)
        diagonals -= self.shift[:, None]
        self.levels = self.rounding.up(levels / self.scale)
        self.norms = self.rounding.norm(self.matrices, axis=(1, 2))

    def boxes(self, diagonals: Array, radius: Array) -> tuple[Array, Array, Array]:
        """Return the centres and radii in the user's units, (N, d) each.

        The third array has radii, in the present units, that hold those boxes.
        """
        up, scale, tiny = self.rounding.up, self.scale[:, None], np.finfo(float).tiny
        center = diagonals + self.shift[:, None]
        slip = self.rounding.eps * np.abs(center)
        radius = up(radius + slip) * scale + tiny
        return center * scale, radius, up((radius + tiny) / scale + slip)


class Eigenbasis:
    """``V⁻¹ M°_n V = D_n + G_n + V⁻¹ E_n V + Δ_n``, with a bound on each term.

    Attributes
    ----------
    vectors : ndarray, shape (d, d)
        ``V``.
    diagonals, rest : ndarray, shapes (N, d) and (N, d, d)
        ``D_n`` and ``G_n``.
    norm, inverse_norm : float
        Bounds on ``‖V‖₂`` and ``‖V⁻¹‖₂``.
    column_norms, row_norms : ndarray, shape (d,)
        Bounds on the columns of ``V`` and the rows of ``V⁻¹``.
    rest_norms, errors, perturbations : ndarray, shape (N,)
        Frobenius bounds on ``G_n``, ``Δ_n`` (``ρ_n``) and all three terms (``p_n``).
    weights : ndarray, shape (N,)
        ``t_n``: the say of each matrix in telling eigenvalues apart.
    rounding, levels
        Those of the family.
    """

    def __init__(self, family: ScaledFamily, vectors: Array) -> None:
        rounding, up = family.rounding, family.rounding.up
        try:
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            raise NotApplicable(UNRESOLVED) from None
        self.vectors, self.rounding, self.levels = vectors, rounding, family.levels
        defect = rounding.defect(inverse, vectors)
        if not defect < 0.5:
            raise NotApplicable(f"the eigenvectors are dependent: {UNRESOLVED}")
        excess = up(defect / (1 - defect))

        self.norm = rounding.spectral_norm(vectors)
        computed_norm = rounding.spectral_norm(inverse)
        self.inverse_norm = up((1 + excess) * computed_norm)
        self.column_norms = rounding.norm(vectors, axis=0)
        self.row_norms = up(rounding.norm(inverse, axis=1) + excess * computed_norm)

        self.rest = inverse @ family.matrices @ vectors
        products = (
            3 * rounding.product * rounding.norm(inverse) * rounding.norm(vectors)
        )
        self.errors = up(
            (1 + excess) * products * family.norms
            + excess * rounding.norm(self.rest, axis=(1, 2))
        )
        diagonals = np.einsum("nii->ni", self.rest)
        self.diagonals = diagonals.copy()
        diagonals[:] = 0
        self.rest_norms = rounding.norm(self.rest, axis=(1, 2))
        noise = self.norm * self.inverse_norm * family.levels
        self.perturbations = up(self.rest_norms + noise + self.errors)
        # A matrix whose eigenvalues drown in its own noise would only do harm.
        telling = np.abs(self.diagonals).max(axis=1) > self.perturbations
        self.weights = telling / self.perturbations
