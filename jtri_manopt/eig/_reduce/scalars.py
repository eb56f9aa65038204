"""Set multiples of I aside. They hold no noise, and would dilute the others'."""

from dataclasses import replace
from functools import partial

import numpy as np

from jtri_manopt._base.estimates import estimated, freedom_of
from jtri_manopt._base.linalg import Array
from jtri_manopt._triangular import ROUNDING, Family
from jtri_manopt.eig._reduce.reduction import Reduction
from jtri_manopt.eig._request import Request
from jtri_manopt.eig._result import EigResult, with_new_means


def scalars_to_set_aside(family: Family) -> Array:
    """Mark the multiples of I, (N,); none, if fewer than two matrices would be left."""
    diagonals = np.einsum("nii->ni", family.matrices)
    limits = ROUNDING * np.abs(family.shifts)
    varies = np.abs(diagonals - family.shifts[:, None]).max(axis=1) > limits
    for n in np.flatnonzero(~varies):
        off_diagonal = family.matrices[n] - np.diag(diagonals[n])
        varies[n] = np.abs(off_diagonal).max() > limits[n]
    if np.count_nonzero(varies) < 2:
        return np.zeros(family.count, bool)
    return ~varies


class WithoutScalars(Reduction):
    """The family of the matrices that ``is_scalar``, (N,), does not mark."""

    def __init__(self, request: Request, is_scalar: Array) -> None:
        family = request.given
        options = request.options
        self._family = family
        self._is_kept = ~is_scalar
        rest = family.replace(
            matrices=family.matrices[self._is_kept],
            weights=family.weights[self._is_kept],
        )
        if options.template is not None:
            fill = partial(_among_constants, self._is_kept, family.shifts)
            options = options._replace(template=options.template.after(fill))
        self.simpler = Request(rest, options)

    def restore(self, inner: EigResult) -> EigResult:
        """Put back a constant row for each multiple of the identity."""
        family = self._family
        is_kept = self._is_kept
        shifts = family.shifts
        if not shifts[~is_kept].imag.any():
            shifts = shifts.real
        eigenvalues = _among_constants(is_kept, shifts, inner.eigenvalues)

        # They have noise only if the user has stated it; an estimate has a freedom.
        freedom = freedom_of(inner.noise)
        levels = (inner.noise if freedom is None else 0) / np.sqrt(family.weights)
        errors = ROUNDING * np.abs(shifts) + levels / family.size**0.5
        levels[is_kept] = inner.noise_levels
        return replace(
            inner,
            eigenvalues=eigenvalues,
            noise_levels=levels if freedom is None else estimated(levels, freedom),
            clusters=with_new_means(inner.clusters, eigenvalues),
            _errors=partial(_errors_among_constants, is_kept, errors, inner),
        )


def _among_constants(is_kept: Array, constants: Array, rows: Array) -> Array:
    """Return the kept rows, with constant ones between them: (N, d)."""
    filled = constants[:, None] + np.zeros_like(rows[0])
    filled[is_kept] = rows
    return filled


def _errors_among_constants(
    is_kept: Array, constants: Array, inner: EigResult
) -> Array:
    return _among_constants(is_kept, constants, inner.standard_errors)
