"""The input of the direct method, and how far off each of its entries may be."""

from functools import cached_property
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    adjoint,
    binary_scale,
    identity,
    squared_modulus,
)
from jtri_manopt._base.memory import EXACT_COPIES, check_family_fits
from jtri_manopt._triangular import ROUNDING, Family, relative_rounding

# The standard errors by which two things must differ. Normal errors do so by chance
# once in a million times.
DEVIATES = 5.0
# Ten roundings overstate an entry's error, and the tests for repeats count on that. So
# measured noise is given to them with this factor.
OVERSTATED = 3.0


class Slices:
    """The matrices ``A_n`` with ``B`` last, and each entry's standard error.

    Both are (N + 1, d, d). A *standard* problem has the identity for ``B``, which has
    no errors.
    """

    def __init__(self, entries: Array, errors: Array) -> None:
        self.entries = entries
        self.errors = errors
        self.count = len(entries) - 1
        self.size = entries.shape[1]
        self.is_standard = bool(entries[-1, 0, 0] == 1 and not errors[-1].any())

    @classmethod
    def standard(cls, matrices: Array, errors: Array) -> "Slices":
        """Return the slices of a family, (N, d, d), that has no ``B``."""
        unit = np.eye(matrices.shape[1])[None]
        return cls(np.vstack([matrices, unit]), np.vstack([errors, 0 * unit]))

    def __getitem__(self, index: Any) -> "Slices":
        return Slices(self.entries[index], self.errors[index])

    def pair(self, n: int) -> "Slices":
        """Return the slices of matrix ``n`` alone, with ``B``."""
        return self[[n, -1]]

    def times(self, factors: Array) -> "Slices":
        """Return the slices multiplied by positive factors, entry by entry."""
        if (factors == 1).all():
            return self
        return Slices(self.entries * factors, self.errors * factors)

    def normalized(self) -> tuple["Slices", Array]:
        """Return each slice at about size 1, and the eigenvalues' units, (N, 1)."""
        largest_entries = np.abs(self.entries).max(axis=(1, 2))
        largest_errors = self.errors.max(axis=(1, 2))
        units = binary_scale(np.array([largest_entries, largest_errors]), axis=0)
        return self.times(1 / units[:, None, None]), units[:-1, None] / units[-1]

    def mixed(self, weights: Array) -> "Slices":
        """Return the slices of one mixture ``Σ weights_n A_n`` and ``B``."""
        if self.count == 1:
            return self
        mixture = np.tensordot(weights, self.entries[:-1], 1)
        variances = np.tensordot(squared_modulus(weights), self.variances[:-1], 1)
        return Slices(
            np.array([mixture, self.entries[-1]]),
            np.array([np.sqrt(variances), self.errors[-1]]),
        )

    def images(self, vectors: Array) -> Array:
        """Return ``entries @ vectors``, (N + 1, d, m)."""
        if np.isrealobj(self.entries) and np.iscomplexobj(vectors):
            parts = np.ascontiguousarray(vectors).view(float)  # Half the work.
            return (self.entries @ parts).view(complex)
        return self.entries @ vectors

    @cached_property
    def variances(self) -> Array:
        """The squares of the errors."""
        return self.errors**2

    @cached_property
    def norms(self) -> Array:
        """The Frobenius norms, (N + 1,), with zero for the exact identity."""
        norms = np.linalg.norm(self.entries, axis=(1, 2))
        if self.is_standard:
            norms[-1] = 0
        return norms

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether it is a standard problem whose matrices are exactly Hermitian."""
        return self.is_standard and np.array_equal(self.entries, adjoint(self.entries))


def slices_of(given: Family, stated_noise: float | None, *, is_pencil: bool) -> Slices:
    """Return the slices of a family, or of a pencil that has ``B`` last."""
    check_family_fits(given.matrices.shape, given.is_complex, EXACT_COPIES)
    errors = entry_errors(given, stated_noise)
    if not is_pencil:
        return Slices.standard(given.matrices, errors)
    if np.array_equal(given.matrices[-1], identity(given.size)):
        errors[-1] = 0
    return Slices(given.matrices, errors)


def entry_errors(family: Family, stated_noise: float | None) -> Array:
    """Return each entry's standard error, (N, d, d): ten roundings, and any dust."""
    errors = (ROUNDING / DEVIATES + family.precision) * np.abs(family.matrices)
    stated = (stated_noise or 0) / np.sqrt(family.weights)
    return errors + (stated + _dust_levels(family))[:, None, None]


def are_hermitian(family: Family, errors: Array) -> bool:
    """Test for symmetry, up to these errors and the rounding of each row."""
    halves = family.matrices / 2  # Their differences must not overflow.
    tolerance = 20 * relative_rounding(family.precision)  # As after a few products.
    roots = np.sqrt(tolerance * np.abs(halves).max(axis=2))
    limits = roots[:, None] * roots[..., None] + errors
    return bool((np.abs(halves - adjoint(halves)) <= limits).all())


def trace_variance(factor: Array, variances: Array) -> Array:
    """Return the variance of ``tr(factor @ Δ)``, for errors ``Δ``, (..., d, d)."""
    return (squared_modulus(factor).swapaxes(-1, -2) * variances).sum(axis=(-1, -2))


def sure_inverse(matrix: Array, variances: Array) -> Array | None:
    """Return the inverse, or None if the determinant is within its error of zero.

    Errors ``Δ`` change that by the share ``tr(M⁻¹ Δ)``, whatever the scaling.
    """
    try:
        inverse = np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return None
    return inverse if trace_variance(inverse, variances) < 1 else None


def _dust_levels(family: Family) -> Array:
    """Return the size, (N,), of the rounding errors that stand where zeros belong.

    A change of basis and back leaves such *dust*. A matrix's small entries are taken
    for it if they look like rounding errors: none exceeds ten roundings, and most are
    over a hundredth of one from zero and from their mirror image. The small entries
    of a stiff, sparse or graded matrix do not.
    """
    levels = np.zeros(family.count)
    for n, sizes in enumerate(np.abs(family.matrices)):
        rounding = family.precision * sizes.diagonal().max()
        is_small = sizes < rounding / family.precision**0.25
        if is_small.any() and sizes[is_small].max() <= 10 * rounding:
            scatter = np.minimum(sizes, np.abs(sizes - sizes.T))[is_small]
            if np.mean(scatter > family.precision * sizes.max() / 100) > 0.5:
                levels[n] = sizes[is_small].max()
    return levels
