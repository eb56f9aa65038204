"""The loop that Gauss-Newton and Jacobi share: report, test, step."""

import abc
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer
from pymanopt.tools import printer

from jtri_manopt._base import pymanopt_private
from jtri_manopt._base.linalg import inner
from jtri_manopt._base.status import Status, warn_unless_converged
from jtri_manopt.optimizers._linearization import (
    Linearization,
    has_decrement_below,
    is_near_rounding,
    preconditioned_slope,
    resolution,
    slope,
    true_cost,
    true_gradient_norm,
)
from jtri_manopt.optimizers._result import (
    Callback,
    Iteration,
    Result,
    asks_to_stop,
    stopping_criterion,
)

# The tolerance for a method that has run out of steps that lower the cost.
_STALL_TOLERANCE = 1e-8
_COLUMNS = [("Iteration", "9d"), ("Cost", "+.16e"), ("Gradient norm", ".8e")]


class Step(NamedTuple):
    """An accepted step: where it led, its length, and the costs it evaluated."""

    model: Linearization
    size: float
    evaluations: int


def is_nearly_stationary(model: Linearization, curvature: float = 0.0) -> bool:
    """Test whether the cost is as low as comparing cost values can make it.

    ``curvature`` is credited to the directions in which ``JᵀJ`` is flat.
    """
    if is_near_rounding(model):
        return True
    excess = inner(slope(model), preconditioned_slope(model, curvature))
    return excess <= _STALL_TOLERANCE * model.cost + 100 * resolution(model)


class Descent(Optimizer):
    """A pymanopt optimizer with a status, a callback and a scale-free stopping rule.

    `GaussNewton` documents the options.
    """

    def __init__(
        self,
        max_time: float = 1000,
        max_iterations: int = 1000,
        min_gradient_norm: float = 0.0,
        min_step_size: float = 0.0,
        max_cost_evaluations: int = 5000,
        verbosity: int = 2,
        log_verbosity: int = 0,
        *,
        tolerance: float = 1e-12,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(
            max_time=max_time,
            max_iterations=max_iterations,
            min_gradient_norm=min_gradient_norm,
            min_step_size=min_step_size,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
        )
        if not 0 <= tolerance < 1:
            raise ValueError(f"tolerance must lie in [0, 1), got {tolerance}")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {callback!r}")
        self._tolerance, self._callback = tolerance, callback

    def run(self, problem: pymanopt.Problem, *, initial_point: Any = None) -> Result:
        """Minimize the problem's cost; warn if that does not converge.

        Parameters
        ----------
        problem : pymanopt.Problem
            It needs a ``linearize(point)`` method.
        initial_point : ndarray, optional
            By default ``problem.initial_point()``, or else a random point.

        Returns
        -------
        Result
        """
        self._check_problem(problem)
        if initial_point is None:
            initial_point = getattr(
                problem, "initial_point", problem.manifold.random_point
            )()
        result, _ = self._minimize(problem.linearize, initial_point)
        warn_unless_converged(result.status, str(self))
        return result

    @abc.abstractmethod
    def _steps(self, model: Any) -> Iterator[Step]:
        """Yield steps that lower the cost, until there is none."""

    def _check_problem(self, problem: pymanopt.Problem) -> None:
        if not callable(getattr(problem, "linearize", None)):
            raise TypeError(
                f"{self} needs a linearization, and this {type(problem).__name__} "
                "has no linearize(point) method that returns a "
                "jtri_manopt.Linearization; add one, or use 'trust-regions'"
            )

    def _minimize(
        self, linearize: Any, start: Any, observer: Callback | None = None
    ) -> tuple[Result, Any]:
        """Run without warning, and return the last linearization too."""
        began = time.perf_counter()
        options = pymanopt_private.options_of(self)
        log = pymanopt_private.start_log(self, {"tolerance": self._tolerance})
        table = _open_table(options["verbosity"])
        callbacks = [c for c in (observer, self._callback) if c is not None]
        step = Step(linearize(start), np.nan, 1)
        if not np.isfinite(step.model.cost):
            raise ValueError(f"the cost at the initial point is {step.model.cost}")
        start, steps = step.model.point, self._steps(step.model)
        iteration, evaluations, status = 0, 1, None
        while status is None:
            model = step.model
            state = Iteration(
                iteration, model.point, true_cost(model), true_gradient_norm(model)
            )
            table.print_row([iteration, state.cost, state.gradient_norm])
            pymanopt_private.add_log_entry(self, **vars(state))
            stop = sum(asks_to_stop(callback, state) for callback in callbacks)
            if state.gradient_norm < options["min_gradient_norm"] or has_converged(
                model, self._tolerance
            ):
                status = Status.CONVERGED
            elif stop:
                status = Status.CALLBACK
            elif iteration >= options["max_iterations"]:
                status = Status.MAX_ITERATIONS
            elif time.perf_counter() - began >= options["max_time"]:
                status = Status.MAX_TIME
            elif evaluations >= options["max_cost_evaluations"]:
                status = Status.MAX_COST_EVALUATIONS
            elif step.size < options["min_step_size"]:
                status = (
                    Status.CONVERGED
                    if is_nearly_stationary(model)
                    else Status.MIN_STEP_SIZE
                )
            elif (following := next(steps, None)) is None:
                at_rest = is_nearly_stationary(model, model._neglected_curvature)
                status = Status.CONVERGED if at_rest else Status.STALLED
            else:
                step, iteration = following, iteration + 1
                evaluations += step.evaluations
        seconds = time.perf_counter() - began
        criterion = stopping_criterion(status, iteration, seconds)
        if options["verbosity"] >= 1:
            print(criterion, end="\n\n")
        result = Result(
            point=model.point,
            cost=state.cost,
            iterations=iteration,
            stopping_criterion=criterion,
            time=seconds,
            cost_evaluations=evaluations,
            step_size=step.size,
            gradient_norm=state.gradient_norm,
            log=log,
            status=status,
            initial_point=start,
        )
        return result, model


def has_converged(model: Linearization, tolerance: float) -> bool:
    """Test whether the cost is within a relative tolerance of its minimum."""
    floor = model.rounding**2
    limit = tolerance * model.cost + floor
    return model.cost <= floor or has_decrement_below(model, limit)


def _open_table(verbosity: int) -> printer.VoidPrinter:
    if verbosity >= 1:
        print("Optimizing...")
    if verbosity < 2:
        return printer.VoidPrinter()
    table = printer.ColumnPrinter(columns=_COLUMNS)
    table.print_header()
    return table
