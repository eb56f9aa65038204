"""Read off the commutators how much of the noise is relative to each entry.

Printed digits, single precision and products of measured factors leave errors in
proportion to each entry. The model gives entry (i, j) the variance ``a²|M_ij|² + b²``,
unless it is zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from jtri_manopt._base.linalg import Array, identity, patternless, squared_modulus
from jtri_manopt._exact.slices import Slices, sure_inverse
from jtri_manopt._triangular import FALSE_ALARM, Family, fair_mixtures

SINGULAR = (
    "the pencil is singular: every mixture of the matrices and b is singular, so the "
    "eigenvalues are not determined; pass rank='auto', or the rank, to drop a null "
    "space that they share, or use a solver for singular pencils"
)
# The ratios b / a that are tried. The last stands for even noise, on the zeros too.
_RATIOS = np.append(10.0 ** np.arange(-18, 2), 1e3)
# Even noise reaches this deviance once in 10⁵ times, by a χ² of one degree of freedom.
_CLEARLY = 20.0
# The true ratio reaches this one once in twenty times.
_PLAUSIBLY = 4.0
# Matrices that do not commute at all need a² of about this much.
_UNRELATED = 0.3


class EntryNoise(NamedTuple):
    """The likeliest noise of slices whose largest entries are about 1.

    Attributes
    ----------
    relative, even : float
        ``a`` and ``b``, widened for the doubt about them.
    is_relative : bool
        Whether ``a`` is noise, and fits clearly better than even noise alone does.
    """

    relative: float = 0.0
    even: float = 0.0
    is_relative: bool = False

    @property
    def level(self) -> float:
        """The larger of the two parts."""
        return max(self.relative, self.even)


def entry_noise(slices: Slices) -> EntryNoise | None:
    """Fit the noise; return None if the slices' own errors explain each commutator."""
    commutators = _Commutators(slices)
    energies, explained = commutators.energies, commutators.variances(slices.variances)
    if (energies <= explained).all():
        return None
    is_inexact = slices.errors.any(axis=(1, 2), keepdims=True)
    of_entries = commutators.variances(squared_modulus(slices.entries) * is_inexact)
    of_even = commutators.variances(np.ones(slices.errors.shape) * is_inexact)
    of_nonzero = commutators.variances((slices.entries != 0) * is_inexact * 1.0)
    # Entries that the noise cannot reach say nothing of its level.
    if not (is_used := of_nonzero > 0).any():
        return None
    shapes = of_entries[is_used] + _RATIOS[:, None] ** 2 * of_nonzero[is_used] + 1e-290
    shapes[-1] = _RATIOS[-1] ** 2 * of_even[is_used]
    levels = (energies[is_used] / shapes).mean(axis=1)
    deviances = np.log(shapes).sum(axis=1) + is_used.sum() * np.log(levels)
    # Only N − 1 of the commutators are independent, and their entries go in pairs.
    share = min(slices.count - 1, 2) / len(energies) / 2
    best = int(deviances.argmin())
    is_clear = share * (deviances[-1] - deviances[best]) > _CLEARLY
    is_clear |= of_even[~is_used].any()  # Even noise would have left no zeros.
    # Even noise can hide below the relative, so b is the largest that still fits.
    # Where the commutators vanish, the differences are NaN, and every ratio fits.
    fits = ~(share * (deviances - deviances[best]) > _PLAUSIBLY)
    best = np.flatnonzero(fits)[-1] if is_clear else -1

    # The level rests on the entries where its larger part, a or b, prevails.
    floor = _RATIOS[best] ** 2 * of_nonzero if _RATIOS[best] < 0.1 else 0
    is_reached = of_entries > floor
    freedom = max(share * is_reached.sum(), 1)
    # Noise reaches all entries alike. Where most are exact, the rest are structure.
    is_noise = (energies > explained)[is_reached].sum() > 0.6 * is_reached.sum()
    is_noise &= levels[best] < _UNRELATED * chdtri(freedom, 1 - FALSE_ALARM) / freedom
    level = levels[best] ** 0.5 * stdtrit(freedom, 0.975) / 1.96
    return EntryNoise(level, level * _RATIOS[best], bool(is_clear and is_noise))


def has_nilpotent_commutators(slices: Slices) -> bool:
    """Test for a sign of an exact common flag, which noise would have spoilt."""
    slices = slices.normalized()[0]
    divisor = np.tensordot(regular_mixture(slices), slices.entries, 1)
    quotients = np.linalg.solve(divisor, slices.entries)
    return Family(quotients).commutator_noise.is_exactly_nilpotent


def regular_mixture(slices: Slices) -> Array:
    """Return the weights, (N + 1,), of a regular mixture, or refuse the pencil."""
    only_b = identity(slices.count + 1)[-1]
    if slices.is_standard:
        return only_b
    for theta in (patternless(slices.count + 1), only_b, 1 - only_b):
        variances = np.tensordot(theta**2, slices.variances, 1)
        if sure_inverse(np.tensordot(theta, slices.entries, 1), variances) is not None:
            return theta
    raise ValueError(SINGULAR)


class _Commutators:
    """``P D⁻¹ Q − Q D⁻¹ P`` for pairs of mixtures ``P`` and ``Q``, and a regular ``D``.

    Attributes
    ----------
    energies : ndarray, shape (K, d, d)
        The entries' squares, for one pair of two matrices, or three pairs of more.
    """

    def __init__(self, slices: Slices) -> None:
        theta = self._theta = regular_mixture(slices)
        others = np.linalg.qr(theta[:, None], mode="complete")[0][:, 1:].T
        divisor = np.tensordot(theta, slices.entries, 1)
        weights = fair_mixtures(slices.count) @ others
        mixtures = right = left = np.tensordot(weights, slices.entries, 1)
        if not slices.is_standard:
            inverse = np.linalg.inv(divisor)
            right, left = np.linalg.solve(divisor, mixtures), mixtures @ inverse
        # A shift changes no commutator, and would only add its rounding.
        means = np.einsum("kii->k", right)[:, None, None] / slices.size
        shifts = means * identity(slices.size)
        self._right, self._left = right - shifts, left - shifts
        self._weights = weights - means[:, 0] * theta
        self._pairs = [0, 1, 2], [1, 2, 0]
        if slices.count == 2:
            self._pairs = [0], [1]
        mixtures, (p, q) = mixtures - means * divisor, self._pairs
        products = mixtures[p] @ self._right[q] - mixtures[q] @ self._right[p]
        self.energies = squared_modulus(products)

    def variances(self, of_slices: Array) -> Array:
        """Return what entries of these variances, (N + 1, d, d), give `energies`."""
        of_mixtures = np.tensordot(squared_modulus(self._weights), of_slices, 1)
        of_divisor = np.tensordot(self._theta**2, of_slices, 1)
        rows, columns = (np.einsum("kii->ki", x) for x in (self._left, self._right))
        gaps = squared_modulus(rows[..., None] - columns[:, None])
        left, right = squared_modulus(self._left), squared_modulus(self._right)
        off = 1 - identity(len(of_divisor))
        total = 0
        for p, q in (self._pairs, self._pairs[::-1]):
            total += (
                of_mixtures[p] @ (right[q] * off) + (left[q] * off) @ of_mixtures[p]
            )
            total += of_mixtures[p] * gaps[q]
            if of_divisor.any():
                total += left[p] @ of_divisor @ right[q]
        return np.asarray(total)
