"""The one-call joint Schur decomposition."""

from typing import Any

from numpy.typing import ArrayLike
from pymanopt.optimizers.optimizer import Optimizer

from jtri_manopt._linalg import Seed
from jtri_manopt.certificates._callbacks import Certifiers
from jtri_manopt.problem._problem import JointTriangularization
from jtri_manopt.solve import SchurResult, _Runner

__all__ = ["joint_schur"]


def joint_schur(
    matrices: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    optimizer: str | Optimizer = "gauss-newton",
    initial_point: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    certificates: Certifiers = None,
    rng: Seed = 0,
    **options: Any,
) -> SchurResult:
    """Find the U that makes every ``Uᴴ M_n U`` as upper triangular as possible."""
    problem = JointTriangularization(matrices, weights)
    runner = _Runner(optimizer, options, certificates)
    if initial_point is None:
        initial_point = problem.initial_point(beta, rng=rng)
    return runner.finish(problem, *runner.run(problem, initial_point))
