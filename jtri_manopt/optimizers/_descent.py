"""The loop that Gauss-Newton and Jacobi share, and the result that it returns."""

from __future__ import annotations

import copy
import inspect
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar, overload

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer
from pymanopt.tools import printer

from jtri_manopt._base import pymanopt_private
from jtri_manopt._base.deadline import is_overdue
from jtri_manopt._base.records import record_of
from jtri_manopt._base.status import Status, warn_unless_converged
from jtri_manopt._base.summary import Summarized, verdicts_of
from jtri_manopt._base.typed import OptimizerResult, Records
from jtri_manopt.optimizers._linearization import (
    Linearization,
    is_near_rounding,
    resolution,
    true_cost,
    true_gradient_norm,
)
from jtri_manopt.optimizers._noise_stop import NEVER, NoiseStop

# A method that finds no lower cost has still converged if the cost lies at most
# _STALL_TOLERANCE · cost above the minimum, apart from rounding.
_STALL_TOLERANCE = 1e-8
_DEFAULT_TOLERANCE = 1e-12
_COLUMNS = [("Iteration", "9d"), ("Cost", "+.16e"), ("Gradient norm", ".8e")]


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iterate, as a callback sees it. Iteration 0 is the start.

    Attributes
    ----------
    iteration : int
    point : ndarray
        The optimizer's own array: copy it before changing it.
    cost, gradient_norm : float
    """

    iteration: int
    point: Any = field(repr=False)
    cost: float
    gradient_norm: float


Callback: TypeAlias = Callable[[Iteration], Any]


def check_callback(callback: Any) -> None:
    """Raise unless it is None, or a function that can take one `Iteration`."""
    if callback is None:
        return
    first = callback[0] if isinstance(callback, list | tuple) and callback else callback
    try:
        required = [
            each
            for each in inspect.signature(first).parameters.values()
            if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        ]
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        required = []
    if len(required) == 2:
        raise TypeError(
            "callback is called with one Iteration at each step; a certificate, which "
            "takes (problem, result), goes in certificates=[...]"
        )
    if not callable(callback):
        raise TypeError(f"callback must be callable, got {callback!r}")


def asks_to_stop(callback: Callback, iteration: Iteration) -> bool:
    """Call back; a true value or StopIteration is a request to stop."""
    try:
        return bool(callback(iteration))
    except StopIteration:
        return True


@dataclass(repr=False, eq=False, kw_only=True)
class Result(Summarized, OptimizerResult):
    """pymanopt's ``OptimizerResult``, with a status and certificates.

    Attributes
    ----------
    status : Status
        Why the run stopped.
    initial_point : ndarray
        Where it began.
    certificates : dict
        What each certificate callback returned, by name.
    """

    status: Status
    initial_point: Any
    certificates: Records = field(default_factory=Records)

    @property
    def converged(self) -> bool:
        """Whether the point is stationary to within the tolerance."""
        return self.status is Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, without the log, in a form that strict JSON can hold.

        Arrays become lists, complex values ``{"re": ..., "im": ...}``, and infinite or
        undefined numbers None. Each certificate is given by its own ``to_dict``.
        """
        return record_of(self, "converged", without="log")

    def _summary(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, {
            "status": f"{self.status} after {self.iterations} iterations",
            "cost": self.cost,
            "gradient_norm": self.gradient_norm,
            **verdicts_of(self.certificates),
        }


OwnResult = TypeVar("OwnResult", bound=Result, covariant=True)


class HasOwnResult(Generic[OwnResult]):
    """A problem that makes more of a run than a plain `Result`."""

    def _own_result(self, found: Result) -> OwnResult:
        raise NotImplementedError


def stopping_criterion(status: Status, iterations: int, seconds: float) -> str:
    """Word a status as pymanopt words its stopping criteria."""
    return (
        f"Terminated - {status} after {iterations} iterations, "
        f"{seconds:.2f} seconds: {status.message}."
    )


class Step(NamedTuple):
    """An accepted step: where it led, its length, and the costs it evaluated.

    A round of quasi-Newton steps counts as one, and has that many ``parts``.
    """

    model: Linearization
    size: float
    evaluations: int
    parts: int = 1


class Method(NamedTuple):
    """What an optimizer adds to pymanopt's options.

    ``steps(model, tolerance, stop)`` yields each step that lowers the cost.
    """

    steps: Callable[[Any, float, NoiseStop], Iterator[Step]]
    tolerance: float
    callback: Callback | None


def is_nearly_stationary(model: Linearization, at_rest: bool = False) -> bool:
    """Test whether the cost is as low as comparing cost values can make it."""
    margin = _STALL_TOLERANCE * model.cost + 100 * resolution(model)
    return is_near_rounding(model) or model.is_within(margin, at_rest)


class Descent(Optimizer):
    """A pymanopt optimizer with a status, a callback and a scale-free stopping rule.

    `GaussNewton` documents the options.
    """

    _steps: ClassVar[Any]

    def __init__(
        self,
        max_time: float = 1000,
        max_iterations: int = 1000,
        min_gradient_norm: float = 0.0,
        min_step_size: float = 0.0,
        max_cost_evaluations: int = 20_000,
        verbosity: int = 2,
        log_verbosity: int = 0,
        *,
        tolerance: float = _DEFAULT_TOLERANCE,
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
        check_callback(callback)
        self._method = Method(self._steps, tolerance, callback)

    @overload
    def run(
        self, problem: HasOwnResult[OwnResult], *, initial_point: Any = None
    ) -> OwnResult: ...
    @overload
    def run(
        self, problem: pymanopt.Problem, *, initial_point: Any = None
    ) -> Result: ...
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
            For a `JointTriangularization`, a `SchurResult` with the eigenvalues.
        """
        check_problem(self, problem)
        if initial_point is None:
            choose = getattr(problem, "initial_point", problem.manifold.random_point)
            initial_point = choose()
        result, _ = descend(self, problem.linearize, initial_point)
        warn_unless_converged(result.status, str(self))
        if isinstance(problem, HasOwnResult):
            return problem._own_result(result)  # noqa: SLF001 (private to users)
        return result


def has_own_tolerance(optimizer: Optimizer) -> bool:
    """Test whether an optimizer's test of convergence differs from its default."""
    least_gradient = pymanopt_private.options_of(optimizer)["min_gradient_norm"]
    if not isinstance(optimizer, Descent):
        return least_gradient != pymanopt_private.DEFAULT_OPTIONS["min_gradient_norm"]
    tolerance = optimizer._method.tolerance  # noqa: SLF001 (private to users)
    return least_gradient != 0 or tolerance != _DEFAULT_TOLERANCE


def check_problem(optimizer: Descent, problem: Any) -> None:
    """Raise unless the problem has a linearization."""
    if not callable(getattr(problem, "linearize", None)):
        raise TypeError(
            f"{optimizer} needs a linearization, and this {type(problem).__name__} "
            "has no linearize(point) method; state its residuals with "
            "jtri_manopt.LeastSquares, or use 'trust-regions'"
        )


def descend(
    optimizer: Descent,
    linearize: Any,
    start: Any,
    observer: Callback | None = None,
    stop: NoiseStop = NEVER,
) -> tuple[Result, Any]:
    """Run without warning, and return the last linearization too."""
    method = optimizer._method  # noqa: SLF001 (private to users, not to the package)
    optimizer = copy.copy(optimizer)  # pymanopt keeps the log of a run on it.
    began = time.perf_counter()
    options = pymanopt_private.options_of(optimizer)
    log = pymanopt_private.start_log(optimizer, {"tolerance": method.tolerance})
    table = _open_table(options["verbosity"])
    callbacks = [c for c in (observer, method.callback) if c is not None]
    step = Step(linearize(start), np.nan, 1)
    if not np.isfinite(step.model.cost):
        raise ValueError(f"the cost at the initial point is {step.model.cost}")
    start, steps = step.model.point, method.steps(step.model, method.tolerance, stop)
    costs = [step.model.cost]
    iteration, evaluations, status = 0, 1, None
    while status is None:
        model = step.model
        state = Iteration(
            iteration, model.point, true_cost(model), true_gradient_norm(model)
        )
        table.print_row([iteration, state.cost, state.gradient_norm])
        pymanopt_private.add_log_entry(optimizer, **vars(state))
        stop_requests = [asks_to_stop(callback, state) for callback in callbacks]
        is_flat = state.gradient_norm < options["min_gradient_norm"]
        if is_flat or stop.is_reached(costs) or has_converged(model, method.tolerance):
            status = Status.CONVERGED
        elif any(stop_requests):
            status = Status.CALLBACK
        elif iteration >= options["max_iterations"]:
            status = Status.MAX_ITERATIONS
        elif time.perf_counter() - began >= options["max_time"] or is_overdue():
            status = Status.MAX_TIME
        elif evaluations >= options["max_cost_evaluations"]:
            status = Status.MAX_COST_EVALUATIONS
        elif step.size < options["min_step_size"]:
            is_close = is_nearly_stationary(model)
            status = Status.CONVERGED if is_close else Status.MIN_STEP_SIZE
        elif (following := next(steps, None)) is None:
            at_rest = is_nearly_stationary(model, at_rest=True)
            status = Status.CONVERGED if at_rest else Status.STALLED
        else:
            step, iteration = following, iteration + 1
            evaluations += step.evaluations
            # A round's whole gain is put down to its last part.
            costs += [costs[-1]] * (step.parts - 1) + [step.model.cost]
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
    return model.cost <= floor or model.is_within(limit)


def _open_table(verbosity: int) -> printer.VoidPrinter:
    if verbosity >= 1:
        print("Optimizing...")
    if verbosity < 2:
        return printer.VoidPrinter()
    table = printer.ColumnPrinter(columns=_COLUMNS)
    table.print_header()
    return table
