"""Theorem H of docs/proofs.md: boxes from the noise on the true eigenvectors alone."""

from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import Array
from jtri_manopt.certificates._proof import Eigenbasis, Rounding, distances

# Each pass is valid by itself. The first gains up to a factor 2, and the third little.
_PASSES = 3
# A radius grows by a few times θ. Below this, a centre's own norms could gain it only a
# few percent, and they take O(N d³) time.
_NEGLIGIBLE_COUPLING = 0.03


class NoiseShares(NamedTuple):
    """What noise of level 1 can do to unit eigenvectors ``v`` and ``w`` of the truth.

    The defaults are right for a bound on the spectral or the Frobenius norm.

    Attributes
    ----------
    on_value : float
        Bounds ``|w E_n v|``.
    on_vector : float
        Bounds ``‖E_n v‖`` and ``‖w E_n‖``.
    on_family : float
        Bounds ``√Σ_n ‖E_n v‖²`` and ``√Σ_n ‖w E_n‖²``.
    """

    on_value: float = 1.0
    on_vector: float = 1.0
    on_family: float = np.inf


class Pairing(NamedTuple):
    """The radii, (N, d), which are proved if the least gap has a ``margin > 1``."""

    radius: Array
    margin: float


def pair_up(
    basis: Eigenbasis, levels: Array, shares: NoiseShares, floors: Array
) -> Pairing:
    """Give each centre its own eigenvalue.

    The noise has two parts: one of these ``levels``, (N,), and one whose norms are at
    most ``floors``, (N,). Both are in the family's units.
    """
    rounding, weights = basis.rounding, basis.weights
    up, down, norm = rounding.up, rounding.down, rounding.norm
    on_value = up(shares.on_value * levels + floors)[:, None]
    on_vector = up(shares.on_vector * levels + floors)[:, None]
    # For a level of zero the second bound is NaN, which fmin passes over.
    on_family = np.fmin(
        shares.on_vector * norm(weights * levels),
        shares.on_family * (weights * levels).max(),
    )
    on_family = up(on_family + norm(weights * floors))

    gaps = distances(basis)
    np.fill_diagonal(gaps, np.inf)
    if not (gaps > 0).all():
        return Pairing(np.full(basis.diagonals.shape, np.inf), 0.0)
    # Row j holds the diagonal of centre j's S.
    scales = up(np.sqrt(2 / gaps)) * (1 - np.eye(len(gaps)))
    largest, slip = scales.max(axis=1), norm(weights * basis.errors)
    rest_terms, vectors, inverse = _scaled_norms(basis, scales, on_family)
    couplings = up(rest_terms + largest**2 * slip + on_family * vectors * inverse)
    rest_rows = norm(basis.rest * scales, axis=2)
    rest_columns = norm(basis.rest * scales.T, axis=1)
    pushes = [
        norm(weights[:, None] * rest_columns, axis=0)
        + on_family * inverse * basis.column_norms,
        norm(weights[:, None] * rest_rows, axis=0)
        + on_family * vectors * basis.row_norms,
    ]
    pushes = up(np.array(pushes) + largest * slip)
    overlap = largest * np.sqrt(pushes[0]) * np.sqrt(pushes[1])
    spread = np.hypot((couplings[0] - couplings[1]) / 2, overlap)
    margin = down(1 / up(couplings.mean(axis=0) + spread).max())

    room = 1.0
    for _ in range(_PASSES):
        right, left = up(pushes / down(room - couplings))
        through_left = (
            on_value * basis.row_norms + (on_value + on_vector) * inverse * left
        )
        noise = np.minimum(on_vector * basis.row_norms, through_left)
        radius = up(
            rest_rows * right
            + basis.errors[:, None] * (1 + largest * right)
            + (basis.column_norms + vectors * right) * noise
        )
        moved = up(norm(weights[:, None] * radius, axis=0) / gaps.min(axis=1))
        room = np.maximum(room, down(2 * (1 - moved)))
    return Pairing(radius, float(margin))


def are_apart(basis: Eigenbasis, radius: Array) -> bool:
    """Test that no two boxes of these radii, (N, d), meet."""
    lengths = basis.rounding.norm(basis.weights[:, None] * radius, axis=0)
    meet = ~(basis.rounding.up(lengths[:, None] + lengths) < distances(basis))
    return not np.triu(meet, 1).any()


def _scaled_norms(
    basis: Eigenbasis, scales: Array, on_family: float
) -> tuple[Array, Array, Array]:
    """Bound both ``‖stack(t S G S)‖``, (2, d), and ``‖VS‖`` and ``‖SV⁻¹‖``, (d,)."""
    count, size, _ = basis.rest.shape
    up, spectral_norm = basis.rounding.up, basis.rounding.spectral_norm
    tall = Rounding(count * size, count)

    def stacked_norms(rest: Array) -> list[float]:
        sides = rest, rest.swapaxes(1, 2)
        return [up(tall.spectral_norm(each.reshape(-1, size))) for each in sides]

    weighted, largest = basis.weights[:, None, None] * basis.rest, scales.max(axis=1)
    rest_terms = up(np.outer(stacked_norms(weighted), largest**2))
    vectors, inverse = up(largest * basis.norm), up(largest * basis.inverse_norm)
    couplings = rest_terms.max(axis=0) + on_family * vectors * inverse
    for j in np.argsort(-couplings)[: np.sum(couplings > _NEGLIGIBLE_COUPLING)]:
        scale = scales[j]
        rest_terms[:, j] = stacked_norms(scale[:, None] * weighted * scale)
        vectors[j] = up(spectral_norm(basis.vectors * scale))
        computed = spectral_norm(scale[:, None] * basis.inverse)
        inverse[j] = up(computed + basis.excess * inverse[j])
        if rest_terms[:, j].max() + on_family * vectors[j] * inverse[j] >= 1:
            break  # The theorem fails at this centre.
    return rest_terms, vectors, inverse
