"""The contestants. Each runs from a start until its cost is at most a target.

A contestant is ``run(matrices, start, target) -> point``. Whatever it must build
from the matrices counts as its time.
"""

from functools import partial

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.optimizers import TrustRegions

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


RIVALS = {
    "TrustRegions, autograd": trust_regions_autograd,
    "TrustRegions, ours": partial(joint_schur, optimizer="trust-regions"),
    "ConjugateGradient, ours": partial(joint_schur, optimizer="conjugate-gradient"),
    "Jacobi, classical": jacobi,
    # The best pair of eight that were tried on the five sizes.
    "Jacobi, tuned": partial(jacobi, relaxation=1.25, selectivity=0.3),
}
