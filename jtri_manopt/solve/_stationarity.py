"""Follow a pymanopt optimizer, which has no callback, and tell when it has arrived."""

from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base import pymanopt_private
from jtri_manopt._base.linalg import EPS, patternless, squared_norm
from jtri_manopt.optimizers import (
    Callback,
    Iteration,
    LeastSquares,
    Tangents,
    asks_to_stop,
    flat,
    newton_iterates,
    shaped,
)

# The arguments of `QuadraticModel.is_stationary` at which a run is stopped.
_STOPPING_TOLERANCES = 1e-11, 1.0
# A finished run is judged more loosely. Comparing costs locates a point only to √eps,
# and a line search stops short of that.
CONVERGED_TOLERANCES = 1e-7, 1e3
# An entry that ends at zero is judged at this share of its size at the start.
_LEAST_SHARE = 1e-4
# A difference of gradients is best over about this relative distance.
_DIFFERENCE = 1e-7


class QuadraticModel:
    """The quadratic model of a problem's cost at one point.

    Parameters
    ----------
    problem : pymanopt.Problem
    point, start : Any
    """

    def __init__(self, problem: Any, point: Any, start: Any) -> None:
        self._problem, self._point, self._start = problem, point, start
        self._inner = partial(problem.manifold.inner_product, point)
        self._tangents = Tangents(problem.manifold, point)

    def is_stationary(self, accuracy: float, roundings: float) -> bool:
        """Test whether a Newton step is tiny in each entry, or its gain is rounding.

        That is, ``|step| ≤ accuracy · |entry|``, or ``gain ≤ roundings · rounding``.
        Neither depends on units, or on a constant term. Free parameters are tried in
        their own sizes too, as one stiff term could hide the rest.
        """
        problem, sizes = self._problem, self._tangents.sizes()
        gradient, is_free = problem.riemannian_gradient(self._point), sizes < np.inf
        at_start = Tangents(problem.manifold, self._start).sizes()
        scales = np.maximum(sizes, _LEAST_SHARE * at_start)
        limits = accuracy * np.where(is_free, scales, np.abs(flat(self._point)).max())
        limits = np.where(limits > 0, limits, EPS * limits.max())
        rounding = self._rounding()
        margin, floor = roundings * rounding, CONVERGED_TOLERANCES[1] * rounding
        # Squares that are all rounding errors have nothing left to gain.
        if isinstance(problem, LeastSquares) and problem.cost(self._point) <= floor:
            return True
        metrics = [lambda vector: vector]
        energies = self._real_inner(gradient, gradient), squared_norm(flat(gradient))
        if is_free.any() and np.isclose(*energies, atol=0):
            weights = np.where(is_free, sizes, 1) ** 2
            metrics.append(lambda vector: self._tangents.vector(weights * flat(vector)))
        return all(
            excess <= margin or (np.abs(flat(step)) <= limits).all()
            for metric in metrics
            for excess, step in newton_iterates(
                self._hessian,
                gradient,
                self._real_inner,
                problem.manifold.dim,
                margin,
                metric,
            )
        )

    def is_at_a_boundary(self) -> bool:
        """Test for a point that only seems stationary, as its metric blows up there.

        That is so on a ball's rim, or if a straight step inward lowers the cost.
        """
        for manifold, part in self._tangents.factors:
            is_ball = isinstance(manifold, pymanopt.manifolds.PoincareBall)
            if is_ball and np.linalg.norm(part, axis=-1).max() > 1 - EPS**0.5:
                return True
        if not (inward := self._tangents.inward()).any():
            return False
        cost, entries = self._problem.cost, flat(self._point)
        lowest = min(
            cost(shaped(entries + t * inward, self._point)) for t in (1e-3, 1e-7)
        )
        return bool(
            lowest < cost(self._point) - CONVERGED_TOLERANCES[1] * self._rounding()
        )

    def _rounding(self) -> float:
        """Measure how the cost scatters as the point's last digits change."""
        problem, tangents, entries = self._problem, self._tangents, flat(self._point)
        cost = float(problem.cost(self._point))
        changes = []
        for shares in 4 * EPS * patternless(3 * len(entries)).reshape(3, -1):
            nudge = tangents.vector(tangents.pullback(shares * entries))
            moved = problem.manifold.retraction(self._point, nudge)
            changes.append(abs(float(problem.cost(moved)) - cost))
        return max(*changes, EPS * abs(cost))

    def _hessian(self, vector: Any) -> Any:
        try:
            return self._problem.riemannian_hessian(self._point, vector)
        except (NotImplementedError, RuntimeError, ValueError, TypeError):
            # pymanopt reports a missing Hessian in all these ways.
            return difference_hessian(self._problem, self._point, vector)

    def _real_inner(self, first: Any, second: Any) -> float:
        return float(np.real(self._inner(first, second)))


def difference_hessian(problem: Any, point: Any, vector: Any) -> Any:
    """Apply the Hessian by a difference of gradients."""
    manifold, size = problem.manifold, np.linalg.norm(flat(point)) or 1.0
    length = _DIFFERENCE * size / (manifold.norm(point, vector) or 1.0)
    there = manifold.retraction(point, length * vector)
    gradient = manifold.transport(there, point, problem.riemannian_gradient(there))
    return (gradient - problem.riemannian_gradient(point)) / length


class StopRequested(Exception):
    """Unwinds an optimizer that has no way to be stopped."""


class StationarityWatch:
    """Stops an optimizer at a stationary point, testing when the gradient halves."""

    def __init__(self, problem: Any, optimizer: Optimizer, start: Any) -> None:
        self._problem, self._optimizer, self._start = problem, optimizer, start
        self._tested_norm, self.is_done = np.inf, False

    def see(self, point: Any, gradient_norm: float) -> None:
        """Take note of an iterate."""
        if gradient_norm <= self._tested_norm / 2 and gradient_norm < np.inf:
            self._tested_norm = gradient_norm
            model = QuadraticModel(self._problem, point, self._start)
            if model.is_stationary(*_STOPPING_TOLERANCES):
                self.is_done = True
                pymanopt_private.request_stop(self._optimizer)


class ObservedProblem:
    """A problem that calls back whenever the gradient is asked at a new point.

    pymanopt's optimizers do that once for each accepted iterate.
    """

    def __init__(
        self, problem: pymanopt.Problem, observer: Callback | None, unit: float
    ) -> None:
        self.problem, self.observer, self._unit = problem, observer, unit
        self.point: Any = None
        self.watch: StationarityWatch | None = None
        self.iteration = -1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)

    def riemannian_gradient(self, point: Any) -> Any:
        gradient = self.problem.riemannian_gradient(point)
        if point is self.point:
            return gradient
        self.point, self.iteration = point, self.iteration + 1
        norm = float(self.manifold.norm(point, gradient))
        if self.watch is not None:
            self.watch.see(point, norm)
        if self.observer is not None:
            cost = float(self.problem.cost(point)) * self._unit * self._unit
            norm = norm * self._unit * self._unit
            if asks_to_stop(
                self.observer, Iteration(self.iteration, point, cost, norm)
            ):
                raise StopRequested
        return gradient
