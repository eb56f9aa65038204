"""Whether a fit has terms to spare, which it spends on a large noise.

``JᵀJ`` is then a poor Hessian, and there are countless minima of about one cost.
"""

from collections.abc import Sequence

import numpy as np

from jtri_manopt._base.linalg import EPS, Array, cholesky_solve, ridged_cholesky
from jtri_manopt.optimizers import LARGE_RESIDUAL
from jtri_manopt.tensor._products import all_modes, term_overlaps


def fitted_noise(factors: Sequence[Array], cost: float, entries: float) -> float:
    """Return the noise's variance if some term could be a part of it, and else 0.

    ``cost`` is the squared residual in so many observed ``entries``.
    """
    overlaps = term_overlaps(factors)
    unknowns = (sum(map(len, factors)) - len(factors) + 1) * len(overlaps)
    if unknowns >= entries or cost <= LARGE_RESIDUAL * overlaps.sum():
        return 0.0
    # A term that can choose its noise takes more of it than its unknowns count for.
    variance = cost / entries / (1 - unknowns / entries) ** 2
    # The best term in Gaussian noise has an energy of at most (Σ √length)² variances,
    # and a diverging pair holds two such.
    limit = 2 * sum(len(factor) ** 0.5 for factor in all_modes(factors)) ** 2 * variance
    triangle = ridged_cholesky(overlaps, EPS * limit)
    # This is the energy of each term that the others cannot stand in for.
    energies = 1 / cholesky_solve(triangle, np.eye(len(triangle))).diagonal()
    return variance if energies.min() <= limit else 0.0
