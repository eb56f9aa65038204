"""Put a family in the units and the coordinates in which its noise is even.

Both changes are by powers of two, so they add no rounding error, and neither
changes which flags triangularize the family.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.special import chdtri

from jtri_manopt._base.linalg import (
    Array,
    binary_scale,
    orthonormal_factor,
    safe_norm,
    squared_modulus,
)
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import (
    FALSE_ALARM,
    ROUNDING,
    relative_levels,
    relative_rounding,
)

# Random matrices in one unit differ by up to this factor. It costs about one digit,
# which is not worth a second solve.
EVEN = 16
# The normal equations square the ratio of two matrices' sizes, and should keep half
# of their digits. So a matrix that holds a signal is never made smaller than this.
LEAST_SHARE = 1e-4


class Scaled(NamedTuple):
    """A family ``D⁻¹ M_n D / factors[n]``, with ``D = diag(balance)``."""

    family: Family
    factors: Array
    balance: Array

    @property
    def is_balanced(self) -> bool:
        """Whether the coordinates were changed, which can also magnify errors."""
        return bool(self.balance.max() > self.balance.min())

    @property
    def stretch(self) -> float:
        """The RMS factor by which an entry, and its noise, is larger as given."""
        balance = self.balance
        return float(safe_norm(balance) * safe_norm(1 / balance)) / len(balance)

    def mapped_back(self, point: Array) -> Array:
        """Return the orthonormal basis, (d, d), of the same flag in the original."""
        # Householder QR keeps the digits of small rows if the large ones come first.
        order = np.argsort(-self.balance, kind="stable")
        return orthonormal_factor((self.balance[:, None] * point)[order])[
            np.argsort(order)
        ]


def unscaled(family: Family) -> Scaled:
    """Return the family as it is."""
    return Scaled(family, np.ones(family.count), np.ones(family.size))


def equalized(family: Family) -> Scaled:
    """Scale each matrix, and leave the coordinates alone."""
    return _equalized(unscaled(family))


def scaled(family: Family) -> Scaled:
    """Scale each matrix and balance the coordinates; keep an even family as it is."""
    plain = equalized(family)
    balance = _balance(plain.family.stack)
    if balance.max() < EVEN * balance.min():
        return plain
    unit = binary_scale(plain.family.matrices)  # Or an entry could overflow.
    matrices = plain.family.matrices / unit * (balance / balance[:, None])
    same_units = plain.family.replace(matrices=matrices)
    balanced = _equalized(Scaled(same_units, plain.factors * unit, balance))
    if balanced.family.noise.is_exact:
        return balanced
    # Small entries may hold errors of the large ones' size, which this would blow up.
    levels = [
        np.log(each.noise.likelihood_level or 1e-300) + 4 * np.log(each.scale)
        for each in (same_units, plain.family)
    ]
    return balanced if levels[0] + 4 * np.log(unit) < levels[1] else plain


def _balance(stack: Array) -> Array:
    """Return the diagonal similarity, (d,), that evens out the rows and columns.

    A grading inflates some matrices more than others, which misjudges their weights.
    So two rough balances come first: of the family without its diagonals, and of
    its most lopsided matrix. The one that shrinks the matrices more sets the weights.
    The last pass counts the diagonals, lest it chase entries that no longer matter.
    """
    energies = squared_modulus(stack)
    total = energies.sum(axis=1)
    np.fill_diagonal(total, 0)
    rows, columns = energies.sum(axis=2).T, energies.sum(axis=0)
    lopsidedness = (np.abs(rows - columns) / (rows + columns + 1e-290)).max(axis=1)
    rough = [_balance_of(each) for each in (total, energies[:, lopsidedness.argmax()])]
    before, gains = rows.sum(axis=1), []
    for balance in rough:
        if balance.max() >= EVEN * balance.min():
            ratios = (balance / balance[:, None])[:, None]
            after = (energies * ratios * ratios).sum(axis=(0, 2))
            gains.append(np.divide(before, after, np.ones_like(after), where=after > 0))
    if not gains:
        return rough[0]
    return _balance_of(max(gains, key=lambda gain: np.log(gain).sum()) @ energies)


def _balance_of(energies: Array) -> Array:
    sizes = np.sqrt(energies)
    return get_lapack_funcs("gebal", (sizes,))(sizes, scale=1)[3]


def _equalized(given: Scaled) -> Scaled:
    """Divide each matrix by about the size of its noise."""
    family = given.family
    used = family.weights > 0
    if np.count_nonzero(used) < 2 or family.size < 2 or _looks_even(family, used):
        return given
    scales = binary_scale(family.matrices, axis=(1, 2))
    units = family.matrices / scales[:, None, None]
    stored = np.linalg.norm(units, axis=(1, 2))
    diagonals = np.einsum("nii->ni", units)
    diagonals -= diagonals.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(units, axis=(1, 2))
    rounding = relative_rounding(family.precision) * stored
    # The rest are multiples of the identity, up to rounding.
    live = used & (norms > rounding)
    if not live.any():
        return given
    with np.errstate(divide="ignore"):
        roots = np.log2(scales) + np.log2(family.weights) / 2
        sizes = roots + np.log2(np.where(live, norms, rounding / LEAST_SHARE**2))
    targets = np.zeros(family.count)
    order = np.flatnonzero(live)[np.argsort(-sizes[live], kind="stable")]
    if len(order) > 1:
        targets[order] = _log_shares(
            units[order] / norms[order, None, None],
            rounding[order] / norms[order],
            sizes[order] - sizes[order[0]],
        )
    boosts = targets - sizes + sizes[order[0]]
    boosts = np.where(live, boosts, np.minimum(boosts, boosts[live].min()))
    if np.ptp(boosts[used & (stored > 0)]) < np.log2(EVEN):
        return given
    # In exponents, as the factors can span more than the range of a double.
    exponents = sizes[order[0]] - boosts - roots + np.log2(scales)
    exponents = np.where(used & (stored > 0), exponents, np.log2(scales))
    earlier = np.log2(given.factors)
    limits = -1022 - np.minimum(earlier, 0), 1023 - np.maximum(earlier, 0)
    factors = np.ldexp(1.0, np.clip(exponents.round(), *limits).astype(int))
    matrices = family.matrices / factors[:, None, None]
    even = family.replace(matrices=matrices, weights=used.astype(float))
    return Scaled(even, given.factors * factors, given.balance)


def _looks_even(family: Family, used: Array) -> bool:
    """Test whether the matrices, with their traces, are of one size."""
    shifts = np.sqrt(family.weights) * family.shifts / family.scale
    sizes = np.hypot(stacks.norms(family.stack), np.abs(shifts) * family.size**0.5)
    return bool(sizes[used].max() < EVEN * sizes[used].min())


def _log_shares(units: Array, rounding: Array, given: Array) -> Array:
    """Return log₂ of the size that each matrix deserves, the best one having 1."""
    size = units.shape[1]
    levels = relative_levels(units, rounding)
    # The lower χ² limit of the level of unrelated matrices; it is 1 for large d.
    freedom = size * (size - 1)
    chance = min(0.5, (chdtri(freedom, 1 - FALSE_ALARM) / freedom) ** 0.5)
    has_signal = levels < chance
    if not has_signal.any():
        is_triangular = Family(units).noise.may_not_commute
        # What is no larger than the rounding of the others may well be just that.
        return np.where(is_triangular & (given > np.log2(ROUNDING)), 0, given)
    shares = np.log2(levels[has_signal].min() / levels)
    return np.where(
        has_signal, np.maximum(shares, np.log2(LEAST_SHARE)), np.minimum(shares, given)
    )
