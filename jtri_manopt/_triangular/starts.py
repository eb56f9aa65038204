"""Choose among the starting points."""

import numpy as np
from numpy.typing import ArrayLike

from jtri_manopt._base import checks
from jtri_manopt._base.linalg import EPS, Array, squared_norm
from jtri_manopt._triangular import deflation, panels, pencils, stacks
from jtri_manopt._triangular.family import Family

# Matrices whose norms differ by more than this hide one another in a pencil.
_GRADED = 1e3


def default_start(stack: Array, rng: np.random.Generator) -> Array:
    """Return a pencil's Schur basis, unless deflation gives a lower cost."""
    start = pencils.pencil_start(stack, rng)
    norms = np.sqrt(np.einsum("inj,inj->n", stack.conj(), stack).real)
    # A norm at rounding level belongs to a multiple of the identity.
    norms[norms <= 100 * EPS * norms.max()] = norms.max()
    if norms.max() > _GRADED * norms.min():
        # The cost cannot see the small matrices' errors, so they win a tie.
        balanced = pencils.pencil_start(stack / norms[:, None], rng)
        tie = (100 * EPS) ** 2 * squared_norm(stack)
        if _cost(stack, balanced) <= _cost(stack, start) + tie:
            start = balanced
    if deflation.may_not_commute(stack, rng):
        deflated = deflation.deflation_basis(stack, rng)
        if deflated is not None and _cost(stack, deflated) < _cost(stack, start):
            return deflated
    return start


def chosen_start(family: Family, beta: ArrayLike) -> Array:
    """Return the Schur basis, (d, d), of a user's pencil ``Σ β_n M_n``."""
    beta = checks.as_direction(beta, "beta", family.count)
    if beta.dtype.kind == "c" and not family.is_complex:
        raise TypeError("beta must be real for a problem on a real manifold")
    # The pencil is of the matrices as given, whatever their weights.
    return pencils.schur_basis(family.replace(weights=None).stack, beta)


def _cost(stack: Array, point: Array) -> float:
    return panels.lower_energy(stacks.rotate(stack, point))
