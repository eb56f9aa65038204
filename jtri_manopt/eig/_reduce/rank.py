"""Solve a pencil without the null space that its matrices share with ``B``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    TINY,
    Array,
    adjoint,
    binary_scale,
    orthonormal_factor,
    patternless,
)
from jtri_manopt._direct import DEVIATES, are_hermitian, entry_errors
from jtri_manopt._triangular import EVEN, EXACT, Family, equilibration
from jtri_manopt.eig._reduce.reduction import Reduction, in_given_coordinates
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult


class _Side(NamedTuple):
    """The singular values, (d,), and vectors of the slices, stacked after scaling."""

    values: Array
    vectors: Array
    factors: Array

    def kept(self, rank: int) -> Array:
        """Return a basis, (d, rank), of the dominant space, in the given units."""
        # The rounding errors are even, and in a generic basis the entries are too.
        turn = orthonormal_factor(patternless(rank**2).reshape(rank, rank))
        return self.factors[:, None] * self.vectors[:, :rank] @ turn

    def blur(self, rank: int) -> float:
        """Return the largest value that is dropped, over the least that is kept."""
        return self.values[rank] / (self.values[rank - 1] + TINY)


class _Stacked(NamedTuple):
    """Both sides, the scaled slices, and the norm that their errors can have."""

    left: _Side
    right: _Side
    slices: Array
    error_norm: float


def checked_rank(
    rank: Any, given: Family, stated: float | None, *, is_pencil: bool
) -> int:
    """Return the number of eigenvalues that a user's ``rank`` asks for."""
    if rank is None:
        return given.size
    if not is_pencil:
        raise ValueError("rank drops a null space that is shared with b; pass b too")
    if isinstance(rank, str):
        if rank != "auto":
            raise ValueError(f"rank must be 'auto' or an integer, got {rank!r}")
        return _numerical_rank(given, stated)
    if checks.as_count(rank, "rank") > given.size:
        raise ValueError(f"rank must be at most the size, {given.size}, got {rank}")
    return int(rank)


class WithoutNullSpace(Reduction):
    """The pencil of the slices, projected on their dominant spaces."""

    def __init__(self, request: Request) -> None:
        given = request.given
        rank = given.size - request.nullity
        errors = entry_errors(given, request.options.stated_noise)
        # Scaling brings out small units, but blows up even noise, which blurs the gap.
        stacked = _stacked(given.matrices, errors, may_scale=True)
        unscaled = _stacked(given.matrices, errors, may_scale=False)
        if stacked.right.blur(rank) > max(3 * unscaled.right.blur(rank), EXACT):
            stacked = unscaled

        basis = stacked.right.kept(rank)
        if are_hermitian(given, errors):
            slices = adjoint(basis) @ given.matrices @ basis
            slices = (slices + adjoint(slices)) / 2
        else:
            slices = adjoint(stacked.left.kept(rank)) @ given.matrices @ basis
        self._request = request
        self._basis = basis
        self.simpler = request._replace(given=given.replace(matrices=slices), nullity=0)

    def restore(self, inner: EigResult) -> EigResult:
        """Give the vectors their full length."""
        given = self._request.given
        result = in_given_coordinates(
            given, inner, inner.eigenvalues, inner.eigenvectors, self._basis
        )
        return replace(result, _dropped=self._request.nullity)


def _numerical_rank(given: Family, stated: float | None) -> int:
    """Count the directions that do not vanish in every slice, within the errors.

    A basis that is dependent to within δ leaves δ in the stacked slices, and δ² in any
    mixture. So the mixtures give the count, and the stack need only be as small as the
    geometric mean of the errors and its norm.
    """
    stacked = _stacked(given.matrices, entry_errors(given, stated), may_scale=True)
    limit = stacked.error_norm
    weights = patternless(2 * given.count).reshape(2, -1)
    mixtures = [*np.tensordot(weights, stacked.slices, 1), stacked.slices[-1]]
    counts = list((np.linalg.svd(mixtures, compute_uv=False) > limit).sum(axis=1))
    for side in (stacked.left, stacked.right):
        counts.append(np.count_nonzero(side.values**2 > limit * side.values[0]))
    if max(counts) == 0:
        raise ValueError("the matrices and b are all zero, so they have no eigenvalues")
    return int(max(counts))


def _stacked(slices: Array, errors: Array, *, may_scale: bool) -> _Stacked:
    """Scale so that the errors are even, and decompose the stack from both sides."""
    units = binary_scale(errors, axis=(1, 2))[:, None, None]
    rows, columns = equilibration((errors / units).max(axis=0))
    for factors in (rows, columns):
        if may_scale and factors.max() > EVEN * factors.min():
            factors[:] = np.minimum(factors / factors.min(), 2.0**200)
        else:
            factors[:] = 1
    slices = rows[:, None] * (slices / units) * columns
    errors = rows[:, None] * (errors / units) * columns

    # A random matrix's norm is about that of its largest row plus its largest column.
    largest_row = np.linalg.norm(errors, axis=(0, 2)).max()
    largest_column = np.linalg.norm(errors, axis=(0, 1)).max()
    return _Stacked(
        left=_side(adjoint(slices), rows),
        right=_side(slices, columns),
        slices=slices,
        error_norm=DEVIATES * (largest_row + largest_column),
    )


def _side(slices: Array, factors: Array) -> _Side:
    _, values, vectors = np.linalg.svd(np.vstack([*slices]), full_matrices=False)
    return _Side(values, adjoint(vectors), factors)
