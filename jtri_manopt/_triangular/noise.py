"""Measure a family's noise without fitting it.

A wrong fit leaves a residual that would pass for noise, so every decision about a
fit rests on these measures instead. For a traceless ``A`` and white noise ``E`` of
variance ``s²``, ``‖[A, E]‖² ≈ 2 d s² ‖A‖²``.
"""

from functools import cached_property, lru_cache

import numpy as np

from jtri_manopt._base.linalg import (
    EPS,
    Array,
    identity,
    inner,
    patternless,
    read_only,
    squared_modulus,
    squared_norm,
)

# The relative error that a chain of dense operations leaves in its result.
ROUNDING = 50 * EPS
# An ill-conditioned chain leaves more, up to 1e-11 in root finding. Data count as
# exact until a third of their digits are gone.
EXACT = EPS ** (2 / 3)
# How often a test may take noise for structure.
FALSE_ALARM = 1e-3

# Where the commutators are noise, the traces imply about the same variance. They may
# have one degree of freedom, and so fall this far below it once in a hundred times.
_NILPOTENT = 1e4
# A level above this share of the matrices' size makes deflation worth a try anyway.
LARGE = 0.015
_NEXT = [1, 2, 0]


def relative_rounding(precision: float) -> float:
    """Return the relative error of data computed, and stored at this epsilon."""
    return ROUNDING + 2 * precision


class CommutatorNoise:
    """What three pencils say about the noise. Variances are of one entry of the stack.

    Parameters
    ----------
    stack : ndarray, shape (d, N, d)
    used : ndarray of bool, shape (N,)
        The matrices that have a weight.
    stored_norm : float
        The stack's norm with the traces left in.
    precision : float
        The machine epsilon that the data came in.

    Attributes
    ----------
    rounding : float
        The variance that rounding alone can cause.
    variance_if_commuting : float
        The variance that explains the commutators, if the true matrices commute.
    is_exact : bool
        Whether the matrices commute as well as computed ones do.
    margin : float
        How far the commutators must exceed another variance to be more than noise.
    """

    def __init__(
        self, stack: Array, used: Array, stored_norm: float, precision: float
    ) -> None:
        size, self._count = len(stack), int(np.count_nonzero(used))
        entries = self._count * size**2
        self.rounding = (relative_rounding(precision) * stored_norm) ** 2 / entries
        betas = np.zeros((3, len(used)))
        betas[:, used] = fair_mixtures(self._count)
        self._pencils = first = np.ascontiguousarray((betas @ stack).swapaxes(0, 1))
        second = first[_NEXT]
        self._commutators = first @ second - second @ first
        # Pencils that are not orthogonal share some of their noise.
        shared = (betas * betas[_NEXT]).sum(axis=1)[:, None, None] * first
        leverage = 4 * size * (squared_norm(first) - inner(shared, second))
        energy = squared_norm(self._commutators) if self._count > 1 else 0.0
        self.variance_if_commuting = energy / leverage if energy else 0.0
        norm = squared_norm(stack) ** 0.5
        total = (self.variance_if_commuting * entries) ** 0.5
        self._exact_variance = (ROUNDING * stored_norm + EXACT * norm) ** 2 / entries
        self.is_exact = self.variance_if_commuting <= self._exact_variance
        self.margin = 4.0 if total > LARGE * norm else _NILPOTENT

    @cached_property
    def variance(self) -> float:
        """The most noise that the data show, whether they commute or not."""
        return (
            min(self.variance_if_commuting, _NILPOTENT * self._trace_variance)
            + self.rounding
        )

    @property
    def triangular_variance(self) -> float:
        """The likeliest noise of a triangularizable family; it may be far too low."""
        return (
            self._trace_variance + self.rounding
            if self.may_not_commute
            else self.variance
        )

    @property
    def may_not_commute(self) -> bool:
        """Whether the commutators look nilpotent: clearly, or large and somewhat."""
        return self.variance_if_commuting > self.margin * self._trace_variance

    @property
    def is_exactly_nilpotent(self) -> bool:
        """Whether they are nilpotent to rounding, as in an exact triangular family."""
        return self.may_not_commute and self._trace_variance <= self._exact_variance

    @cached_property
    def likelihood_level(self) -> float:
        """The geometric mean of the variances of the commutators' entries.

        A diagonal similarity has determinant 1 on those entries. So of two sets of
        coordinates, the noise is more likely white in the one where this is lower.
        """
        energies = squared_modulus(self._pencils).sum(axis=0)
        gains = energies.sum(axis=1)[:, None] + energies.sum(axis=0)
        gains += EPS**2 * gains.max()
        level = (squared_modulus(self._commutators).sum(axis=0) / gains).mean()
        return float(level * np.exp(np.log(gains).mean()))

    @cached_property
    def _trace_variance(self) -> float:
        """A rough estimate of the variance, from traces that must vanish.

        In a triangularizable family ``C = [A, B]`` is strictly upper triangular, so
        ``tr C²`` and ``tr C²A`` are noise. Each is divided by its gradient.
        """
        if self.is_exact:
            return self.variance_if_commuting
        a, c = self._pencils, self._commutators
        b, square = a[_NEXT], c @ c
        unit = (3 * len(c[0]) / squared_norm(a)) ** 0.5  # As large as the identity.
        values = slopes = 0.0
        for factor, pulled, direct in [
            (identity(len(c[0])), 2 * c, 0),
            (unit * a, unit * (c @ a + a @ c), unit * square),
        ]:
            values += squared_norm((square * factor.swapaxes(-1, -2)).sum(axis=(1, 2)))
            slopes += squared_norm(b @ pulled - pulled @ b + direct)
            slopes += squared_norm(pulled @ a - a @ pulled)
        return values / slopes if slopes else 0.0


def relative_noise_levels(matrices: Array, rounding: Array) -> Array:
    """Bound each matrix's noise as a share of its size, (N,): 1 for pure noise.

    ``matrices`` (N, d, d) are traceless, of norm 1 or 0, and the largest come first.
    ``rounding`` (N,) is the share that rounding explains. A commutator holds the
    noise of both its matrices, so each is tried with several partners.
    """
    count, size, _ = matrices.shape
    partners = range(min(int(matrices.any(axis=(1, 2)).sum()), 5))
    shares = np.full((count, len(partners)), np.inf)
    for m in partners:
        commutators = matrices @ matrices[m] - matrices[m] @ matrices
        energies = squared_modulus(commutators).sum(axis=(1, 2)) * size / 2
        shares[:, m] = np.maximum(energies - rounding[m] ** 2, 0)
        shares[m, m] = np.inf
    typical = np.sort(shares, axis=1)[:, max(len(partners) - 2, 0) // 2]
    return np.maximum(np.sqrt(np.minimum(typical, 1)), rounding)


@lru_cache(maxsize=8)
def fair_mixtures(count: int) -> Array:
    """Return three unit vectors, (3, N), in which each matrix has a fair share."""
    if count < 3:
        angles = 0.4 + np.pi / 3 * np.arange(3)
        betas = np.array([np.cos(angles), np.sin(angles)])[:count]
    else:
        draws = patternless(3 * count).reshape(count, 3)
        betas = np.linalg.qr(np.sign(draws) + draws / 2)[0]
    return read_only((betas / np.linalg.norm(betas, axis=0)).T)
