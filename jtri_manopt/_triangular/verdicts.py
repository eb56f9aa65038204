"""Judge the residual of a triangularization against the noise, and against chance."""

import math

import numpy as np
from scipy.special import chdtri, fdtri

from jtri_manopt._base.linalg import Array, lower_mask, squared_gaps
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.eigenvectors import RESOLVED, triangular_conditions
from jtri_manopt._triangular.family import Family
from jtri_manopt._triangular.noise import EXACT, FALSE_ALARM
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt.optimizers import Linearization

# The residual's level over the commutators' is 0.4 to 1.8 for right fits, and 29 or
# more for real fits of complex spectra. This is their geometric middle, squared.
UNEXPLAINED = 50.0
# How much a variance may be off because the noise differs between entries.
UNEVEN = 10.0
# The share of the matrices' size up to which noise counts as small.
_SMALL_NOISE = 1e-3
# Noisy multiples of the identity have the residual of unrelated matrices, and no
# test parts the two. By convention they are the former below this share of the whole.
_SCALAR_NOISE = 0.02


def relative_residual(family: Family, model: Linearization) -> float:
    """Return ``√cost`` over the norm of the traceless matrices."""
    return model.cost**0.5 / (family.norm or 1.0)


def residual_variance(family: Family, model: SchurModel) -> float:
    """Return the variance of one entry that the residual implies, or rounding's."""
    estimate = model.cost / family.freedom if family.freedom else 0.0
    return max(estimate, family.commutator_noise.rounding, 1e-100)


def is_exact(family: Family, model: SchurModel) -> bool:
    """Test whether the residual is no more than a computation leaves."""
    return model.cost <= explained_cost(family, 0.0)


def explained_cost(family: Family, variance: float | None = None) -> float:
    """Return the largest cost that this noise, or else the commutators', can leave."""
    variance = family.commutator_noise.variance if variance is None else variance
    exact = (
        family.commutator_noise.rounding * family.stack.size
        + (EXACT * family.norm) ** 2
    )
    return max(UNEXPLAINED * variance * max(family.freedom, 1), exact)


def stands_out(family: Family, model: SchurModel) -> bool:
    """Test whether one entry of the residual is more than the noise leaves.

    The limit is that of the largest of so many χ² variables.
    """
    if is_exact(family, model):
        return False
    freedom = max(np.count_nonzero(family.weights) - 1, 1)
    limit = chdtri(freedom, FALSE_ALARM / math.comb(family.size, 2))
    return (
        stacks.lower_energies(model.rotated).max()
        > limit * family.commutator_noise.variance
    )


def is_poor_fit(family: Family, model: SchurModel) -> bool:
    """Test whether no noise that agrees with the commutators leaves this residual."""
    return model.cost > explained_cost(family)


def is_structureless(family: Family, model: SchurModel) -> bool:
    """Test whether unrelated matrices could have left this residual."""
    return model.cost > _least_unrelated_cost(family)


def looks_unrelated(family: Family) -> bool:
    """Test for commutators about as large as unrelated matrices', and not nilpotent.

    Those imply noise of half the matrices' energy.
    """
    noise = family.commutator_noise
    implied = noise.variance_if_commuting
    is_large = implied * family.stack.size > 0.4 * family.norm**2
    return is_large and implied < UNEXPLAINED * noise.triangular_variance


def is_small_noise(family: Family, variance: float) -> bool:
    """Test whether this variance on every entry is small for the matrices' size."""
    return variance * family.stack.size < (_SMALL_NOISE * family.norm) ** 2


def is_in_flat_valley(family: Family, model: SchurModel) -> bool:
    """Test whether small noise explains the cost, and leaves some values unresolved.

    At a multiple eigenvalue the minimum is a flat, curved valley, along which a run
    would crawl for hundreds of steps.
    """
    variance = residual_variance(family, model)
    is_small = is_small_noise(family, variance)
    if family.is_hermitian or not is_small or is_poor_fit(family, model):
        return False
    gaps = squared_gaps(stacks.diagonals(model.rotated))
    conditions = triangular_conditions(model.rotated, gaps + variance)
    errors = variance**0.5 * np.fmin(conditions, 1e100)
    is_resolved = np.sqrt(gaps) > RESOLVED / 2 * (errors[:, None] + errors)
    return not is_resolved[lower_mask(family.size, bool)].all()


def _least_unrelated_cost(family: Family) -> float:
    """Return the cost above which the matrices may have no joint structure.

    Of their lower triangles' energy, a minimum leaves the share ``(1 − 1/√N)^p``.
    The powers are fitted to Gaussian families with d from 2 to 16 and N from 2 to 36,
    whose means they match within a tenth from d = 5 on.
    """
    if not family.freedom:
        return np.inf
    size, count = family.size, np.count_nonzero(family.weights)
    power = 1.2 if family.is_hermitian else 1.6
    is_symmetric = family.is_hermitian and family.matrices.dtype.kind != "c"
    chance = size / (size + 1 + is_symmetric) / 2 * (1 - count**-0.5) ** power
    # Their lower χ² limit. With few degrees of freedom it would reject everything,
    # and half the residual of chance is taken as structure.
    limit = max(0.9 * chdtri(family.freedom, 1 - FALSE_ALARM) / family.freedom, 0.25)
    return max(
        limit * chance * family.norm**2, (_SCALAR_NOISE * family.stored_norm) ** 2
    )


def variance_ratio_limit(freedom: int, reference_freedom: int) -> float:
    """Return how far one estimate of a variance may exceed another: an F quantile."""
    if not reference_freedom:
        return 1.0
    return float(fdtri(max(freedom, 1), reference_freedom, 1 - FALSE_ALARM))


def normal_allowance(count: int, size: int, freedom: int) -> float:
    """Return the most energy, in variances, above a normal family's diagonal.

    The fit moves the noise of one matrix in N from below the diagonal to above it.
    """
    entries = (count + 1) * math.comb(size, 2)
    return entries * min(max(variance_ratio_limit(entries, freedom), 2), 4)


def are_uneven(
    energies: Array, freedoms: Array, false_alarm: float, copies: Array | float = 1.0
) -> Array:
    """Apply Bartlett's test for equal variances to residual energies, (..., N).

    Each degree of freedom stands for ``copies`` real numbers.
    """
    pooled = energies.sum(axis=-1) / freedoms.sum(axis=-1)
    logs = freedoms * np.log(pooled[..., None] * freedoms / energies)
    few_freedoms = 1 + (1 / freedoms).mean(axis=-1) / (3 * copies)  # His correction.
    limit = chdtri(energies.shape[-1] - 1, false_alarm)
    return ~(copies * logs.sum(axis=-1) <= limit * few_freedoms)
