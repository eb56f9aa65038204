"""The contestants. Each runs from a start until its cost is at most a target.

A contestant is ``run(matrices, start, target) -> point``. Whatever it must build
from the matrices counts as its time.
"""

from functools import cache, partial

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse
from pymanopt.optimizers import TrustRegions
from scipy.linalg.lapack import dgesv, dposv

import jtri_manopt as jt
from benchmarks.compiled_jacobi import jacobi


class _Reached(Exception):
    """Carries the first point whose cost is low enough out of a pymanopt optimizer."""


def joint_schur(matrices, start, target, optimizer="gauss-newton"):
    """Run this package's front door, with its input checks and default tolerances."""
    return jt.joint_schur(
        matrices,
        initial_point=start,
        optimizer=optimizer,
        callback=lambda state: state.cost <= target,
    ).point


def trust_regions_autograd(matrices, start, target):
    """Run what a pymanopt user would write without this package."""
    size = len(start)
    manifold, mask = pymanopt.manifolds.Stiefel(size, size), np.tri(size, k=-1)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        value = anp.sum((point.T @ matrices @ point * mask) ** 2)
        if isinstance(value, float) and value <= target:
            raise _Reached(point)
        return value

    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-9)
    try:
        return optimizer.run(
            pymanopt.Problem(manifold, cost), initial_point=start
        ).point
    except _Reached as reached:
        return reached.args[0]


@cache
def _jacobian_map(size):
    """Return the sparse map from one matrix's entries to those of its Jacobian."""
    units, below = np.eye(size**2).reshape(-1, size, size), np.tri(size, k=-1) == 1
    turns = (units - units.swapaxes(1, 2))[below.ravel()][:, None]
    images = (units @ turns - turns @ units)[..., below].swapaxes(1, 2)
    return scipy.sparse.csr_array(images.reshape(-1, size**2)), below, np.eye(size)


def bare_numpy(matrices, start, target):
    """Run dense Gauss-Newton with no check, damping or status: NumPy's floor."""
    to_jacobian, below, identity = _jacobian_map(len(start))
    point, half = start, np.zeros_like(start)
    for _ in range(20):
        entries = (point.T @ matrices @ point).transpose(1, 2, 0)
        residual = entries[below].ravel()
        if residual @ residual <= target:
            break
        jacobian = to_jacobian @ entries.reshape(point.size, -1)
        jacobian = jacobian.reshape(-1, residual.size)
        half[below] = dposv(jacobian @ jacobian.T, jacobian @ residual)[1] / -2
        turn = half - half.T
        point = point @ dgesv(identity - turn, identity + turn)[2]
    return point


RIVALS = {
    "TrustRegions, autograd": trust_regions_autograd,
    "TrustRegions, ours": partial(joint_schur, optimizer="trust-regions"),
    "ConjugateGradient, ours": partial(joint_schur, optimizer="conjugate-gradient"),
    "Jacobi, classical": jacobi,
    # Chosen from a small grid, for the least time on the five sizes.
    "Jacobi, tuned": partial(jacobi, relaxation=1.25, selectivity=0.3),
}
