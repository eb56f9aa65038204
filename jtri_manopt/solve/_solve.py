"""Run any optimizer on a problem, then its certificate callbacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._base.linalg import Array, Seed, safe_norm
from jtri_manopt._base.status import warn_unless_converged
from jtri_manopt._triangular import ROUNDING, SchurModel
from jtri_manopt._triangular.verdicts import relative_residual
from jtri_manopt.certificates._callbacks import Certifiers, certify, named_callbacks
from jtri_manopt.optimizers import Callback, Descent, Result, check_problem
from jtri_manopt.problem import JointTriangularization, family_of, plain_model
from jtri_manopt.solve._runner import Run, Runner


@dataclass(repr=False, eq=False, kw_only=True)
class SchurResult(Result):
    """A `Result` of joint triangularization.

    Attributes
    ----------
    point : ndarray, shape (d, d)
        ``U``. On ``Stiefel(d, p)`` it has p columns, and so have the arrays below.
    triangular : ndarray, shape (N, d, d)
        ``Uᴴ M_n U``, with its lower part left as it is.
    relative_residual : float
        ``√cost`` over the weighted norm of the matrices without their traces: 0
        for an exact triangularization, 0.2 to 0.7 for no joint structure.
    """

    triangular: Array
    relative_residual: float
    _eigenvalues: Array | None = None

    @property
    def eigenvalues(self) -> Array:
        """The diagonals, (N, d): column ``i`` is one joint eigenvalue.

        For exact input to `joint_schur` they are those of `joint_eig`, which can have
        more correct digits than the diagonals of `triangular`.
        """
        if self._eigenvalues is not None:
            return self._eigenvalues.copy()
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
    """
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"problem must be a pymanopt.Problem, got {type(problem).__name__}; "
            "for matrices, call joint_schur"
        )
    runner = Runner(optimizer, options, callback, progress)
    certifiers = named_callbacks(certificates)
    if isinstance(problem, JointTriangularization):
        if initial_point is None:
            initial_point = problem.initial_point(rng=rng)
        result, model = runner.minimize(problem, initial_point)
        if not isinstance(model, SchurModel):
            model = plain_model(problem, result.point)
        finished = finish(Run(family_of(problem), result, model), runner)
        certify(problem, finished, certifiers)
        return finished
    if initial_point is None:
        if isinstance(runner.optimizer, Descent):
            check_problem(runner.optimizer, problem)
        raise ValueError("this problem has no default start; pass initial_point")
    result, _ = runner.minimize(problem, initial_point)
    warn_unless_converged(result.status, str(runner.optimizer))
    certify(problem, result, certifiers)
    return result


def finish(run: Run, runner: Runner) -> SchurResult:
    """Complete the result, and warn if it has not converged."""
    family, model = run.family, run.model
    is_square = isinstance(model, SchurModel)
    result = SchurResult(
        **vars(run.result),
        triangular=(
            family.triangular_from(model)
            if is_square
            else family.triangular(model.point)
        ),
        relative_residual=relative_residual(family, model),
    )
    if run.eigenvalues is not None:
        known = result._eigenvalues = run.eigenvalues.astype(result.triangular.dtype)  # noqa: SLF001
        # Where only rounding parts the two, the diagonals get those digits too.
        diagonals = np.einsum("nii->ni", result.triangular)
        rounding = safe_norm(ROUNDING * family.matrices, axis=(1, 2))[:, None]
        np.copyto(diagonals, known, where=np.abs(diagonals - known) <= rounding)
    warn_unless_converged(result.status, str(runner.optimizer))
    return result
