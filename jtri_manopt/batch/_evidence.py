"""Decide which of the kernel's answers stand, by the general solver's thresholds.

A test here only ever passes a problem on. What to do with a hard one is decided in
one place, the general solver.
"""

import math
from typing import NamedTuple

import numpy as np

from jtri_manopt._base.linalg import EPS, Array
from jtri_manopt._triangular import (
    EVEN,
    EXACT,
    FALSE_ALARM,
    LARGE,
    RESOLVED,
    relative_rounding,
    verdicts,
)

# Unscaled, the normal equations square the ratio of two matrices' sizes, and a fit
# loses the square of a condition number. Each may cost five or six digits.
_MOST_UNEVEN, _WORST_CONDITION = 1e3, 300.0
# An exact eigenvalue may lose this factor on its own relative error.
_WIDEST_RANGE = 1e4
# For noise, d |tr C²| / ‖C‖² is about a normal deviate. It falls below these once in
# a hundred times, and once in 10⁵.
_NILPOTENT_IF_LARGE, _NILPOTENT = 2e-2, 2e-5


class Evidence(NamedTuple):
    """What the kernel measured, each (K,). Energies are in units of ``scale²``."""

    scale: Array
    energy: Array  # Of the traceless matrices.
    stored: Array  # The same with the traces; then that of one nonzero matrix.
    smallest: Array
    largest: Array
    pencils: Array  # ‖A‖² + ‖B‖²; then ‖C‖² and |tr C²|, for C = [A, B].
    commutator: Array
    trace: Array
    cost: Array
    separation: Array  # The least (gap / (κ_i + κ_j))².
    converged: Array
    condition: Array  # The largest κ_i².
    imaginary: Array  # The largest mean (Im λ_i / κ_i)².


class FitEvidence(NamedTuple):
    """The same for the least-squares fit."""

    converged: Array
    upper: Array  # The energy above the triangles' diagonals.
    leftover: Array  # What no step removes in the eigenbasis.
    conditions: Array  # Σ κ_i².


class Judge:
    """The noise that the evidence shows, for problems of one shape.

    Attributes
    ----------
    variance : ndarray, shape (K,)
        That of one entry, by the triangularization's residual.
    """

    def __init__(
        self, facts: Evidence, count: int, size: int, precision: float
    ) -> None:
        self.facts, self._count, self._size = facts, count, size
        entries, self._freedom = count * size**2, (count - 1) * math.comb(size, 2)
        self._rounding = relative_rounding(precision) ** 2 * facts.stored / entries
        self._commutator = facts.commutator / (2 * size * facts.pencils + 1e-290)
        self.variance = np.maximum(facts.cost / max(self._freedom, 1), self._rounding)
        exact = self._rounding * entries + EXACT**2 * facts.energy
        self._commutes = self._commutator * entries <= exact
        self._fits_exactly = facts.cost <= exact
        is_large = self._commutator * entries > LARGE**2 * facts.energy
        least = np.where(is_large, _NILPOTENT_IF_LARGE, _NILPOTENT)
        self._may_not_commute = size * facts.trace < least * facts.commutator

    def accepts(self) -> Array:
        """Mark the triangularizations that the noise explains."""
        facts, noise = self.facts, self._commutator + self._rounding
        is_explained = facts.cost <= verdicts.UNEXPLAINED * noise * self._freedom
        return (
            (facts.converged > 0)
            & (self._fits_exactly | (is_explained & ~self._may_not_commute))
            & (facts.largest <= _MOST_UNEVEN**2 * facts.smallest)
            & (facts.condition <= _WORST_CONDITION**2)
        )

    def needs_splitting(self, matrices: Array, eigenvalues: Array) -> Array:
        """Mark the families with zeros, graded ones, and exact ones with a tiny value.

        The kernel's errors are relative to the norm, the direct method's to each value.
        """
        marked = self._fits_exactly.copy()
        sizes = np.abs(matrices[marked])
        largest = sizes.max(axis=(2, 3)) * np.sqrt(self.facts.condition[marked, None])
        is_small = np.abs(eigenvalues[marked]).min(axis=2) < largest / _WIDEST_RANGE
        marked[marked] = is_small.any(axis=1)
        # Even noise would have filled zeros. The first matrix rules out most problems.
        floors = self.facts.scale * np.sqrt(self.facts.largest) / _WIDEST_RANGE
        is_tiny = np.abs(np.einsum("kii->ki", matrices[:, 0])) < floors[:, None]
        has_zeros = ~matrices[:, 0].all(axis=(1, 2))
        suspects = np.flatnonzero(is_tiny.any(axis=1) | has_zeros)
        sizes = np.abs(matrices[suspects]).max(axis=1)
        is_graded = np.einsum("kii->ki", sizes).min(axis=1) < floors[suspects]
        marked[suspects] |= is_graded | ~sizes.all(axis=(1, 2))
        return marked

    def is_surely_complex(self) -> Array:
        """Mark those with imaginary parts that the noise cannot have made."""
        variance = np.maximum(self.variance, self._commutator)
        return self.facts.imaginary > RESOLVED**2 * variance

    def is_simple(self) -> Array:
        """Mark the commuting families in one unit that have distinct eigenvalues."""
        facts, variance = self.facts, np.maximum(self.variance, self._commutator)
        # The most that noise gives a double eigenvalue, defective or not.
        reach = self._count**0.5 + 0.6 * RESOLVED
        is_noise = self._commutator <= verdicts.UNEXPLAINED * self.variance
        # A pair has been given the units that the general solver would give it.
        is_of_one_size = (facts.largest < EVEN**2 * facts.smallest) | (self._count == 2)
        return (
            (facts.separation > reach**2 * variance)
            & (self._commutes | is_of_one_size)
            & (
                self._commutes
                | is_noise
                | ~(self._may_not_commute | self._fits_exactly)
            )
        )

    def is_normal(self, fit: FitEvidence) -> Array:
        """Mark those whose upper triangles are noise too."""
        allowed = verdicts.normal_allowance(self._count, self._size, self._freedom)
        return fit.upper <= allowed * self.variance

    def accepts_fit(self, fit: FitEvidence, shares: Array, copies: Array) -> Array:
        """Mark the fits whose noise is white, and of one level.

        ``shares``, (2, K, N), are the matrices' residual energies and degrees of
        freedom, each of which stands for ``copies`` real numbers.
        """
        if not self._freedom:
            return fit.converged > 0
        energies, freedoms = shares[0] + self._rounding[:, None], shares[1] + 1e-3
        variance = energies.sum(axis=1) / freedoms.sum(axis=1)
        is_even = ~verdicts.are_uneven(energies, freedoms, 3 * FALSE_ALARM, copies)
        chance = verdicts.variance_ratio_limit(self._freedom, self._freedom)
        if_white = self.variance * (self._count - 1) * (self._size - 1) * fit.conditions
        condition = np.sqrt(fit.conditions / self._size)
        is_white = if_white <= np.maximum(condition, chance) * fit.leftover
        is_white &= variance <= max(verdicts.UNEVEN, chance) * self.variance
        return (fit.converged > 0) & (self._commutes | (is_even & is_white))

    def noise(self, cost: Array, freedom: Array) -> Array:
        """Return a fit's noise level in the user's units; NaN if it has no residual."""
        digits = EPS**2 * self.facts.stored / (self._count * self._size**2)
        variance = cost / np.where(freedom > 0, freedom, np.nan)
        return self.facts.scale * np.sqrt(np.maximum(variance, digits))
