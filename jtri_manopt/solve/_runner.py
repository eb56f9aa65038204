"""Run an optimizer on a problem: the part that all front doors share."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base.deadline import seconds_left
from jtri_manopt._base.linalg import Array
from jtri_manopt._base.progress import progress_bar
from jtri_manopt._base.pymanopt_private import DEFAULT_OPTIONS, options_of, with_options
from jtri_manopt._base.status import Status
from jtri_manopt._triangular import Family, SchurModel, verdicts
from jtri_manopt.optimizers import (
    NEVER,
    Callback,
    Descent,
    Iteration,
    NoiseStop,
    Result,
    check_callback,
    check_problem,
    descend,
    has_own_tolerance,
    stopping_criterion,
)
from jtri_manopt.problem import problem_of
from jtri_manopt.solve._foreign import run_foreign
from jtri_manopt.solve._registry import build_optimizer, split_options


class Run(NamedTuple):
    """A finished run on a family, and the linearization at its last point.

    ``eigenvalues``, (N, d), are set if they are known better than the point shows them.
    """

    family: Family
    result: Result
    model: SchurModel
    eigenvalues: Array | None = None


class Runner:
    """An optimizer with its options and observers, ready to run several times.

    With ``stops_at_noise``, a run on a family need not reach a stationary point. It
    ends once its steps gain less than the noise in its cost.
    """

    def __init__(
        self,
        optimizer: str | Optimizer = "gauss-newton",
        options: dict[str, Any] | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        stops_at_noise: bool = False,
    ) -> None:
        check_callback(callback)
        options, self._run_options = split_options(optimizer, options or {})
        self.optimizer = build_optimizer(optimizer, options)
        self._explicit = set(options)
        self._stops_at_noise = stops_at_noise
        self._callback, self._progress = callback, progress

    def run(self, family: Family, start: Array) -> Run:
        """Minimize a triangularization cost from an orthonormal start; never warn."""
        if self._stops_at_noise:
            of_rounding = family.commutator_noise.rounding * family.freedom
            result, model = self.minimize(
                family, start, NoiseStop(family.freedom, of_rounding)
            )
            return Run(family, result, model)
        # A stationary point is promised. Only a given tolerance asks for the exact
        # bottom of a flat valley.
        is_named = bool(self._explicit & {"tolerance", "min_gradient_norm"})
        has_tolerance = is_named or has_own_tolerance(self.optimizer)

        def is_enough(costs: list[float], point: Array) -> bool:
            if has_tolerance or not NoiseStop(family.freedom).is_reached(costs):
                return False
            return verdicts.is_in_flat_valley(family, family.linearize(point))

        return self._run_until(is_enough, family, start)

    def polish(self, family: Family, start: Array) -> Run:
        """Improve an exact family's flag, for as long as that pays.

        Near a flag the steps converge quadratically, unless eigenvalues are as good as
        repeated. So the run ends once three of them have not halved the cost.
        """

        def is_slow(costs: list[float], _: Array) -> bool:
            return len(costs) > 3 and costs[-1] > costs[-4] / 2

        def verdict(model: SchurModel) -> Status:
            return (
                Status.CONVERGED if verdicts.is_exact(family, model) else Status.STALLED
            )

        return self._run_until(is_slow, family, start, verdict)

    def watched_by(self, callback: Callback) -> "Runner":
        """Return a copy with this callback in place of its own."""
        watched = copy.copy(self)
        watched._callback = callback  # noqa: SLF001 (a copy of this runner)
        return watched

    @property
    def given_max_time(self) -> float:
        """The user's limit in seconds, or inf if the optimizer has its default."""
        seconds = options_of(self.optimizer)["max_time"]
        if np.isnan(seconds):
            raise ValueError("max_time is NaN; pass inf for no limit")
        is_given = (
            "max_time" in self._explicit or seconds != DEFAULT_OPTIONS["max_time"]
        )
        return seconds if is_given else np.inf

    def internal_solver(self) -> "Runner":
        """Return a silent Gauss-Newton, for runs on another cost than the user's."""
        if self._stops_at_noise:
            return self  # No user has chosen this one.
        return Runner(
            "gauss-newton", {"max_time": options_of(self.optimizer)["max_time"]}
        )

    def accept(self, family: Family, point: Array) -> Run:
        """Report a point that is known to be the minimum as a run of no steps."""
        resting = copy.copy(self)
        resting.optimizer = with_options(self.optimizer, min_gradient_norm=np.inf)
        return resting.run(family, point)

    def minimize(
        self, problem: Family | pymanopt.Problem, start: Any, stop: NoiseStop = NEVER
    ) -> tuple[Result, Any]:
        """Return the result, and the last linearization if the optimizer has one."""
        optimizer = self.optimizer
        with self._observer() as observer:
            if isinstance(optimizer, Descent):
                check_problem(optimizer, problem)
                return descend(optimizer, problem.linearize, start, observer, stop)
            if isinstance(problem, Family):
                problem = problem_of(problem)
            if seconds_left() < options_of(optimizer)["max_time"]:
                optimizer = with_options(optimizer, max_time=seconds_left())
            result = run_foreign(
                optimizer, problem, start, self._explicit, self._run_options, observer
            )
            return result, None

    def _run_until(
        self,
        is_enough: Callable[[list[float], Array], bool],
        family: Family,
        start: Array,
        verdict: Callable[[SchurModel], Status] = lambda _: Status.CONVERGED,
    ) -> Run:
        """Stop once ``is_enough`` says so of the costs so far, and of the point."""
        costs, is_settled = [], False

        def observe(state: Iteration) -> Any:
            nonlocal is_settled
            costs.append(state.cost / family.scale / family.scale)
            is_settled = is_enough(costs, state.point)
            return (self._callback is not None and self._callback(state)) or is_settled

        result, model = self.watched_by(observe).minimize(family, start)
        model = model or family.linearize(result.point)
        if is_settled and not result.converged:
            result.status = verdict(model)
            result.stopping_criterion = stopping_criterion(
                result.status, result.iterations, result.time
            )
        return Run(family, result, model)

    @contextmanager
    def _observer(self) -> Iterator[Callback | None]:
        if not self._progress:
            yield self._callback
            return

        def observe(state: Iteration) -> Any:
            bar.set_postfix(cost=f"{state.cost:.6e}", refresh=False)
            bar.update(state.iteration - bar.n)
            return self._callback is not None and self._callback(state)

        with progress_bar(True, desc=str(self.optimizer)) as bar:
            yield observe
