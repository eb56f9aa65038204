"""How noise of variance 1 carries over to each estimate, to first order.

Each function returns variances, (N, d). What the noise does directly is known. What
it does through the basis is the response to a linear solve, averaged over probes.
"""

from collections.abc import Callable

import numpy as np

from jtri_manopt._base.linalg import Array, gaussian, squared_modulus
from jtri_manopt._triangular import stacks
from jtri_manopt._triangular.schur_model import SchurModel
from jtri_manopt.eig._clusters import cluster_means
from jtri_manopt.eig._model import EigenModel
from jtri_manopt.optimizers import Linearization, solve_normal_equations

# Up to this size one factorization is cheaper than the probes, and exact.
FORMED_SIZE = 36
# They leave an error of at most 1/√(2·24), or 14%, in a standard error.
_PROBES = 24
_ACCURACY = 0.02


def of_least_squares(model: EigenModel) -> Array:
    """Return the variances of the least-squares eigenvalues."""
    count, size = model.eigenvalues.shape
    if size <= FORMED_SIZE:
        return model.own_variances + model.added_variances()
    shape = (count, size, size)
    return model.own_variances + _probed(model, shape, model.pull, model.response, 0.0)


def of_diagonals(model: SchurModel, labels: Array, variance: float) -> Array:
    """Return the variances of the triangular diagonals, averaged over each cluster."""
    stack = model.rotated

    def pull(noise: Array) -> Array:
        return stacks.jacobian_adjoint(stack, stacks.lower(noise))

    def response(step: Array) -> Array:
        turn = stacks.skew(step)
        change = np.einsum("ink,ki->ni", stack, turn)
        return cluster_means(change - np.einsum("ik,kni->ni", turn, stack), labels)

    own = 1 / np.bincount(labels)[labels]
    return own + _probed(model, stack.shape, pull, response, variance)


def _probed(
    model: Linearization,
    shape: tuple[int, ...],
    pull: Callable[[Array], Array],
    response: Callable[[Array], Array],
    damping: float,
) -> Array:
    rng, total = np.random.default_rng(0), np.zeros(())
    for _ in range(_PROBES):
        step = pull(gaussian(rng, shape, model.point.dtype.kind == "c"))
        if step.any():
            step = solve_normal_equations(model, step, damping, _ACCURACY).step
        total = total + squared_modulus(response(step))
    return total / _PROBES
