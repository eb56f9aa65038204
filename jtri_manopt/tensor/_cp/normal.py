"""``JᵀJ`` of the CP model, applied and inverted through the factors' Gram matrices."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    adjoint,
    cholesky_solve,
    ridged_cholesky,
)
from jtri_manopt.tensor._products import all_modes

# Up to this many unknowns within the factors' spans, their block is factored.
_DENSE_LIMIT = 500


class NormalOperator:
    """``JᵀJ``, made definite along the rescalings that leave each term unchanged.

    Parameters
    ----------
    point : ndarray, shape (rows, R)
        The factors, one above the other; the columns of one term have equal norms.
    parts : sequence of slice
        The rows of each mode. In a symmetric model they are all the same.
    """

    def __init__(self, point: Array, parts: Sequence[slice]) -> None:
        self._point, self._parts = point, parts
        self._distinct = parts[:1] if parts[0] == parts[1] else parts
        self._factors = [point[part] for part in parts]
        grams = np.array([adjoint(factor) @ factor for factor in self._factors])
        # Mode k of the image is δ_k Γ_kᵀ + A_k Σ_l (coupling_kl ∘ A_lᴴδ_l)ᵀ.
        order = len(parts)
        same = np.eye(order, dtype=bool)[:, :, None, None]
        # Entry (k, l) multiplies the Gram matrices of all modes but k and l.
        others = np.where(same[:, None] | same, 1, grams).prod(axis=2)
        self._gammas = others[range(order), range(order)]
        sizes = np.diag(grams[0].diagonal().real ** (order - 2))
        self._rescalings = (order * same - 1) * sizes
        self._coupling = ~same * others + self._rescalings
        self._inverse: tuple[float, list[Array], Array | None] = (np.nan, [], None)

    def __call__(self, step: Array, rescalings_only: bool = False) -> Array:
        """Apply the operator, or its added part, to a step shaped like the point."""
        modes = list(zip(self._parts, self._factors, strict=True))
        overlaps = np.array([adjoint(factor) @ step[part] for part, factor in modes])
        coupling = self._rescalings if rescalings_only else self._coupling
        mixes = (coupling * overlaps).sum(axis=1)
        result = np.zeros_like(step)
        for (part, factor), gamma, mix in zip(modes, self._gammas, mixes, strict=True):
            result[part] += factor @ mix.T
            if not rescalings_only:
                result[part] += step[part] @ gamma.T
        return result

    def solve(self, vector: Array, damping: float) -> Array:
        """Apply the damped inverse: exactly at a small rank, else block by block.

        The modes are coupled only within the spans of their factors. Outside them,
        the diagonal blocks, which alternating least squares inverts, are exact.
        """
        if self._inverse[0] != damping:
            self._inverse = (damping, *self._factor(damping))
        _, blocks, dense = self._inverse
        pieces = [vector[part] for part in self._distinct]
        if dense is None:
            return np.vstack([p @ b for p, b in zip(pieces, blocks, strict=True)])
        bases, parts, _ = self._spans
        inside = np.vstack([adjoint(q) @ p for q, p in zip(bases, pieces, strict=True)])
        solved = cholesky_solve(dense, inside.ravel()).reshape(inside.shape)
        for k, (basis, part) in enumerate(zip(bases, parts, strict=False)):
            outside = (pieces[k] - basis @ inside[part]) @ blocks[k]
            outside -= basis @ (adjoint(basis) @ outside)
            pieces[k] = outside + basis @ solved[part]
        return np.vstack(pieces)

    def _factor(self, damping: float) -> tuple[list[Array], Array | None]:
        rank, copies = self._point.shape[1], len(self._parts) // len(self._distinct)
        # A term that has vanished must not make the blocks singular.
        shift = damping + EPS**2 * np.abs(self._gammas).max() or 1.0
        blocks = [
            cholesky_solve(ridged_cholesky(copies * gamma.T, shift), np.eye(rank))
            for gamma in self._gammas[: len(self._distinct)]
        ]
        heights = sum(min(part.stop - part.start, rank) for part in self._distinct)
        is_small = heights * rank <= _DENSE_LIMIT
        return blocks, ridged_cholesky(self._matrix, shift) if is_small else None

    @cached_property
    def _spans(self) -> tuple[list[Array], list[slice], Array]:
        """A basis of each factor's span; the parts and the point in those bases."""
        pairs = [np.linalg.qr(self._point[part]) for part in self._distinct]
        point, parts = stacked([pair[1] for pair in pairs])
        return [pair[0] for pair in pairs], parts, point

    @cached_property
    def _matrix(self) -> Array:
        """The operator within the spans, as a dense matrix."""
        _, parts, point = self._spans
        matrix = np.zeros(point.shape * 2, point.dtype)
        for k, rows in enumerate(parts):
            for coupling, columns in zip(self._coupling[k], parts, strict=True):
                left = point[rows, None, :] * coupling
                right = adjoint(point[columns])
                matrix[rows, :, columns] += left[:, :, None] * right[:, :, None]
            np.einsum("iris->irs", matrix)[rows] += self._gammas[k]
        return matrix.reshape(point.size, point.size)


def stacked(factors: Sequence[Array]) -> tuple[Array, list[slice]]:
    """Return the factors, or one symmetric one, as a point and each mode's part."""
    edges = np.cumsum([0, *map(len, factors)]).tolist()
    parts = [slice(*pair) for pair in pairwise(edges)]
    return np.vstack(factors), all_modes(parts)
