"""The contestants. Each runs from a start until its cost is at most a target.

A contestant is ``run(matrices, start, target) -> bool``; False means that it ended
above the target, in another minimum. Building the problem counts as its time.
"""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

import jtri_manopt as jt


class _Reached(Exception):
    """Stops a pymanopt optimizer at the first cost that is low enough."""


def joint_schur(matrices, start, target):
    """Run this package's front door, input checks included."""
    optimizer = jt.GaussNewton(callback=lambda state: state.cost <= target)
    result = jt.joint_schur(matrices, initial_point=start, optimizer=optimizer)
    return result.cost <= target


def trust_regions_autograd(matrices, start, target):
    """Run what a pymanopt user would write without this package."""
    size = len(start)
    manifold, mask = pymanopt.manifolds.Stiefel(size, size), np.tri(size, k=-1)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        value = anp.sum((point.T @ matrices @ point * mask) ** 2)
        if isinstance(value, float) and value <= target:
            raise _Reached
        return value

    optimizer = TrustRegions(verbosity=0, min_gradient_norm=1e-9)
    try:
        optimizer.run(pymanopt.Problem(manifold, cost), initial_point=start)
    except _Reached:
        return True
    return False
