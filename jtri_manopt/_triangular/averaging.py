"""Bound what is lost if eigenvalues that are taken for one are in truth distinct.

Failing to tell values apart is no evidence that they are one. So whatever the noise
seems to allow, a group is averaged only if it is *tight* or a *ring*.
"""

from functools import cached_property

import numpy as np

from jtri_manopt._base import scipy_lapack
from jtri_manopt._base.linalg import Array, matching, squared_norm
from jtri_manopt._triangular.noise import fair_mixtures

# The share of its distance from the rest by which a mean may move a value. Found by
# trial: at 10%, close ESPRIT sources and Prony's tones were still merged.
_TIGHT = 0.03
# |Σ δ²| / Σ |δ|² is 0 for points spread evenly on a circle, and 1 on a line.
_ROUND = 0.5
# Stands for an infinite eigenvalue, among matrices of size 1.
_HUGE = 1e100


class AveragingBound:
    """Says which groups of a family's eigenvalues may be replaced by their mean.

    Parameters
    ----------
    matrices : ndarray, shape (N, d, d)
        In units that make their noise about equal.
    values : ndarray, shape (N, d)
        Their joint eigenvalues, none of them averaged.
    magnitude : float
        The size of a typical eigenvalue. It is the yardstick for the group of all d.
    b : ndarray, shape (d, d), optional
        The matrix ``B`` of a pencil.
    """

    def __init__(
        self, matrices: Array, values: Array, magnitude: float, b: Array | None = None
    ) -> None:
        self._matrices = matrices
        self._values = _finite(values)
        self._magnitude = magnitude
        self._b = b

    def allows(self, members: Array) -> bool:
        """Test whether these columns, (m,), may be averaged."""
        return self._is_tight(members) or self._is_ring(members)

    def _is_tight(self, members: Array) -> bool:
        """Test whether the mean moves no member far, for the distance to the rest."""
        mean = self._values[:, members].mean(axis=1, keepdims=True)
        distances = np.linalg.norm(self._values - mean, axis=0)
        outside = np.delete(distances, members)
        nearest = outside.min(initial=np.inf)
        yardstick = nearest if nearest < _HUGE / 2 else self._magnitude
        return bool(distances[members].max() <= _TIGHT * yardstick)

    def _is_ring(self, members: Array) -> bool:
        """Test whether the members surround their mean, in the complex plane.

        Noise spreads a Jordan block so, and its mean is then far better than they are.
        """
        if len(members) < 3:
            return False
        deviations = self._mixture_values[:, members]
        deviations = deviations - deviations.mean(axis=1, keepdims=True)
        flatness = np.abs((deviations**2).sum(axis=1)).sum()
        return bool(flatness <= _ROUND * squared_norm(deviations))

    @cached_property
    def _mixture_values(self) -> Array:
        """LAPACK's eigenvalues of three mixtures, (3, d), in the order of the columns.

        A real triangular form cannot show a ring, and these can.
        """
        rows = []
        for weights in fair_mixtures(len(self._matrices)):
            mixture = np.tensordot(weights, self._matrices, 1)
            found = _finite(scipy_lapack.eig(mixture, self._b, right=False))
            rows.append(found[matching(found[None], (weights @ self._values)[None])])
        return np.array(rows)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, _HUGE)
