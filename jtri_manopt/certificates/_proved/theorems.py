"""The theorems of docs/proofs.md, in the units of a `ScaledFamily`."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from jtri_manopt._base.linalg import Array, adjoint, squared_gaps
from jtri_manopt.certificates._proved.eigenbasis import Eigenbasis

# Each pass shrinks the tilts by about f / g, which is below 0.42.
_SHRINKING_PASSES = 6


class Partition(NamedTuple):
    """Clusters of centres. Theorem 1 applies if ``margin > 1``.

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


def partition(basis: Eigenbasis, may_merge: bool) -> Partition:
    """Return the single centres, or else merge them until Theorem 1 applies."""
    rounding, size = basis.rounding, len(basis.vectors)
    reach = rounding.norm(basis.weights * basis.perturbations)
    points = basis.weights[:, None] * basis.diagonals
    blur = rounding.up(2 * rounding.eps * rounding.norm(points, axis=0).max())
    distances = rounding.down(rounding.down(np.sqrt(squared_gaps(points))) - blur)
    labels = np.arange(size)
    while True:
        same = labels[:, None] == labels
        members = same.sum(axis=1)
        constants = np.minimum(members + 1, size) if points.imag.any() else 2
        needed = rounding.up((1 + np.sqrt(constants)) * reach) * np.ones(size)
        is_close = ~same & ~(distances > needed[:, None])
        if not (may_merge and is_close.any()):
            break
        labels = connected_components(same | is_close, directed=False)[1]
    nearest = np.where(same, np.inf, distances).min(axis=1)
    gaps = np.where(same, nearest, np.inf).min(axis=1)
    return Partition(labels, gaps, reach, float((gaps / needed).min()))


def radii(basis: Eigenbasis, parts: Partition) -> tuple[Array, float]:
    """Return the radii, (N, d), and ``ξ``, which means something for singletons."""
    rounding, up, (labels, gaps, reach, _) = basis.rounding, basis.rounding.up, parts
    weights, levels = basis.weights[:, None], basis.levels[:, None]
    errors, rest_norms = basis.errors[:, None], basis.rest_norms[:, None]

    # Theorem 1: each eigenvalue is this near a centre of its cluster.
    sine = up(reach / rounding.down(gaps - reach))
    cosine = rounding.down(np.sqrt(1 - up(sine * sine)))
    nearness, tilts = up(basis.perturbations[:, None] / cosine), up(sine / cosine)

    # Theorem 2: radii from the tilts, and smaller tilts from the radii, in turn.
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

    # Lemma 3: the eigenvectors share one budget of noise.
    tilt, ratio = rounding.norm(tilts), up(reach / room.min())
    return radius, min(tilt, up(ratio / (1 - ratio)))


def holds_no_other(basis: Eigenbasis, parts: Partition, radius: Array) -> bool:
    """Test that no singleton's box reaches another cluster's eigenvalues."""
    rounding = basis.rounding
    lengths = rounding.norm(basis.weights[:, None] * radius, axis=0)
    is_apart = lengths < rounding.down(parts.gaps - parts.reach)
    return bool(is_apart[np.bincount(parts.labels)[parts.labels] == 1].all())


def distance(basis: Eigenbasis, point: Array, tilt: float) -> float:
    """Theorem 4: bound ``α`` through the QR factorization of the true eigenvectors."""
    rounding, up, vectors = basis.rounding, basis.rounding.up, basis.vectors
    slack = rounding.defect(adjoint(point), point) * basis.norm
    slack += rounding.product * rounding.norm(point) * rounding.norm(vectors)
    leftover = up(rounding.norm(np.tril(adjoint(point) @ vectors, -1)) + slack)
    loss = up(leftover * basis.inverse_norm)
    if not loss < 1:
        return np.inf
    turn = up((leftover + basis.norm * tilt) * basis.inverse_norm / (1 - loss))
    return up(-np.sqrt(2) * np.log1p(-turn)) if turn < 1 else np.inf
