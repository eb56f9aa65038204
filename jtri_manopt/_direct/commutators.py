"""Read off the commutators how much of the noise is relative to each entry.

Printed digits, single precision and products of measured factors leave errors in
proportion to each entry. The model gives entry (i, j) the variance ``a²|M_ij|² + b²``,
unless it is zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jtri_manopt._base.linalg import TINY, Array, identity, patternless, squared_modulus
from jtri_manopt._base.student import student_widening
from jtri_manopt._direct.slices import Slices, sure_inverse
from jtri_manopt._triangular import FALSE_ALARM, Family, fair_mixtures

SINGULAR = (
    "the pencil is singular: every mixture of the matrices and b is singular, so the "
    "eigenvalues are not determined; pass rank='auto', or the rank, to drop a null "
    "space that they share, or use a solver for singular pencils"
)
# The ratios b / a that are tried. The last stands for even noise, on the zeros too.
_RATIOS = np.append(10.0 ** np.arange(-18, 2), 1e3)
_EVEN_NOISE = len(_RATIOS) - 1
# Even noise reaches this deviance once in 10⁵ times, by a χ² of one degree of freedom.
_CLEARLY = 20.0
# The true ratio reaches this one once in twenty times.
_PLAUSIBLY = 4.0
# Noise reaches all entries alike. Under this share, the rest are taken for structure.
_MOST_ENTRIES = 0.6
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
    energies = commutators.energies
    explained = commutators.variances(slices.variances)
    if (energies <= explained).all():
        return None

    # What each part of the noise, at the level 1, gives each entry of the commutators.
    is_inexact = slices.errors.any(axis=(1, 2), keepdims=True)
    of_relative = commutators.variances(squared_modulus(slices.entries) * is_inexact)
    of_even = commutators.variances(np.ones(slices.errors.shape) * is_inexact)
    of_nonzero = commutators.variances((slices.entries != 0) * is_inexact * 1.0)
    # Entries that the noise cannot reach say nothing of its level.
    is_used = of_nonzero > 0
    if not is_used.any():
        return None

    # For each ratio: the likeliest a², and −2 log of its likelihood.
    shapes = of_relative[is_used] + _RATIOS[:, None] ** 2 * of_nonzero[is_used] + TINY
    shapes[_EVEN_NOISE] = _RATIOS[_EVEN_NOISE] ** 2 * of_even[is_used]
    levels = (energies[is_used] / shapes).mean(axis=1)
    deviances = np.log(shapes).sum(axis=1) + is_used.sum() * np.log(levels)
    # Only N − 1 of the commutators are independent, and their entries go in pairs.
    independent_share = min(slices.count - 1, 2) / len(energies) / 2
    deviances = independent_share * (deviances - deviances.min())

    has_zeros = of_even[~is_used].any()  # Even noise would have left none.
    is_uneven = deviances[_EVEN_NOISE] > _CLEARLY or has_zeros
    best = _EVEN_NOISE
    if is_uneven:
        # Even noise can hide below the relative, so b is the largest that still fits.
        # Where the commutators vanish, the deviances are NaN, and every ratio fits.
        fits = ~(deviances > _PLAUSIBLY)
        best = np.flatnonzero(fits)[-1]
    ratio = _RATIOS[best]

    # The level rests on the entries where its larger part, a or b, prevails.
    floor = ratio**2 * of_nonzero if ratio < 0.1 else 0
    is_reached = of_relative > floor
    freedom = max(independent_share * is_reached.sum(), 1)
    unexplained = np.count_nonzero((energies > explained)[is_reached])
    is_everywhere = unexplained > _MOST_ENTRIES * is_reached.sum()
    is_small = levels[best] < _UNRELATED * chdtri(freedom, 1 - FALSE_ALARM) / freedom
    level = levels[best] ** 0.5 * student_widening(freedom)
    return EntryNoise(
        relative=level,
        even=level * ratio,
        is_relative=bool(is_uneven and is_everywhere and is_small),
    )


def has_nilpotent_commutators(slices: Slices) -> bool:
    """Test for commutators like those of exact triangular matrices.

    Those are strictly triangular in the same basis, which noise would have spoilt.
    """
    slices, _ = slices.normalized()
    divisor = np.tensordot(regular_mixture(slices), slices.entries, 1)
    quotients = np.linalg.solve(divisor, slices.entries)
    return Family(quotients).commutator_noise.is_exactly_nilpotent


def regular_mixture(slices: Slices) -> Array:
    """Return the weights, (N + 1,), of a regular mixture, or refuse the pencil."""
    only_b = np.append(np.zeros(slices.count), 1)
    if slices.is_standard:
        return only_b
    for theta in (patternless(slices.count + 1), only_b, 1 - only_b):
        variances = np.tensordot(theta**2, slices.variances, 1)
        if sure_inverse(np.tensordot(theta, slices.entries, 1), variances) is not None:
            return theta
    raise ValueError(SINGULAR)


def _orthogonal_to(theta: Array, rows: Array) -> Array:
    """Reflect rows, (K, N), into the space orthogonal to ``theta``, (N + 1,)."""
    normal = theta.copy()
    normal[0] += np.copysign(np.linalg.norm(theta), theta[0])
    padded = np.hstack([np.zeros((len(rows), 1)), rows])
    return padded - 2 * np.outer(padded @ normal, normal) / (normal @ normal)


class _Commutators:
    """``P D⁻¹ Q − Q D⁻¹ P`` for pairs of mixtures ``P`` and ``Q``, and a regular ``D``.

    Attributes
    ----------
    energies : ndarray, shape (K, d, d)
        The entries' squares, for one pair of two matrices, or three pairs of more.
    """

    def __init__(self, slices: Slices) -> None:
        theta = regular_mixture(slices)
        divisor = np.tensordot(theta, slices.entries, 1)
        weights = _orthogonal_to(theta, fair_mixtures(slices.count))
        mixtures = np.tensordot(weights, slices.entries, 1)
        if slices.is_standard:
            right = left = mixtures
        else:
            right = np.linalg.solve(divisor, mixtures)
            left = mixtures @ np.linalg.inv(divisor)

        # A shift changes no commutator, and would only add its rounding.
        means = np.einsum("kii->k", right)[:, None, None] / slices.size
        shifts = means * identity(slices.size)
        mixtures = mixtures - means * divisor
        self._right = right - shifts  # D⁻¹ P
        self._left = left - shifts  # P D⁻¹
        self._weights = weights - means[:, 0] * theta
        self._theta = theta

        self._pairs = ([0], [1]) if slices.count == 2 else ([0, 1, 2], [1, 2, 0])
        p, q = self._pairs
        products = mixtures[p] @ self._right[q] - mixtures[q] @ self._right[p]
        self.energies = squared_modulus(products)

    def variances(self, of_slices: Array) -> Array:
        """Return what entries of these variances, (N + 1, d, d), give `energies`."""
        of_mixtures = np.tensordot(squared_modulus(self._weights), of_slices, 1)
        of_divisor = np.tensordot(self._theta**2, of_slices, 1)
        left = squared_modulus(self._left)
        right = squared_modulus(self._right)
        off_diagonal = 1 - identity(len(of_divisor))
        # An entry's own error enters twice, and so is multiplied by a difference.
        left_diagonals = np.einsum("kii->ki", self._left)
        right_diagonals = np.einsum("kii->ki", self._right)
        gaps = squared_modulus(left_diagonals[..., None] - right_diagonals[:, None])

        total = np.zeros(self.energies.shape)
        for p, q in (self._pairs, self._pairs[::-1]):
            along_rows = of_mixtures[p] @ (right[q] * off_diagonal)
            along_columns = (left[q] * off_diagonal) @ of_mixtures[p]
            total += along_rows + along_columns
            total += of_mixtures[p] * gaps[q]
            if of_divisor.any():
                total += left[p] @ of_divisor @ right[q]
        return total
