"""Scale: find the units and the coordinates in which the noise is even.

Both changes are by powers of two, so they add no rounding error, and neither
changes which flags triangularize the family.
"""

import numpy as np
from scipy.special import chdtri

from jtri_manopt._base.linalg import Array, binary_scale, squared_modulus
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.balancing import EVEN, lapack_balance
from jtri_manopt._triangular.family import Family, Scaling
from jtri_manopt._triangular.noise import (
    FALSE_ALARM,
    ROUNDING,
    relative_noise_levels,
    relative_rounding,
)

# The normal equations square the ratio of two matrices' sizes, and should keep half
# of their digits. So a matrix that holds a signal is never made smaller than this.
LEAST_SHARE = 1e-4


def scale(family: Family) -> Family:
    """Divide each matrix by its noise, and balance the coordinates if that evens it.

    A family that needs neither is returned itself.
    """
    plain = equalize(family)
    balance = _balance(plain.stack)
    if balance.max() < EVEN * balance.min():
        return plain
    largest = binary_scale(plain.matrices)  # Dividing first prevents an overflow.
    graded_evenly = plain.replace(
        matrices=plain.matrices / largest * (balance / balance[:, None]),
        scaling=Scaling(plain.scaling.factors * largest, balance),
    )
    balanced = equalize(graded_evenly)
    if balanced.commutator_noise.is_exact:
        return balanced
    # Balancing blows up small entries, and their noise with them. So take the
    # coordinates in which the commutators are more likely to be white noise.
    is_whiter = _log_noise(graded_evenly) + 4 * np.log(largest) < _log_noise(plain)
    return balanced if is_whiter else plain


def equalize(family: Family) -> Family:
    """Divide each matrix by about the size of its noise; keep the coordinates."""
    used = family.weights > 0
    if np.count_nonzero(used) < 2 or family.size < 2 or _is_of_one_size(family, used):
        return family
    largest = binary_scale(family.matrices, axis=(1, 2))
    traceless = family.matrices / largest[:, None, None]
    stored_norms = np.linalg.norm(traceless, axis=(1, 2))
    diagonals = np.einsum("nii->ni", traceless)
    diagonals -= diagonals.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(traceless, axis=(1, 2))
    rounding = relative_rounding(family.precision) * stored_norms
    non_scalar, nonzero = used & (norms > rounding), used & (stored_norms > 0)
    if not non_scalar.any():
        return family

    # Sizes are kept as powers of two, as their ratios can overflow a double. A
    # multiple of the identity is given a size at which its rounding does no harm.
    sizes = np.where(non_scalar, norms, rounding / LEAST_SHARE**2)
    with np.errstate(divide="ignore"):
        log_root_weights = np.log2(family.weights) / 2
        log_sizes = np.log2(sizes) + np.log2(largest) + log_root_weights
    by_size = np.flatnonzero(non_scalar)
    by_size = by_size[np.argsort(-log_sizes[by_size], kind="stable")]
    log_largest = log_sizes[by_size[0]]
    log_shares = log_sizes - log_largest
    log_targets = np.zeros(family.count)
    if len(by_size) > 1:
        log_targets[by_size] = _deserved_log_shares(
            traceless[by_size] / norms[by_size, None, None],
            rounding[by_size] / norms[by_size],
            log_shares[by_size],
        )
    log_boosts = log_targets - log_shares
    least_boost = log_boosts[non_scalar].min()
    log_boosts[~non_scalar] = np.minimum(log_boosts[~non_scalar], least_boost)
    if np.ptp(log_boosts[nonzero]) < np.log2(EVEN):
        return family

    exponents = log_largest - log_boosts - log_root_weights
    exponents = np.where(nonzero, exponents, np.log2(largest))
    # The factors, and their products with the earlier ones, must both be doubles.
    earlier = np.log2(family.scaling.factors)
    limits = -1022 - np.minimum(earlier, 0), 1023 - np.maximum(earlier, 0)
    factors = np.ldexp(1.0, np.clip(exponents.round(), *limits).astype(int))
    return family.replace(
        matrices=family.matrices / factors[:, None, None],
        weights=used.astype(float),
        scaling=Scaling(family.scaling.factors * factors, family.scaling.balance),
    )


def least_unrelated_level(size: int) -> float:
    """Return the `relative_noise_levels` below which a matrix holds a signal."""
    # Unrelated matrices have the level 1 for large d. This is its lower χ² limit.
    freedom = size * (size - 1)
    return min(0.5, (chdtri(freedom, 1 - FALSE_ALARM) / freedom) ** 0.5)


def _log_noise(family: Family) -> float:
    """Return the log of the commutators' typical variance, in the matrices' units."""
    level = family.commutator_noise.likelihood_level or 1e-300
    return np.log(level) + 4 * np.log(family.scale)


def _balance(stack: Array) -> Array:
    """Return the diagonal similarity, (d,), that evens out the rows and columns.

    A grading inflates some matrices more than others, which misjudges their weights.
    So two rough balances come first: of the family without its diagonals, and of
    its most lopsided matrix. The one that shrinks the matrices more sets the weights.
    The last pass counts the diagonals, lest it chase entries that no longer matter.
    """
    energies = squared_modulus(stack)
    off_diagonal = energies.sum(axis=1)
    np.fill_diagonal(off_diagonal, 0)
    rows, columns = energies.sum(axis=2).T, energies.sum(axis=0)
    lopsidedness = (np.abs(rows - columns) / (rows + columns + 1e-290)).max(axis=1)
    rough = [
        lapack_balance(np.sqrt(each))
        for each in (off_diagonal, energies[:, lopsidedness.argmax()])
    ]
    before, shrinkages = rows.sum(axis=1), []
    for balance in rough:
        if balance.max() >= EVEN * balance.min():
            ratios = (balance / balance[:, None])[:, None]
            after = (energies * ratios * ratios).sum(axis=(0, 2)) + 1e-250 * before
            ones = np.ones_like(after)
            shrinkages.append(np.divide(before, after, out=ones, where=after > 0))
    if not shrinkages:
        return rough[0]
    weights = max(shrinkages, key=lambda shrinkage: np.log(shrinkage).sum())
    return lapack_balance(np.sqrt(weights @ energies))


def _is_of_one_size(family: Family, used: Array) -> bool:
    """Test whether the matrices, with their traces, are within `EVEN` of each other."""
    shifts = np.sqrt(family.weights) * family.shifts / family.scale
    sizes = np.hypot(stacks.norms(family.stack), np.abs(shifts) * family.size**0.5)
    return bool(sizes[used].max() < EVEN * sizes[used].min())


def _deserved_log_shares(matrices: Array, rounding: Array, log_shares: Array) -> Array:
    """Return log₂ of the size that each matrix should have, the cleanest having 1.

    ``matrices`` are traceless and of norm 1. ``log_shares`` are their sizes now.
    """
    size = matrices.shape[1]
    levels = relative_noise_levels(matrices, rounding)
    has_signal = levels < least_unrelated_level(size)
    if not has_signal.any():
        # Commutators say nothing of the noise in a family that is only triangular.
        # Give its matrices one size, but for those that may be the others' rounding.
        is_triangular = Family(matrices).commutator_noise.may_not_commute
        return np.where(is_triangular & (log_shares > np.log2(ROUNDING)), 0, log_shares)
    by_noise = np.log2(levels[has_signal].min() / levels)
    return np.where(
        has_signal,
        np.maximum(by_noise, np.log2(LEAST_SHARE)),
        np.minimum(by_noise, log_shares),
    )
