"""Bound what is lost if eigenvalues that are taken for one are in truth distinct.

Failing to tell values apart is no evidence that they are one. So whatever the noise
seems to allow, a group is averaged only if it is *tight* or a *ring*.
"""

import numpy as np

from jtri_manopt._base.linalg import Array, matching, squared_norm
from jtri_manopt._triangular.noise import fair_mixtures

# The share of its distance from the rest by which a mean may move a value. Found by
# trial: at 10%, close ESPRIT sources and Prony's tones were still merged.
_TIGHT = 0.03
# |Σ δ²| / Σ |δ|² is 0 for points spread evenly on a circle, and 1 on a line.
_ROUND = 0.5


def are_apart(values: Array, radii: Array) -> bool:
    """Test whether each two finite columns, (N, d), have disjoint discs in some row."""
    is_finite = np.isfinite(values[0])
    values = values[:, is_finite]
    radii = radii[:, is_finite]
    is_apart = np.eye(values.shape[1], dtype=bool)
    for row, own_radii in zip(values, radii, strict=True):
        is_apart |= np.abs(row[:, None] - row) > own_radii[:, None] + own_radii
    return bool(is_apart.all())


def is_tight(values: Array, members: Array, magnitude: float) -> bool:
    """Test whether their mean moves no member far, for the distance to the rest.

    ``values``, (N, d), are finite and not averaged. If all of them are ``members``,
    (m,), the ``magnitude`` of the problem stands for that distance.
    """
    mean = values[:, members].mean(axis=1, keepdims=True)
    distances = np.linalg.norm(values - mean, axis=0)
    outside = np.delete(distances, members)
    clearance = outside.min() if len(outside) else magnitude
    return bool(distances[members].max() <= _TIGHT * clearance)


def is_ring(values: Array, members: Array) -> bool:
    """Test whether LAPACK's values, (K, d), surround their mean in these columns.

    Noise spreads a Jordan block so, and its mean is then far better than its members.
    """
    if len(members) < 3:
        return False
    deviations = values[:, members]
    deviations = deviations - deviations.mean(axis=1, keepdims=True)
    flatness = np.abs((deviations**2).sum(axis=1)).sum()
    return bool(flatness <= _ROUND * squared_norm(deviations))


def values_of_mixtures(stack: Array, values: Array) -> Array:
    """Return LAPACK's eigenvalues of three mixtures, (3, d), matched to the ``values``.

    The diagonals of a real triangular form cannot show a ring, and these can.
    """
    rows = []
    for weights in fair_mixtures(len(values)):
        found = np.linalg.eigvals(weights @ stack)
        rows.append(found[matching(found[None], (weights @ values)[None])])
    return np.array(rows)
