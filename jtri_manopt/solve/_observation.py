"""Follow a pymanopt optimizer, which has no callback, through its problem."""

from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base import pymanopt_private
from jtri_manopt.optimizers import (
    Callback,
    Iteration,
    asks_to_stop,
)
from jtri_manopt.solve._stationarity import (
    TIGHT,
    Surroundings,
)


class Stop(Exception):
    """Unwinds an optimizer that has no way to be stopped."""


class Watch:
    """Stops an optimizer at a stationary point; looks when the gradient has halved."""

    def __init__(self, problem: Any, optimizer: Optimizer, start: Any) -> None:
        self._problem, self._optimizer, self._start = problem, optimizer, start
        self._tested_norm, self.is_done = np.inf, False

    def see(self, point: Any, gradient_norm: float) -> None:
        """Take note of an iterate."""
        if gradient_norm <= self._tested_norm / 2 and gradient_norm < np.inf:
            self._tested_norm = gradient_norm
            if Surroundings(self._problem, point, self._start).is_stationary(*TIGHT):
                self.is_done = True
                pymanopt_private.request_stop(self._optimizer)


class Observed:
    """A problem that calls back whenever the gradient is asked at a new point.

    pymanopt's optimizers do that once for each accepted iterate.
    """

    def __init__(
        self, problem: pymanopt.Problem, observer: Callback | None, unit: float
    ) -> None:
        self.problem, self.observer, self._unit = problem, observer, unit
        self.point: Any = None
        self.watch: Watch | None = None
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
                raise Stop
        return gradient
