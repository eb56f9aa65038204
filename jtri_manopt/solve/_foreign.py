"""Run pymanopt's own optimizers, or a user's, with tolerances that suit the data.

Their thresholds are absolute, so they get a copy of the problem that is centred
and scaled to norm 1, and the result is converted back. They report no success
flag, so the final point is put to the same test as for our own optimizers.
"""

import time
from collections.abc import Collection
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from jtri_manopt._base import pymanopt_private
from jtri_manopt._base.status import Status
from jtri_manopt.optimizers._descent import is_nearly_stationary
from jtri_manopt.optimizers._result import (
    Callback,
    Iteration,
    Result,
    asks_to_stop,
    stopping_criterion,
)
from jtri_manopt.problem._problem import (
    JointTriangularization,
    checked_point,
    family_of,
)

# A little above the rounding error of the gradient, for data of norm 1.
_UNIT_GRADIENT_FLOOR = 2e-14
_FIRST_ORDER_ITERATIONS = 20_000
_PHRASES = {
    "max time": Status.MAX_TIME,
    "max iterations": Status.MAX_ITERATIONS,
    "min step_size": Status.MIN_STEP_SIZE,
    "max cost evals": Status.MAX_COST_EVALUATIONS,
    "callback": Status.CALLBACK,
}


def run_foreign(
    optimizer: Optimizer,
    problem: pymanopt.Problem,
    start: Any,
    explicit: Collection[str],
    observer: Callback | None,
) -> Result:
    """Run an optimizer; options named in ``explicit`` are never retuned."""
    chosen = {
        name: value
        for name, value in pymanopt_private.options_of(optimizer).items()
        if name in explicit or value != pymanopt_private.DEFAULT_OPTIONS[name]
    }
    if isinstance(problem, JointTriangularization):
        start = checked_point(problem, start)
        working, unit = _unit_copy(problem)
        floor, enough = _UNIT_GRADIENT_FLOOR, 0.0
    else:
        working, unit = problem, 1.0
        size = _gradient_norm(problem, start) + 1e-3 * abs(problem.cost(start))
        floor, enough = 1e-9 * size, 1e-6 * size
    if "min_gradient_norm" in chosen:
        floor = enough = chosen["min_gradient_norm"] / unit / unit
    tuned = {"min_step_size": 1e-15}
    if pymanopt_private.has_line_search(optimizer):
        tuned["max_iterations"] = _FIRST_ORDER_ITERATIONS
    optimizer = pymanopt_private.with_options(
        pymanopt_private.with_patient_line_search(optimizer),
        **{**tuned, **chosen, "min_gradient_norm": floor},
    )
    raw = _run(optimizer, _Observed(working, observer, unit), start, floor)
    gradient_norm = _gradient_norm(working, raw.point)
    converged = gradient_norm <= enough
    if isinstance(problem, JointTriangularization) and not converged:
        converged = is_nearly_stationary(problem.linearize(raw.point))
    status = Status.CONVERGED if converged else _status_of(raw.stopping_criterion)
    fields = {name: getattr(raw, name) for name in OptimizerResult.__dataclass_fields__}
    fields["cost"] = float(raw.cost) * unit * unit
    fields["gradient_norm"] = gradient_norm * unit * unit
    _rescale_log(raw.log, unit)
    return Result(**fields, status=status, initial_point=start)


def _unit_copy(problem: JointTriangularization) -> tuple[pymanopt.Problem, float]:
    """Return the same problem on data of norm 1, and the factor divided out."""
    family = family_of(problem)
    norm = family.norm or 1.0
    matrices = family.stack.transpose(1, 0, 2) / norm
    return JointTriangularization(matrices, None, problem.manifold), family.scale * norm


def _run(
    optimizer: Optimizer, observed: "_Observed", start: Any, floor: float
) -> OptimizerResult:
    began, problem = time.perf_counter(), observed.problem
    point, status = start, Status.CONVERGED
    try:
        # At a zero gradient pymanopt's optimizers divide by zero.
        if _gradient_norm(observed, start) > floor:
            # They also divide 0 by 0, harmlessly, after a rejected last step.
            with np.errstate(invalid="ignore", divide="ignore"):
                target = observed if observed.observer else problem
                return optimizer.run(target, initial_point=start)
    except _Stop:
        point, status = observed.point, Status.CALLBACK
    seconds = time.perf_counter() - began
    iterations = max(observed.iteration, 0)
    criterion = stopping_criterion(status, iterations, seconds)
    return OptimizerResult(point, problem.cost(point), iterations, criterion, seconds)


class _Stop(Exception):
    """Unwinds an optimizer that has no way to be stopped."""


class _Observed:
    """A problem that calls back whenever the gradient is asked at a new point.

    pymanopt's optimizers do that once for each accepted iterate.
    """

    def __init__(
        self, problem: pymanopt.Problem, observer: Callback | None, unit: float
    ) -> None:
        self.problem, self.observer, self._unit = problem, observer, unit
        self.point: Any = None
        self.iteration = -1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)

    def riemannian_gradient(self, point: Any) -> Any:
        gradient = self.problem.riemannian_gradient(point)
        if self.observer is not None and point is not self.point:
            self.point, self.iteration = point, self.iteration + 1
            cost = float(self.problem.cost(point)) * self._unit * self._unit
            norm = float(self.manifold.norm(point, gradient)) * self._unit * self._unit
            if asks_to_stop(
                self.observer, Iteration(self.iteration, point, cost, norm)
            ):
                raise _Stop
        return gradient


def _gradient_norm(problem: Any, point: Any) -> float:
    return float(problem.manifold.norm(point, problem.riemannian_gradient(point)))


def _status_of(criterion: str) -> Status:
    matches = (status for phrase, status in _PHRASES.items() if phrase in criterion)
    return next(matches, Status.STALLED)


def _rescale_log(log: dict[str, Any] | None, unit: float) -> None:
    iterations = (log or {}).get("iterations") or {}
    for name in {"cost", "gradient_norm"} & iterations.keys():
        iterations[name] = [float(value) * unit * unit for value in iterations[name]]
    if log and "stopping_criteria" in log:
        log["stopping_criteria"]["min_gradient_norm"] *= unit * unit
