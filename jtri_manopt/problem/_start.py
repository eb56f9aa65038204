"""Choose among the starting points."""

import numpy as np

from jtri_manopt._linalg import EPS, Array, squared_norm
from jtri_manopt.problem import _deflation, _panels, _pencil, _stack

# Matrices whose norms differ by more than this hide one another in a pencil.
_GRADED = 1e3


def default_start(stack: Array, rng: np.random.Generator) -> Array:
    """Return a pencil's Schur basis, unless deflation gives a lower cost."""
    start = _pencil.pencil_start(stack, rng)
    norms = np.sqrt(np.einsum("inj,inj->n", stack.conj(), stack).real)
    # A norm at rounding level belongs to a multiple of the identity.
    norms[norms <= 100 * EPS * norms.max()] = norms.max()
    if norms.max() > _GRADED * norms.min():
        # The cost cannot see the small matrices' errors, so they win a tie.
        balanced = _pencil.pencil_start(stack / norms[:, None], rng)
        tie = (100 * EPS) ** 2 * squared_norm(stack)
        if _cost(stack, balanced) <= _cost(stack, start) + tie:
            start = balanced
    if _deflation.may_not_commute(stack, rng):
        deflated = _deflation.deflation_basis(stack, rng)
        if deflated is not None and _cost(stack, deflated) < _cost(stack, start):
            return deflated
    return start


def _cost(stack: Array, point: Array) -> float:
    return _panels.lower_energy(_stack.rotate(stack, point))
