"""Win back the digits that Rayleigh quotients lose to ill-conditioned eigenvectors.

A quotient has the error that one matrix leaves its eigenvalue. The diagonals of a joint
triangularization draw on all the matrices, and can be thousands of times better.
"""

import numpy as np

from jtri_manopt._base.linalg import (
    Array,
    graded_orthonormal_factor,
    squared_gaps,
)
from jtri_manopt._base.status import Status
from jtri_manopt._direct.check import Check
from jtri_manopt._direct.slices import Slices
from jtri_manopt._direct.solution import (
    LARGEST_TO_MEND,
    DirectSolution,
    residual_limits,
)
from jtri_manopt._triangular import (
    EVEN,
    RESOLVED,
    Family,
    stacks,
    triangular_eigenvectors,
)
from jtri_manopt.optimizers import propose, slope
from jtri_manopt.solve import Runner

# Quotients whose errors are below this share of the largest eigenvalue are within a
# digit of the diagonals. Found by trial, on planted families.
_WORTH_POLISHING = 1e-13
# A quotient has the least residual for its vector, so a truer value may have more.
_RESIDUAL_MARGIN = 4


def has_lost_digits(solution: DirectSolution, scaled: Family) -> bool:
    """Test for a dense commuting family of simple eigenvalues with large errors.

    A triangularization would spread the rounding of large entries over zeros and small
    ones. So most entries of the ``scaled`` family must be of one size, or have
    noise above that rounding.
    """
    if scaled.count == 1 or solution.is_definite:
        return False
    if solution.reason is not None or solution.has_repeats:
        return False
    if solution.is_noisy and scaled.size > LARGEST_TO_MEND:
        return False
    largest = np.abs(solution.eigenvalues).max(axis=1, keepdims=True)
    if not (solution.errors > _WORTH_POLISHING * largest).any():
        return False
    noise = scaled.commutator_noise
    sizes = np.abs(scaled.stack)
    is_of_one_size = np.median(sizes) > np.mean(sizes**2) ** 0.5 / EVEN
    has_even_errors = is_of_one_size or noise.variance_if_commuting > noise.rounding
    return bool(has_even_errors and sizes.any(axis=1).all())


@np.errstate(all="ignore")
def polished(
    solution: DirectSolution, given: Slices, scaled: Family
) -> DirectSolution | None:
    """Return the solution from a triangularization, if that bears the quotients out.

    ``scaled`` is the family after `scale`.
    """
    if np.iscomplexobj(solution.vectors):
        scaled = scaled.over_complex()
    balance = scaled.scaling.balance[:, None]
    start = graded_orthonormal_factor(solution.vectors / balance)
    model = Runner().polish(scaled, start).model
    # A run ends at the level of rounding, but one more step can still gain a digit.
    if slope(model).any():
        further = model.move(propose(model, 0.0, 0.1, second_order=False).step)
        model = further if further.cost < model.cost else model
    diagonals = stacks.diagonals(model.rotated)
    values = scaled.diagonals(model.point) * scaled.scaling.factors[:, None]
    # In a stiff family the quotients know more of the small values than a fit does.
    if not (np.abs(values - solution.eigenvalues) <= RESOLVED * solution.errors).all():
        return None

    coordinates = triangular_eigenvectors(model.rotated, squared_gaps(diagonals))
    vectors: Array = balance * (model.point @ coordinates)
    slices, units = given.normalized()
    limits = np.maximum(
        residual_limits(slices), _RESIDUAL_MARGIN * solution.residuals.max()
    )
    no_errors = np.zeros(values.shape)  # The check may mend vectors, and not values.
    vectors = vectors / np.abs(vectors).max(axis=0)
    check = Check(slices, values / units, no_errors, solution.labels, vectors, limits)
    check.mend(has_eigenbasis=True)
    if not (check.residuals <= limits).all():
        return None
    return solution._replace(
        eigenvalues=check.values * units,
        unmerged=check.values * units,
        residuals=check.residuals,
        vectors=check.vectors,
        basis=balance * model.point,
        status=Status.CONVERGED,
    )
