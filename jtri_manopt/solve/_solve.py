"""Run any optimizer on a problem, then its certificate callbacks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base.linalg import Seed
from jtri_manopt._base.status import warn_unless_converged
from jtri_manopt._triangular import SchurModel
from jtri_manopt.certificates._callbacks import Certifiers, certify, named_callbacks
from jtri_manopt.optimizers import Callback, Descent, Result, check_problem
from jtri_manopt.problem import (
    JointTriangularization,
    SchurResult,
    family_of,
    plain_model,
    schur_result,
)
from jtri_manopt.solve._runner import Run, Runner


@overload
def solve(
    problem: JointTriangularization,
    optimizer: str | Optimizer = "gauss-newton",
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    callback: Callback | None = None,
    progress: bool = False,
    rng: Seed = 0,
    **options: Any,
) -> SchurResult: ...
@overload
def solve(
    problem: pymanopt.Problem,
    optimizer: str | Optimizer = "gauss-newton",
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    callback: Callback | None = None,
    progress: bool = False,
    rng: Seed = 0,
    **options: Any,
) -> Result: ...
def solve(
    problem: pymanopt.Problem,
    optimizer: str | Optimizer = "gauss-newton",
    *,
    initial_point: Any = None,
    certificates: Certifiers = None,
    callback: Callback | None = None,
    progress: bool = False,
    rng: Seed = 0,
    **options: Any,
) -> Result:
    """Minimize a problem quietly, with tolerances that suit its data.

    Parameters
    ----------
    problem : JointTriangularization or pymanopt.Problem
    optimizer : str or Optimizer
        A name in `OPTIMIZERS`, or an instance, which is not changed. Options
        left at pymanopt's defaults are retuned; the others are kept.
    initial_point : ndarray, shape (d, d), optional
        By default ``problem.initial_point()``. Needed for other problems.
    certificates : sequence or mapping of callables, optional
        Each is called as ``(problem, result)``, and what it returns is kept in
        ``result.certificates`` under its ``name`` or its function name. One that
        raises leaves a warning and a `CallbackFailure`, but a `CertificateError`
        passes through.
    callback : callable, optional
        Called with each `Iteration` of any optimizer; a true value stops the run.
    progress : bool
        Show a progress bar. Needs tqdm.
    rng : int or numpy.random.Generator
        The seed of the default start.
    **options
        Options of the optimizer, such as ``max_iterations``, or of its ``run``, such
        as TrustRegions' ``maxinner`` and ``Delta0``.

    Returns
    -------
    SchurResult
        Or a plain `Result`, if the problem is not a `JointTriangularization`.

    Warns
    -----
    ConvergenceWarning
        If the run stops early. ``result.status`` says why.

    See Also
    --------
    joint_schur : The same from matrices, with complex eigenvalues if need be.
    compare : Several optimizers from one start.

    Examples
    --------
    >>> from pymanopt.optimizers import ConjugateGradient
    >>> import jtri_manopt as jt
    >>> problem = jt.JointTriangularization(jt.GroundTruth.random(5, 3).matrices)
    >>> result = jt.solve(problem, ConjugateGradient())
    >>> result.converged, result.eigenvalues.shape
    (True, (3, 5))
    """
    runner = Runner(optimizer, options, callback, progress)
    certifiers = named_callbacks(certificates)
    if isinstance(problem, pymanopt.Problem) and isinstance(runner.optimizer, Descent):
        check_problem(runner.optimizer, problem)
    result, model = runner.minimize(problem, start_of(problem, initial_point, rng))
    return completed(problem, str(runner.optimizer), result, model, certifiers)


def start_of(problem: Any, initial_point: Any, rng: Seed) -> Any:
    """Return the user's start, or else the problem's own."""
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"problem must be a pymanopt.Problem, got {type(problem).__name__}; "
            "for matrices, call joint_schur"
        )
    if initial_point is not None:
        return initial_point
    if not isinstance(problem, JointTriangularization):
        raise ValueError("this problem has no default start; pass initial_point")
    return problem.initial_point(rng=rng)


def completed(
    problem: Any,
    label: str,
    result: Result,
    model: Any,
    certifiers: Mapping[str, Any],
) -> Result:
    """Return the problem's kind of result with its certificates; warn if need be."""
    if isinstance(problem, JointTriangularization):
        if not isinstance(model, SchurModel):
            model = plain_model(problem, result.point)
        result = schur_result(family_of(problem), result, model)
    warn_unless_converged(result.status, label)
    certify(problem, result, certifiers)
    return result


def finish(run: Run, runner: Runner) -> SchurResult:
    """Return a run on a family as a result, and warn if it has not converged."""
    warn_unless_converged(run.result.status, str(runner.optimizer))
    return schur_result(*run)
