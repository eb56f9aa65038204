"""The theorems of docs/proofs.md, in its symbols, with every rounding error bounded.

They work in the units of a `ScaledFamily`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from jtri_manopt._base.linalg import EPS, Array, adjoint, binary_scale, squared_gaps
from jtri_manopt.certificates._frame import UNRESOLVED, NotApplicable

# Underflow loses less than this, because the data are scaled to order 1.
UNDERFLOW = 1e-100
# After k squarings, the bound on a spectral norm is within a factor d^(1/2^(k+1)).
_SQUARINGS = 5
# Each pass shrinks the tilts by about f / g, which is below 0.42.
_SHRINKING_PASSES = 6


class Rounding:
    """The error constants for a family of N matrices of size d.

    Attributes
    ----------
    eps : float
        Twice the unit roundoff.
    product : float
        ``‖fl(AB) − AB‖_F ≤ product · ‖A‖_F ‖B‖_F``, real or complex.
    summed : float
        The same for a sum of N such products, against the sum of their norms.
    slack : float
        The relative error of any other formula.
    """

    def __init__(self, size: int, count: int) -> None:
        self.eps = EPS
        self.product = 2 * (size + 2) * EPS
        self.summed = self.product + (count + 2) * EPS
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
    vectors, inverse : ndarray, shape (d, d)
        ``V`` and ``Y``, with ``V⁻¹ = (I + K) Y``.
    excess : float
        ``θ ≥ ‖K‖₂``.
    diagonals, rest : ndarray, shapes (N, d) and (N, d, d)
        ``D_n`` and ``G_n``.
    norm, inverse_norm : float
        Bounds on ``‖V‖₂`` and ``‖V⁻¹‖₂``.
    column_norms, row_norms : ndarray, shape (d,)
        Bounds on the columns of ``V`` and the rows of ``V⁻¹``.
    rest_norms, errors, perturbations : ndarray, shape (N,)
        Frobenius bounds on ``G_n``, ``Δ_n`` (``ρ_n``) and all three terms (``p_n``).
    weights : ndarray, shape (N,)
        ``t_n``: the weight of each matrix in telling eigenvalues apart.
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
        self.inverse, self.excess = inverse, excess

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
        is_informative = np.abs(self.diagonals).max(axis=1) > self.perturbations
        self.weights = is_informative / self.perturbations


class Partition(NamedTuple):
    """Clusters of centres. Theorem A applies if ``margin > 1``.

    Attributes
    ----------
    labels : ndarray of int, shape (d,)
    gaps : ndarray, shape (d,)
        ``g`` of each centre's cluster.
    reach : float
        ``f``.
    margin : float
        The least ``g / ((1 + √c) f)``.
    """

    labels: Array
    gaps: Array
    reach: float
    margin: float


def distances(basis: Eigenbasis) -> Array:
    """Bound each ``|δ_k − δ_j|_t`` from below, (d, d)."""
    rounding, points = basis.rounding, basis.weights[:, None] * basis.diagonals
    blur = rounding.up(2 * rounding.eps * rounding.norm(points, axis=0).max())
    return rounding.down(rounding.down(np.sqrt(squared_gaps(points))) - blur)


def partition(basis: Eigenbasis, may_merge: bool) -> Partition:
    """Return the single centres, or else merge them until Theorem A applies."""
    rounding, size = basis.rounding, len(basis.vectors)
    reach = rounding.norm(basis.weights * basis.perturbations)
    is_complex = basis.diagonals[basis.weights > 0].imag.any()
    labels, apart = np.arange(size), distances(basis)
    while True:
        same = labels[:, None] == labels
        members = same.sum(axis=1)
        constants = np.minimum(members + 1, size) if is_complex else 2
        needed = rounding.up((1 + np.sqrt(constants)) * reach) * np.ones(size)
        is_close = ~same & ~(apart > needed[:, None])
        if not (may_merge and is_close.any()):
            break
        labels = connected_components(same | is_close, directed=False)[1]
    nearest = np.where(same, np.inf, apart).min(axis=1)
    gaps = np.where(same, nearest, np.inf).min(axis=1)
    return Partition(labels, gaps, reach, float((gaps / needed).min()))


def radii(basis: Eigenbasis, parts: Partition) -> tuple[Array, float]:
    """Return the radii, (N, d), and ``ξ``, which means something for singletons."""
    rounding, up, (labels, gaps, reach, _) = basis.rounding, basis.rounding.up, parts
    weights, levels = basis.weights[:, None], basis.levels[:, None]
    errors, rest_norms = basis.errors[:, None], basis.rest_norms[:, None]

    # Theorem A: each eigenvalue is this near a centre of its cluster.
    sine = up(reach / rounding.down(gaps - reach))
    cosine = rounding.down(np.sqrt(1 - up(sine * sine)))
    nearness, tilts = up(basis.perturbations[:, None] / cosine), up(sine / cosine)

    # Theorem B: radii from the tilts, and smaller tilts from the radii, in turn.
    rest_rows = rounding.norm(basis.rest, axis=2)
    rest_columns = rounding.norm(basis.rest, axis=1)
    for _ in range(_SHRINKING_PASSES):
        noise = levels * (basis.column_norms + basis.norm * tilts)
        slip = errors * (1 + tilts)
        radius = up(rest_rows * tilts + basis.row_norms * noise + slip)
        moved = np.minimum(rounding.norm(weights * radius, axis=0), reach)
        room = rounding.down(gaps - moved)
        push = rest_columns + rest_norms * tilts + basis.inverse_norm * noise + slip
        tilts = np.minimum(tilts, up(rounding.norm(weights * push, axis=0) / room))
    radius = np.minimum(radius, nearness)

    # A box of a larger cluster holds all of that cluster's eigenvalues.
    for j in np.flatnonzero(np.bincount(labels)[labels] > 1):
        others = basis.diagonals[:, labels == labels[j]]
        spread = np.abs(others - basis.diagonals[:, [j]]).max(axis=1)
        radius[:, j] = up(spread + nearness[:, j])

    # Lemma C: the eigenvectors share one budget of noise.
    tilt, ratio = rounding.norm(tilts), up(reach / room.min())
    return radius, min(tilt, up(ratio / (1 - ratio)))


def holds_no_other(basis: Eigenbasis, parts: Partition, radius: Array) -> bool:
    """Test that no singleton's box reaches another cluster's eigenvalues."""
    rounding = basis.rounding
    lengths = rounding.norm(basis.weights[:, None] * radius, axis=0)
    is_apart = lengths < rounding.down(parts.gaps - parts.reach)
    return bool(is_apart[np.bincount(parts.labels)[parts.labels] == 1].all())


def displacement(basis: Eigenbasis, reach: float, tilt: float) -> float:
    """Lemma D: return ``ζ ≥ ‖V Ξ V⁻¹‖_F``, given ``f`` and ``ξ``."""
    rounding, up, norm = basis.rounding, basis.rounding.up, basis.rounding.norm
    vectors, inverse, weights = basis.vectors, basis.inverse, basis.weights
    gaps = weights[:, None, None] * (
        basis.diagonals[:, :, None] - basis.diagonals[:, None]
    )
    mix = gaps.conj() / ((np.abs(gaps) ** 2).sum(axis=0) + np.eye(len(vectors)))

    # The noise passes through V⁻¹ and V twice, and seldom at full gain both times.
    overlaps = (adjoint(vectors) @ vectors) * (inverse @ adjoint(inverse)).T
    squares = np.einsum("nii->n", adjoint(mix) @ overlaps @ mix @ overlaps.T)
    largest = (norm(vectors) * norm(inverse)) ** 2 * norm(mix, axis=(1, 2))
    gains = np.sqrt(np.abs(squares) + 12 * rounding.product * largest**2)

    rest = norm((weights[:, None, None] * mix * basis.rest).sum(axis=0))
    small = reach * (2 * tilt + 2 * basis.excess + rounding.slack)
    rest += norm(mix, axis=0).max() * (norm(weights * basis.errors) + small)
    rest += rounding.slack * tilt
    condition = basis.norm * basis.inverse_norm
    first_order = (weights * basis.levels * gains).sum()
    return up(min(condition * tilt, first_order + condition * rest))


def distance(basis: Eigenbasis, point: Array, moved: float) -> float:
    """Theorem E: bound ``α`` through the QR factorization of the true eigenvectors."""
    rounding, up, vectors = basis.rounding, basis.rounding.up, basis.vectors
    slack = rounding.defect(adjoint(point), point) * basis.norm
    slack += rounding.product * rounding.norm(point) * rounding.norm(vectors)
    leftover = up(rounding.norm(np.tril(adjoint(point) @ vectors, -1)) + slack)
    loss = up(leftover * basis.inverse_norm)
    if not loss < 1:
        return np.inf
    turn = up((loss + moved) / (1 - loss))
    return up(-np.sqrt(2) * np.log1p(-turn)) if turn < 1 else np.inf
