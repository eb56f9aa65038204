"""A pencil's matrices and ``B`` as one scaled stack, and what is infinite in it."""

from typing import Any

import numpy as np

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    binary_scale,
    safe_norm,
)
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.scaling import EVEN
from jtri_manopt.eig._solution import Request
from jtri_manopt.schur._field_and_start import in_field

# Equilibration converges linearly in the logarithms, by a half in each sweep.
_SWEEPS = 12
# A computed singular matrix keeps a singular value of a few roundings.
_NULL = 4
# After a division and several rotations it keeps this many.
_STAIR = 50


class Pencil:
    """The slices ``D₁ S_n D₂ / factors[n]``, (N + 1, d, d), in which noise is even.

    ``columns`` is the diagonal of ``D₂``, and ``stated`` has the user's noise levels.
    """

    def __init__(self, family: Family, b: Any, output: str, request: Request) -> None:
        last = checks.as_shaped(b, "b", family.matrices.shape[1:])
        self.given = in_field(
            Family(np.vstack([family.matrices, [last]])), output
        ).matrices
        self.precision = max(family.precision, checks.precision_of(b))
        self.roots = np.sqrt(
            np.append(family.weights, np.exp(np.log(family.weights).mean()))
        )
        sizes = binary_scale(self.given, axis=(1, 2))
        sizes[~self.given.any(axis=(1, 2))] = sizes.max()
        self.factors = sizes
        if sizes.max() < EVEN * sizes.min():
            self.factors = np.full(len(sizes), sizes.max())
        self.slices, self.columns = _equilibrated(
            self.given / self.factors[:, None, None]
        )
        values = np.linalg.svd(self.slices[-1], compute_uv=False)
        self.nullity = int((values <= _NULL * self.precision * values[0]).sum())
        # The noise in each slice, up to a common factor unless sigma is given.
        self.stated = None
        if request.has_weights or request.noise is not None:
            self.stated = (request.noise or 1) / self.roots / self.factors

    def chains_at_infinity(self, divisor: Array, digits: float) -> Array:
        """Return a basis, (d, k), of the infinite eigenvalues' subspace, if defective.

        The staircase algorithm splits off one null space of ``B``'s quotient at a time.
        """
        size = len(divisor)
        quotient = np.linalg.solve(divisor, self.slices[-1])
        basis, found, count = np.eye(size, dtype=quotient.dtype), 0, self.nullity
        limit = _STAIR * digits * np.linalg.norm(quotient)
        while count and found < size:
            rest = basis[:, found:]
            _, values, rows = np.linalg.svd(adjoint(rest) @ quotient @ rest)
            count = int((values <= limit).sum()) if found else count
            basis[:, found:] = rest @ adjoint(rows[::-1])
            found += count
        return basis[:, : found if found > self.nullity else 0]

    def infinite(self, homogeneous: Array, labels: Array) -> Array:
        """Mark an eigenvalue, with its cluster, for each null vector of ``B``."""
        shares = np.abs(homogeneous[-1]) / np.linalg.norm(homogeneous, axis=0)
        return np.isin(labels, labels[np.argsort(shares)[: self.nullity]]) | (
            shares == 0
        )

    def backward_errors(self, homogeneous: Array, vectors: Array) -> Array:
        """Return the relative change in the slices, (d,), that makes each pair exact.

        The images ``S_n x`` must become multiples ``h_n y`` of one vector.
        """
        norms = safe_norm(self.given, axis=(1, 2))
        norms[norms == 0] = np.inf
        images = (self.given / norms[:, None, None]) @ vectors
        units = homogeneous * (self.factors / norms)[:, None]
        units = (units / np.linalg.norm(units, axis=0))[:, None]
        misses = images - units * (units.conj() * images).sum(axis=0)
        return np.linalg.norm(misses, axis=(0, 1))


def _equilibrated(slices: Array) -> tuple[Array, Array]:
    """Even out rows and columns by powers of two, if they are graded."""
    sizes = np.abs(slices).max(axis=0)
    rows, columns = np.ones((2, len(sizes)))
    for _ in range(
        _SWEEPS if sizes.any(axis=0).all() and sizes.any(axis=1).all() else 0
    ):
        rows /= np.sqrt((rows[:, None] * sizes * columns).max(axis=1))
        columns /= np.sqrt((rows[:, None] * sizes * columns).max(axis=0))
    rows, columns = (
        np.exp2(np.log2(each).round()) if each.max() > EVEN**2 * each.min() else each**0
        for each in (rows, columns)
    )
    return rows[:, None] * slices * columns, columns
