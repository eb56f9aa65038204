"""Run pymanopt's own optimizers, or a user's, with tolerances that suit the data.

Their thresholds are absolute, and they report no success flag. So a triangularization
is run on a copy of norm 1, any other problem is stopped by a test that has no units,
and each run is judged at its final point.
"""

import copy
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from jtri_manopt._base import pymanopt_private
from jtri_manopt._base.pymanopt_private import population_size
from jtri_manopt._base.status import Status, status_of
from jtri_manopt.optimizers import (
    Callback,
    Iteration,
    LeastSquares,
    Result,
    Tangents,
    as_point,
    is_nearly_stationary,
    stopping_criterion,
)
from jtri_manopt.problem import (
    JointTriangularization,
    checked_point,
    family_of,
    overrides,
    plain_model,
)
from jtri_manopt.solve._stationarity import (
    CONVERGED_TOLERANCES,
    ObservedProblem,
    QuadraticModel,
    StationarityWatch,
    StopRequested,
    difference_hessian,
)

# This is a little above the rounding error of the gradient, for data of norm 1.
_UNIT_GRADIENT_FLOOR = 2e-14
_FIRST_ORDER_ITERATIONS = 20_000
_POPULATION_METHODS = NelderMead, ParticleSwarm
# The spread of the first points, as in SciPy's Nelder-Mead.
_SPREAD = 0.05
_RANDOM_STATE_LOCK = threading.Lock()


def run_foreign(
    optimizer: Optimizer,
    problem: pymanopt.Problem,
    start: Any,
    explicit: Collection[str],
    run_options: dict[str, Any],
    observer: Callback | None,
) -> Result:
    """Run an optimizer; options named in ``explicit`` are never retuned."""
    user_options = {
        name: value
        for name, value in pymanopt_private.options_of(optimizer).items()
        if name in explicit or value != pymanopt_private.DEFAULT_OPTIONS[name]
    }
    has_standard_cost = isinstance(problem, JointTriangularization)
    if has_standard_cost:
        start = checked_point(problem, start)
        has_standard_cost = not overrides(problem, "cost", start)
        if not has_standard_cost:
            problem = _without_inherited_parts(problem, start)
    elif isinstance(problem, LeastSquares):
        start = as_point(problem.manifold, start)
    if isinstance(optimizer, TrustRegions):
        run_options = _trust_region_options(problem.manifold, start, run_options)
    working, unit = _unit_copy(problem) if has_standard_cost else (problem, 1.0)
    stopping_norm = _UNIT_GRADIENT_FLOOR if has_standard_cost else 0.0
    converged_norm = 0.0
    if "min_gradient_norm" in user_options:
        stopping_norm = converged_norm = user_options["min_gradient_norm"] / unit / unit
    tuned = {"min_step_size": 1e-15}
    if pymanopt_private.has_line_search(optimizer):
        tuned["max_iterations"] = _FIRST_ORDER_ITERATIONS
    optimizer = pymanopt_private.with_options(
        pymanopt_private.with_patient_line_search(optimizer),
        **{**tuned, **user_options, "min_gradient_norm": stopping_norm},
    )
    # TrustRegions keeps no log of its iterations, so an observer keeps it.
    is_unlogged = isinstance(optimizer, TrustRegions) and user_options.get(
        "log_verbosity"
    )
    if is_unlogged:
        scribe = copy.copy(optimizer)
        own_log = pymanopt_private.start_log(scribe, {})
        observer = _logging(scribe, observer)
    observed = ObservedProblem(working, observer, unit)
    if not has_standard_cost and "min_gradient_norm" not in user_options:
        observed.watch = StationarityWatch(problem, optimizer, start)
    if isinstance(optimizer, _POPULATION_METHODS):
        raw = _run_population(optimizer, working, start)
    else:
        raw = _run(optimizer, observed, start, stopping_norm, run_options)

    gradient_norm = _gradient_norm(working, raw.point)
    converged = gradient_norm <= converged_norm
    if has_standard_cost and not converged:
        converged = is_nearly_stationary(plain_model(problem, raw.point))
    elif gradient_norm > converged_norm:
        model = QuadraticModel(problem, raw.point, start)
        converged = model.is_stationary(*CONVERGED_TOLERANCES)
        converged = converged and not model.is_at_a_boundary()
    status = Status.CONVERGED if converged else status_of(raw.stopping_criterion)
    fields = {name: getattr(raw, name) for name in OptimizerResult.__dataclass_fields__}
    fields["cost"] = float(raw.cost) * unit * unit
    fields["gradient_norm"] = gradient_norm * unit * unit
    _rescale_log(raw.log, unit)
    if is_unlogged:
        fields["log"] = (raw.log or own_log) | {"iterations": own_log["iterations"]}
    return Result(**fields, status=status, initial_point=start)


