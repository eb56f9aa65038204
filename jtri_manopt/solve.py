"""Run any optimizer on a problem, then its certificate callbacks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._linalg import Array, Seed
from jtri_manopt._status import warn_unless_converged
from jtri_manopt.certificates._callbacks import Certifiers, certify, named_callbacks
from jtri_manopt.optimizers._descent import Descent
from jtri_manopt.optimizers._foreign import run_foreign
from jtri_manopt.optimizers._registry import build_optimizer
from jtri_manopt.optimizers._result import Callback, Iteration, Result
from jtri_manopt.problem._problem import JointTriangularization
from jtri_manopt.problem._schur_model import SchurModel

__all__ = ["SchurResult", "solve"]


@dataclass(repr=False, eq=False, kw_only=True)
class SchurResult(Result):
    """A `Result` of joint triangularization.

    Attributes
    ----------
    point : ndarray, shape (d, d)
        ``U``.
    triangular : ndarray, shape (N, d, d)
        ``Uᴴ M_n U``, with its lower part left as it is.
    relative_residual : float
        ``√cost`` over the weighted norm of the matrices without their traces: 0
        for an exact triangularization, about 0.5 for no joint structure.
    """

    triangular: Array
    relative_residual: float

    @property
    def eigenvalues(self) -> Array:
        """The diagonals, (N, d): column ``i`` is one joint eigenvalue."""
        return np.diagonal(self.triangular, axis1=1, axis2=2).copy()

    def _rows(self) -> dict[str, Any]:
        return {
            "eigenvalues": self.eigenvalues,
            "relative_residual": self.relative_residual,
            **super()._rows(),
        }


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
        raises leaves a warning and a `CallbackFailure`.
    callback : callable, optional
        Called with each `Iteration` of any optimizer; a true value stops the run.
    progress : bool
        Show a progress bar. Needs tqdm.
    rng : int or numpy.random.Generator
        The seed of the default start.
    **options
        Options of the optimizer, such as ``max_iterations``.

    Returns
    -------
    SchurResult
        Or a plain `Result`, if the problem is not a `JointTriangularization`.

    Warns
    -----
    ConvergenceWarning
        If the run stops early. ``result.status`` says why.
    """
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"problem must be a pymanopt.Problem, got {type(problem).__name__}; "
            "for matrices, call joint_schur"
        )
    runner = _Runner(optimizer, options, certificates, callback, progress)
    if isinstance(runner.optimizer, Descent):
        runner.optimizer._check_problem(problem)
    if initial_point is None:
        if not isinstance(problem, JointTriangularization):
            raise ValueError("this problem has no default start; pass initial_point")
        initial_point = problem.initial_point(rng=rng)
    return runner.finish(problem, *runner.run(problem, initial_point))


class _Runner:
    """The settings of a solve. `joint_schur` may run several times, and finish once."""

    def __init__(
        self,
        optimizer: str | Optimizer,
        options: dict[str, Any],
        certificates: Certifiers = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {callback!r}")
        self.optimizer = build_optimizer(optimizer, options)
        self._explicit = set(options)
        self._certificates = named_callbacks(certificates)
        self._callback, self._progress = callback, progress

    def run(self, problem: pymanopt.Problem, start: Any) -> tuple[Result, Any]:
        """Return the result and, if there is one, the linearization at its point."""
        with self._observer() as observer:
            if isinstance(self.optimizer, Descent):
                return self.optimizer._minimize(problem.linearize, start, observer)
            result = run_foreign(
                self.optimizer, problem, start, self._explicit, observer
            )
        is_ours = isinstance(problem, JointTriangularization)
        return result, problem.linearize(result.point) if is_ours else None

    def finish(
        self, problem: pymanopt.Problem, result: Result, model: SchurModel
    ) -> Any:
        """Complete the result, warn if it has not converged, and certify it."""
        if isinstance(problem, JointTriangularization):
            result = SchurResult(
                **vars(result),
                triangular=problem.triangular(result.point),
                relative_residual=model.cost**0.5 / (problem._norm or 1.0),
            )
        warn_unless_converged(result.status, str(self.optimizer))
        certify(problem, result, self._certificates)
        return result

    @contextmanager
    def _observer(self) -> Iterator[Callback | None]:
        if not self._progress:
            yield self._callback
            return
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError("progress=True needs tqdm: pip install tqdm") from None

        def observe(state: Iteration) -> Any:
            bar.set_postfix(cost=f"{state.cost:.6e}", refresh=False)
            bar.update(state.iteration - bar.n)
            return self._callback is not None and self._callback(state)

        with tqdm(desc=str(self.optimizer)) as bar:
            yield observe
