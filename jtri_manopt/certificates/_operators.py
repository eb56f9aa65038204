"""Solve with, and find the smallest eigenvalue of, operators on lower triangles."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from jtri_manopt._base.linalg import Array, lower_mask

Map: TypeAlias = Callable[[Array], Array]

# Up to this many unknowns, forming the matrix is cheaper than iterating.
_DENSE_LIMIT = 150
_EIGENVALUE_RESIDUAL = 1e-3
_MAX_EXPANSIONS, _LARGEST_SUBSPACE = 320, 24


class LowerOperator:
    """A symmetric operator on strictly lower (d, d) arrays, over the reals.

    Parameters
    ----------
    apply, precondition : callable
        The operator, and a positive definite approximation of its inverse.
    like : ndarray, shape (d, d)
        Gives the size and the field.
    """

    def __init__(self, apply: Map, precondition: Map, like: Array) -> None:
        self._mask, self._dtype = lower_mask(len(like), bool), like.dtype
        self._unknowns = len(self._pack(like))
        self._operator, self._preconditioner = map(self._packed, (apply, precondition))

    def solve(self, right_side: Array) -> Array | None:
        """Return the solution, (d, d), or None if conjugate gradients fail."""
        if not right_side.any():
            return right_side
        with np.errstate(all="ignore"):  # A singular operator shows in the status.
            solution, failed = cg(
                self._operator,
                self._pack(right_side),
                M=self._preconditioner,
                rtol=1e-10,
                maxiter=1000,
            )
        return None if failed else self._unpack(solution)

    def smallest_eigenvalue(self, negligible: float) -> float:
        """Return the smallest eigenvalue: inf for d = 1, NaN if it is not found.

        ``negligible`` is the absolute accuracy that rounding allows. Above the
        dense limit this is an iterative estimate, from above.
        """
        if self._unknowns == 0:
            return np.inf
        if self._unknowns <= _DENSE_LIMIT:
            return float(np.linalg.eigvalsh(self._operator @ np.eye(self._unknowns))[0])
        block = np.random.default_rng(0).standard_normal((self._unknowns, 2))
        for _ in range(4):  # The preconditioner alone finds the right region.
            block = np.linalg.qr(self._preconditioner @ block)[0]
        return self._davidson(block, negligible)

    def _davidson(self, basis: Array, negligible: float) -> float:
        """Grow a subspace by the two lowest Ritz pairs' preconditioned residuals.

        SciPy's LOBPCG reports by warnings, which no thread can silence for itself.
        """
        images = self._operator @ basis
        for _ in range(_MAX_EXPANSIONS):
            values, mixtures = np.linalg.eigh(basis.T @ images)
            lowest = mixtures[:, :2]
            residuals = images @ lowest - basis @ lowest * values[:2]
            limit = _EIGENVALUE_RESIDUAL * abs(values[0]) / 2 + negligible
            if np.linalg.norm(residuals[:, 0]) <= limit:
                return float(values[0])
            if len(values) >= _LARGEST_SUBSPACE:
                kept = mixtures[:, : _LARGEST_SUBSPACE // 3]
                basis, images = basis @ kept, images @ kept
            fresh = self._preconditioner @ residuals
            for _ in range(2):  # Twice is enough for orthogonality.
                fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
            basis = np.hstack([basis, fresh])
            images = np.hstack([images, self._operator @ fresh])
        return np.nan

    def _pack(self, matrix: Array) -> Array:
        return matrix[self._mask].astype(self._dtype, copy=False).view(float)

    def _unpack(self, vector: Array) -> Array:
        matrix = np.zeros(self._mask.shape, self._dtype)
        matrix[self._mask] = np.array(vector, float).ravel().view(self._dtype)
        return matrix

    def _packed(self, function: Map) -> LinearOperator:
        return LinearOperator(
            (self._unknowns, self._unknowns),
            lambda vector: self._pack(function(self._unpack(vector))),
            dtype=float,
        )