def _logging(scribe: Optimizer, observer: Callback | None) -> Callback:
    """Return an observer that also adds each iterate to the scribe's log."""

    def observe(state: Iteration) -> Any:
        pymanopt_private.add_log_entry(scribe, **vars(state))
        return observer is not None and observer(state)

    return observe


def _trust_region_options(
    manifold: Any, start: Any, given: dict[str, Any]
) -> dict[str, Any]:
    """Let the radius grow where the manifold is unbounded: pymanopt stops it near 1."""
    for name in {"maxinner", "Delta0", "Delta_bar"} & given.keys():
        if given[name] is not None and not given[name] > 0:
            raise ValueError(f"{name} must be positive, got {given[name]}")
    if "Delta_bar" in given or np.isinf(Tangents(manifold, start).sizes()).all():
        return given
    return {"Delta_bar": np.inf, "Delta0": manifold.dim**0.5 / 8} | given


def _without_inherited_parts(problem: JointTriangularization, start: Any) -> Any:
    """Keep a subclass's own cost and gradient; its Hessian may be out of date."""
    if not overrides(problem, "riemannian_gradient", start):
        raise TypeError(
            f"{type(problem).__name__} changes the cost but not its gradient; override "
            "that too, or build a pymanopt.Problem on jtri_manopt.cost"
        )
    return SimpleNamespace(
        manifold=problem.manifold,
        cost=problem.cost,
        riemannian_gradient=problem.riemannian_gradient,
        riemannian_hessian=partial(difference_hessian, problem),
        preconditioner=lambda _, vector: vector,
    )


def _unit_copy(problem: JointTriangularization) -> tuple[pymanopt.Problem, float]:
    """Return the same problem on data of norm 1, and the factor divided out."""
    family = family_of(problem)
    norm = family.norm or 1.0
    matrices = family.stack.transpose(1, 0, 2) / norm
    return JointTriangularization(matrices, None, problem.manifold), family.scale * norm


def _run(
    optimizer: Optimizer,
    observed: ObservedProblem,
    start: Any,
    stopping_norm: float,
    options: dict[str, Any],
) -> OptimizerResult:
    began, problem = time.perf_counter(), observed.problem
    point, status = start, Status.CONVERGED
    try:
        # At a zero gradient pymanopt's optimizers divide by zero.
        norm = _gradient_norm(observed, start)
        if not np.isfinite(norm):
            raise ValueError(
                "the problem has no finite gradient at the initial point; give it "
                "one, or write its cost for an automatic backend"
            )
        if norm > stopping_norm and not (observed.watch and observed.watch.is_done):
            # They also divide 0 by 0, harmlessly, after a rejected last step.
            with np.errstate(invalid="ignore", divide="ignore"):
                target = observed if observed.observer or observed.watch else problem
                return optimizer.run(target, initial_point=start, **options)
    except ZeroDivisionError:
        if observed.point is None or _gradient_norm(problem, observed.point):
            raise
        point = observed.point
    except StopRequested:
        point, status = observed.point, Status.CALLBACK
    seconds = time.perf_counter() - began
    iterations = max(observed.iteration, 0)
    criterion = stopping_criterion(status, iterations, seconds)
    return OptimizerResult(point, problem.cost(point), iterations, criterion, seconds)


def _gradient_norm(problem: Any, point: Any) -> float:
    """Return the norm of the gradient; NaN if the problem has none."""
    try:
        return float(problem.manifold.norm(point, problem.riemannian_gradient(point)))
    except NotImplementedError:
        return np.nan


def _rescale_log(log: dict[str, Any] | None, unit: float) -> None:
    iterations = (log or {}).get("iterations") or {}
    for name in {"cost", "gradient_norm"} & iterations.keys():
        iterations[name] = [float(value) * unit * unit for value in iterations[name]]
    if log and "stopping_criteria" in log:
        log["stopping_criteria"]["min_gradient_norm"] *= unit * unit


@contextmanager
def _borrowed_random_state() -> Iterator[None]:
    """Seed NumPy's global generator, which pymanopt uses, and restore it after."""
    with _RANDOM_STATE_LOCK:
        state = np.random.get_state()  # noqa: NPY002
        try:
            np.random.seed(0)  # noqa: NPY002
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


@_borrowed_random_state()
def _run_population(optimizer: Any, problem: Any, start: Any) -> OptimizerResult:
    """Run Nelder-Mead or a particle swarm, from points around the start."""
    manifold, is_simplex = problem.manifold, isinstance(optimizer, NelderMead)
    try:  # Try the operations that the optimizer will need.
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
    # Nelder-Mead's short search for a centroid begins at a random point. Keep it near.
    nearby = copy.copy(manifold)
    nearby.random_point = lambda: start
    view = SimpleNamespace(manifold=nearby, cost=problem.cost)
    return optimizer.run(view, initial_point=points)
