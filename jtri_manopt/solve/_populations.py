"""Run pymanopt's two optimizers that start from many points and use no gradient."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import OptimizerResult

from jtri_manopt._base.pymanopt_private import population_size
from jtri_manopt.optimizers import Tangents

POPULATION_METHODS = NelderMead, ParticleSwarm
# The spread of the first points, as in SciPy's Nelder-Mead.
_SPREAD = 0.05
_RANDOM_STATE = threading.Lock()


@contextmanager
def _borrowed_random_state() -> Iterator[None]:
    """Seed NumPy's global generator, from which they draw, and restore it after."""
    with _RANDOM_STATE:
        state = np.random.get_state()  # noqa: NPY002
        try:
            np.random.seed(0)  # noqa: NPY002
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


@_borrowed_random_state()
def run_population(optimizer: Any, problem: Any, start: Any) -> OptimizerResult:
    """Run from points around the start."""
    manifold, is_simplex = problem.manifold, isinstance(optimizer, NelderMead)
    try:
        manifold.log(start, start)
        if is_simplex:
            manifold.pair_mean(start, start)
            _ = -sum([manifold.log(start, start)], manifold.zero_vector(start))
    except (NotImplementedError, TypeError):
        raise TypeError(
            f"{optimizer} needs logarithms and means of points, which pymanopt lacks "
            f"on the {manifold}; for a JointTriangularization, pass "
            "manifold=SpecialOrthogonalGroup(d)"
        ) from None
    tangents, rng = Tangents(manifold, start), np.random.default_rng(0)
    sizes = tangents.sizes()
    spread = _SPREAD * np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    # pymanopt 2.2.1 refuses a simplex of exactly dim + 1 points.
    count = manifold.dim + 2 if is_simplex else population_size(optimizer, manifold)
    steps = spread * rng.standard_normal((count - 1, tangents.size))
    points = [start, *(manifold.retraction(start, tangents.vector(s)) for s in steps)]
    # Its search for a centroid begins at a random point, and is short.
    nearby = copy.copy(manifold)
    nearby.random_point = lambda: start
    view = SimpleNamespace(manifold=nearby, cost=problem.cost)
    return optimizer.run(view, initial_point=points)
