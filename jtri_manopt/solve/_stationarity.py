"""Judge a point of any pymanopt problem by its own gradient and curvature."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from jtri_manopt._base.linalg import EPS, patternless
from jtri_manopt.optimizers._excess import excess_is_below
from jtri_manopt.optimizers._tangents import Tangents, flat

# The relative accuracy in the point at which a run is stopped, and that which counts
# as converged. Comparing costs cannot give more than √eps.
TIGHT, LOOSE = 1e-11, 1e-7
# An entry that ends at zero is judged at this share of its size at the start.
_LEAST_SHARE = 1e-4
# A difference of gradients is best over about this relative distance.
_DIFFERENCE = 1e-7


class Surroundings:
    """The quadratic model of a problem's cost at one point.

    Parameters
    ----------
    problem : pymanopt.Problem
    point, start : Any
    """

    def __init__(self, problem: Any, point: Any, start: Any) -> None:
        self._problem, self._point = problem, point
        self._inner = partial(problem.manifold.inner_product, point)
        self._gradient = problem.riemannian_gradient(point)
        sizes = np.maximum(np.abs(flat(point)), _LEAST_SHARE * np.abs(flat(start)))
        self._sizes = sizes if sizes.any() else np.ones_like(sizes)

    def is_stationary(self, accuracy: float) -> bool:
        """Test whether a Newton step gains no more than rounding or inaccuracy cost.

        The latter is the cost of changing each entry by this share of its size. So
        neither the units of the cost and of the entries matter, nor a constant term.
        """
        if not self._norm(self._gradient):
            return True
        image = self._hessian(self._nudge)
        margin = accuracy**2 * abs(self._real_inner(self._nudge, image))
        margin += accuracy / TIGHT * EPS * abs(float(self._problem.cost(self._point)))
        return excess_is_below(
            margin,
            self._hessian,
            self._gradient,
            self._real_inner,
            self._problem.manifold.dim,
            floor=10 * EPS * self._norm(image),
        )

    @cached_property
    def _nudge(self) -> Any:
        """A tangent vector that changes each entry by about its own size."""
        tangents = Tangents(self._problem.manifold, self._point)
        signs = np.sign(patternless(len(self._sizes)))
        return tangents.vector(tangents.pullback(signs * self._sizes))

    def _hessian(self, vector: Any) -> Any:
        try:
            return self._problem.riemannian_hessian(self._point, vector)
        except (NotImplementedError, RuntimeError):
            return difference_hessian(self._problem, self._point, vector)

    def _real_inner(self, first: Any, second: Any) -> float:
        return float(np.real(self._inner(first, second)))

    def _norm(self, vector: Any) -> float:
        return abs(self._real_inner(vector, vector)) ** 0.5


def difference_hessian(problem: Any, point: Any, vector: Any) -> Any:
    """Apply the Hessian by a difference of gradients."""
    manifold, size = problem.manifold, np.linalg.norm(flat(point)) or 1.0
    length = _DIFFERENCE * size / (manifold.norm(point, vector) or 1.0)
    there = manifold.retraction(point, length * vector)
    gradient = manifold.transport(there, point, problem.riemannian_gradient(there))
    return (gradient - problem.riemannian_gradient(point)) / length
